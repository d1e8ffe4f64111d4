"""`dpipe status`."""

import json
from collections.abc import Iterator
from typing import Any

from dpipe.caveats import doubts
from dpipe.cli.flags import RunFlags, storage_options
from dpipe.cli.terminal import show
from dpipe.cube.day_pages import DayPages
from dpipe.cube.entries import WHOLE
from dpipe.cube.ledger import LOCKS, Ledger, shown
from dpipe.cube.missing import omissions
from dpipe.cube.older_days import gains
from dpipe.cube.store import CubeStore
from dpipe.dates import date_runs, iso
from dpipe.errors import listing, plural
from dpipe.grid import Box
from dpipe.inputs.omissions import in_words
from dpipe.sources.winds.heights import STATION
from dpipe.sources.winds.recipe import is_provisional
from dpipe.storage import Location, located
from dpipe.storage.lock import current_writer, writers_progress

DAMAGED = 3


def show_status(cube: str, as_json: bool, with_verify: bool, run_flags: RunFlags) -> int:
    """Print a cube's status, and return the exit status."""
    location = located("cube", cube, storage_options(run_flags))
    faults = None
    if with_verify:
        from dpipe.cli.cluster import computing
        from dpipe.cube.repair import verify

        with computing(run_flags):
            faults = verify(location)
    facts: dict[str, Any] = status(location) | {"faults": faults}
    show(json.dumps(facts, indent=1) if as_json else "\n".join(_lines(facts)))
    return DAMAGED if faults else 0


def status(cube: Location) -> dict[str, Any]:
    """What a cube holds by its ledger, as plain values for JSON."""
    writing = {"writer": current_writer(cube / LOCKS), "progress": writers_progress(cube / LOCKS)}
    if writing["writer"] and not CubeStore.find(cube):  # a first ingest, which has not yet stored a day
        nothing: dict[str, Any] = {
            "first": None,
            "last": None,
            "days": 0,
            "waiting": {},
            "skipped": {},
            "omissions": [],
        }
        return {"cube": str(cube), "settings": None, **nothing, **writing}
    store = CubeStore.open(cube)
    ledger = Ledger.read(cube, DayPages.read(store).whole(store))
    grid, entries = store.settings.grid, shown(ledger.days)
    whole = list(entries)
    axis = range(whole[0], whole[-1] + 1) if whole else range(0)
    unfinished = {iso(day): entry for day, entry in sorted(ledger.days.items()) if entry.state != WHOLE}
    unwritten = "it is being written" if writing["writer"] else "writing was interrupted"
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
        "daily_coverage": cells / (len(axis) * store.settings.cell_count) if whole else None,
        "gaps": date_runs([day for day in set(axis).difference(whole) if iso(day) not in unfinished]),
        "waiting": {date: day.reason or unwritten for date, day in unfinished.items()},
        "provisional_days": sum(is_provisional(entry.winds) for entry in entries.values()),
        "wind_snapshots": store.attributes.get("wind_snapshots", "").split(),
        "skipped": dict(ledger.skipped),
        "omissions": in_words(omissions(ledger.days, ledger.skipped, ledger.omitted)),
        "gains": gains(store, ledger.days),
        "sources": {role: [saved.source for saved in getattr(ledger.sources, role)] for role in ("orbits", "winds")},
        **writing,
        "caveats": store.caveats,
    }


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    sections = _sections(facts) if facts["settings"] else {"Cube": [facts["cube"]], "Days": ["none yet"]}
    for heading, entries in (sections | {"Running": _running(facts["writer"], facts["progress"])}).items():
        shortened = entries[:10] + ([f"and {len(entries) - 10} more, which --json lists"] if len(entries) > 10 else [])
        for number, entry in enumerate(shortened):
            yield f"{'' if number else heading:<10}{entry}"


def _running(writer: str | None, progress: dict[str, Any] | None) -> list[str]:
    """Say who is writing the cube, if anyone is, and how far they are."""
    if not writer:
        return []
    if not progress:
        return ["an ingest, refresh or verification, which has reported no progress yet", writer]
    days = f"{progress['days_done']:,} of {plural(progress['days'], 'day')} finished"
    return [f"an ingest, about {progress['share']:.0%} done, with {days}", writer]


def _sections(facts: dict[str, Any]) -> dict[str, list[str]]:
    faults = facts["faults"]
    verified = [*faults, "Run `dpipe refresh` to repair the cube."] if faults else ["no chunk is missing or damaged"]
    settings, shape = facts["settings"], facts["shape"]
    product = settings["product"] if isinstance(settings["product"], str) else settings["product"]["name"]
    days = f"{facts['days']:,} with data, from {facts['first']} to {facts['last']}" if facts["days"] else "none yet"
    provisional = f", ERA5T on {plural(facts['provisional_days'], 'day')}" if facts["provisional_days"] else ""
    model = f", from {settings['wind_model']}" if settings.get("wind_model", STATION) != STATION else ""
    return {
        "Cube": [f"{facts['cube']} (format {facts['format']})"],
        "Product": [f"{product}, {settings['variable']}, quality {settings['min_qa']:g} or more"],
        "Grid": [f"{Box(*settings['box'])} at {settings['resolution']:g}°, {shape['lat']} × {shape['lon']} cells"],
        "Holds": [f"{basin['name']}: {Box(*basin['box'])}" for basin in settings.get("basins", ())],
        "Winds": [
            settings["wind_height"] + model + provisional,
            *(f"snapshot {each}" for each in facts["wind_snapshots"]),
        ],
        "Days": [days],
        "Coverage": [f"{facts['daily_coverage'] or 0:.1%} of cells a day, from {plural(facts['pixels'], 'pixel')}"],
        "Gaps": [listing(sorted(facts["gaps"], key=lambda gap: " to " not in gap), 8) or "none"],
        "Waiting": [f"{date}: {why}" for date, why in facts["waiting"].items()] or ["none"],
        "Skipped": [f"{name}: {why}" for name, why in facts["skipped"].items()],
        "Lacking": [line.partition(" `dpipe status`")[0] for line in facts["omissions"]],
        "Sources": [source for sources in facts["sources"].values() for source in sources],
        "Warnings": doubts(facts["caveats"]),
        "Advice": facts["gains"],
        "Verified": [] if faults is None else verified,
    }
