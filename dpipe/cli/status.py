"""`dpipe status`."""

import json
from typing import Any

from dpipe.cli.cluster import computing, storage_options
from dpipe.cli.flags import RunFlags
from dpipe.cli.terminal import show
from dpipe.cube.status import status, verify
from dpipe.errors import listing, plural
from dpipe.grid import Box
from dpipe.storage import Location, options_for

DAMAGED = 3


def show_status(cube: str, as_json: bool, with_verify: bool, where: RunFlags) -> int:
    location = Location.of(cube, options_for("cube", storage_options(where)))
    faults = None
    if with_verify:
        with computing(where):
            faults = verify(location)
    facts: dict[str, Any] = status(location) | {"faults": faults}
    if as_json:
        show(json.dumps(facts, indent=1))
        return DAMAGED if faults else 0

    settings, shape = facts["settings"], facts["shape"]
    product = settings["product"] if isinstance(settings["product"], str) else settings["product"]["name"]
    days = f"{facts['days']:,} with data, from {facts['first']} to {facts['last']}" if facts["days"] else "none yet"
    lines = {
        "Cube": [f"{facts['cube']} (format {facts['format']})"],
        "Product": [f"{product}, {settings['variable']}, quality {settings['min_qa']:g} or more"],
        "Grid": [f"{Box(*settings['box'])} at {settings['resolution']:g}°, {shape['lat']} × {shape['lon']} cells"],
        "Winds": [
            settings["wind_height"]
            + (f", ERA5T on {plural(facts['provisional_days'], 'day')}" * bool(facts["provisional_days"]))
        ],
        "Days": [days],
        "Coverage": [f"{facts['daily_coverage'] or 0:.1%} of cells a day, from {plural(facts['pixels'], 'pixel')}"],
        "Gaps": [listing(sorted(facts["gaps"], key=lambda gap: " to " not in gap), 8) or "none"],
        "Waiting": [f"{date}: {why}" for date, why in facts["waiting"].items()] or ["none"],
        "Skipped": [f"{name}: {why}" for name, why in facts["skipped"].items()],
        "Sources": [each for sources in facts["sources"].values() for each in sources],
        "Writer": [facts["writer"]] * bool(facts["writer"]),
        "Verified": []
        if faults is None
        else [*faults, "Run `dpipe refresh` to mend it."]
        if faults
        else ["every chunk is sound"],
    }
    for heading, entries in lines.items():
        shortened = entries[:10] + [f"and {len(entries) - 10} more, which --json lists"] * (len(entries) > 10)
        for number, entry in enumerate(shortened):
            show(f"{'' if number else heading:<10}{entry}")
    return DAMAGED if faults else 0
