"""What a cube holds, and whether its stored objects are still what the ledger says."""

import json
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from dpipe import engine
from dpipe.cube.ledger import DAMAGED, WHOLE, Ledger, read_days, revise, whole_days
from dpipe.cube.lock import current_writer, writing
from dpipe.cube.schema import SHARD
from dpipe.cube.store import DamagedCube, Store, Window
from dpipe.dates import iso, spans
from dpipe.errors import warn
from dpipe.storage import Location, StorageError


def status(cube: Location) -> dict[str, Any]:
    """From the ledger alone, as plain values for JSON."""
    store, ledger = Store.open(cube), Ledger(cube)
    grid, whole = store.settings.grid, whole_days(ledger.days)
    axis = range(whole[0], whole[-1] + 1) if whole else range(0)
    unfinished = {date: day for date, day in sorted(ledger.days.items()) if day.state != WHOLE}
    cells = sum(ledger.days[iso(day)].cells["weight"] for day in whole)
    return {
        "cube": str(cube),
        "format": store.attributes["dpipe_format"],
        "settings": json.loads(store.attributes["dpipe_settings"]),
        "shape": {"time": len(axis), "lat": grid.ny, "lon": grid.nx},
        "first": iso(whole[0]) if whole else None,
        "last": iso(whole[-1]) if whole else None,
        "days": len(whole),
        "pixels": sum(ledger.days[iso(day)].pixels for day in whole),
        "cells": cells,
        "daily_coverage": cells / (len(axis) * grid.ny * grid.nx) if whole else None,
        "gaps": spans([day for day in set(axis).difference(whole) if iso(day) not in unfinished]),
        "waiting": {date: day.reason or "its writing was not finished" for date, day in unfinished.items()},
        "provisional_days": sum(any(each.endswith("ERA5T") for each in ledger.days[iso(day)].winds) for day in whole),
        "skipped": dict(ledger.skipped),
        "sources": {role: [each["source"] for each in ledger.sources.get(role, [])] for role in ("orbits", "winds")},
        "writer": current_writer(cube),
    }


def verify(cube: Location) -> list[str]:
    """Read every stored object, and return the faults. Their days are marked, so that a refresh redoes them."""
    faults = _faults(cube)
    if not faults:
        return []
    try:
        with writing(cube):
            faults, days = _faults(cube), read_days(cube)  # again, now that no writer can be at work
            for fault, dates in faults.items():
                days.update({date: replace(days[date], state=DAMAGED, reason=fault) for date in dates})
            days.save()
            revise(cube)
    except StorageError as error:
        warn(f"The damaged days could not be marked for a refresh. {error}")
    return list(faults)


def _faults(cube: Location) -> dict[str, list[str]]:
    store, days = Store.open(cube), read_days(cube)
    whole = whole_days(days)
    shards = [shard for slab in sorted({store.slab_of(day) for day in whole}) for shard in store.shards(slab)]
    results = engine.compute("Verifying", [engine.task(_count_cells, store=store, shard=shard) for shard in shards])
    faults: dict[str, list[str]] = {}
    found: Counter[tuple[str, int]] = Counter()
    for shard, counts in zip(shards, results):
        slab_days = store.slab_days(shard[0].start // SHARD[0])
        for name, per_day in counts.items():
            if per_day is None:
                faults[f"{store.key(name, shard)} is damaged"] = [iso(day) for day in whole if day in slab_days]
            else:
                found.update({(name, day): count for day, count in zip(slab_days, per_day)})
    explained = {date for dates in faults.values() for date in dates}
    for name in store.settings.variables:
        short = [day for day in whole if found[name, day] != days[iso(day)].cells[name] and iso(day) not in explained]
        if short:
            faults[f"a chunk of {name} is missing or altered, from {iso(short[0])} to {iso(short[-1])}"] = list(
                map(iso, short)
            )
    return faults


def _count_cells(*, store: Store, shard: Window) -> dict[str, list[int] | None]:
    counts: dict[str, list[int] | None] = {}
    for name in store.settings.variables:
        try:
            counts[name] = np.isfinite(store.read(name, shard)).sum(axis=(1, 2)).tolist()
        except DamagedCube:
            counts[name] = None
    return counts
