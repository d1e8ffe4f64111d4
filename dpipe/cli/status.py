"""`dpipe status`."""

import json
from collections.abc import Iterator
from typing import Any

from dpipe.cli.cluster import computing, located
from dpipe.cli.flags import RunFlags
from dpipe.cli.terminal import show
from dpipe.cube.repair import verify
from dpipe.cube.status import status
from dpipe.errors import listing, plural
from dpipe.grid import Box

DAMAGED = 3


def show_status(cube: str, as_json: bool, with_verify: bool, run_flags: RunFlags) -> int:
    """Print a cube's status, and return the exit status."""
    location = located(cube, "cube", run_flags)
    faults = None
    if with_verify:
        with computing(run_flags):
            faults = verify(location)
    facts: dict[str, Any] = status(location) | {"faults": faults}
    show(json.dumps(facts, indent=1) if as_json else "\n".join(_lines(facts)))
    return DAMAGED if faults else 0


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    faults = facts["faults"]
    verified = [*faults, "Run `dpipe refresh` to mend it."] if faults else ["every chunk is sound"]
    settings, shape = facts["settings"], facts["shape"]
    product = settings["product"] if isinstance(settings["product"], str) else settings["product"]["name"]
    days = f"{facts['days']:,} with data, from {facts['first']} to {facts['last']}" if facts["days"] else "none yet"
    lines = {
        "Cube": [f"{facts['cube']} (format {facts['format']})"],
        "Product": [f"{product}, {settings['variable']}, quality {settings['min_qa']:g} or more"],
        "Grid": [f"{Box(*settings['box'])} at {settings['resolution']:g}°, {shape['lat']} × {shape['lon']} cells"],
        "Winds": [
            settings["wind_height"]
            + (f", ERA5T on {plural(facts['provisional_days'], 'day')}" if facts["provisional_days"] else "")
        ],
        "Days": [days],
        "Coverage": [f"{facts['daily_coverage'] or 0:.1%} of cells a day, from {plural(facts['pixels'], 'pixel')}"],
        "Gaps": [listing(sorted(facts["gaps"], key=lambda gap: " to " not in gap), 8) or "none"],
        "Waiting": [f"{date}: {why}" for date, why in facts["waiting"].items()] or ["none"],
        "Skipped": [f"{name}: {why}" for name, why in facts["skipped"].items()],
        "Sources": [each for sources in facts["sources"].values() for each in sources],
        "Caveats": facts["caveats"],
        "Writer": [facts["writer"]] if facts["writer"] else [],
        "Verified": [] if faults is None else verified,
    }
    for heading, entries in lines.items():
        shortened = entries[:10] + ([f"and {len(entries) - 10} more, which --json lists"] if len(entries) > 10 else [])
        for number, entry in enumerate(shortened):
            yield f"{'' if number else heading:<10}{entry}"
