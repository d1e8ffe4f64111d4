"""What a cube holds, by its ledger."""

import json
from typing import Any

from dpipe.cube.entries import WHOLE
from dpipe.cube.ledger import LOCKS, Ledger, shown
from dpipe.cube.repair import DayPages
from dpipe.cube.store import CubeStore
from dpipe.dates import date_runs, iso
from dpipe.sources.winds.sampling import is_provisional
from dpipe.storage import Location
from dpipe.storage.lock import current_writer


def status(cube: Location) -> dict[str, Any]:
    """As plain values for JSON."""
    store = CubeStore.open(cube)
    ledger = Ledger.read(cube, DayPages.read(store).whole(store))
    grid, entries = store.settings.grid, shown(ledger.days)
    whole = list(entries)
    axis = range(whole[0], whole[-1] + 1) if whole else range(0)
    unfinished = {iso(day): entry for day, entry in sorted(ledger.days.items()) if entry.state != WHOLE}
    cells = sum(entry.cells["weight"] for entry in entries.values())
    return {
        "cube": str(cube),
        "format": store.attributes["dpipe_format"],
        "settings": json.loads(store.attributes["dpipe_settings"]),
        "shape": {"time": len(axis), "lat": grid.ny, "lon": grid.nx},
        "first": iso(whole[0]) if whole else None,
        "last": iso(whole[-1]) if whole else None,
        "days": len(whole),
        "pixels": sum(entry.pixels for entry in entries.values()),
        "cells": cells,
        "daily_coverage": cells / (len(axis) * grid.ny * grid.nx) if whole else None,
        "gaps": date_runs([day for day in set(axis).difference(whole) if iso(day) not in unfinished]),
        "waiting": {date: day.reason or "its writing was not finished" for date, day in unfinished.items()},
        "provisional_days": sum(is_provisional(entry.winds) for entry in entries.values()),
        "skipped": dict(ledger.skipped),
        "sources": {role: [each.source for each in getattr(ledger.sources, role)] for role in ("orbits", "winds")},
        "writer": current_writer(cube / LOCKS),
        "caveats": store.attributes["caveats"].splitlines(),
    }
