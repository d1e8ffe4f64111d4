"""Report what the days that an earlier release wrote would gain from the present wind recipe.

In early `pbl` cubes, `earlier_speed` is that of the night's shallow boundary layer. It is kept, but it has no
`overpass_speed` beside it, and so is never used.
"""

import json
from collections.abc import Mapping

from dpipe.cube.entries import DayEntry
from dpipe.cube.ledger import shown
from dpipe.cube.store import CubeStore
from dpipe.dates import iso
from dpipe.errors import plural
from dpipe.inputs.settings import MIGRATED_FROM, has_wrong_earlier_speed, reads_earlier_speed
from dpipe.sources.winds.heights import LAYER, PBL, PRODUCT_WINDS, STATION

TO_CHANGE_WINDS = (
    "To make a cube with other winds, run `dpipe ingest NEW --orbits CUBE --winds ...`. The orbits are not read again."
)
# Cubes store the next two strings in a caveat, so their wording must not change.
REMAKE = "`dpipe ingest NEW --orbits CUBE --winds ...` makes a cube with new winds, and reads no orbit again."
LOW_WINDS = "the winds at 10 and 100 m in their profiles, which can change the mean wind by several percent"


def gains(store: CubeStore, days: Mapping[int, DayEntry]) -> list[str]:
    """Sentences on what new winds would improve. There are none if the cube has the best winds already."""
    settings, older = store.settings, _older(days)
    found = []
    if older and settings.wind_height != PRODUCT_WINDS:
        first_settings = _first_settings(store)
        if _lacks_low_winds(store):
            found.append(LOW_WINDS)
        if reads_earlier_speed(settings.gas, settings.wind_height, settings.wind_hours) and (
            not first_settings.get("earlier_speed") or has_wrong_earlier_speed(store.attributes)
        ):
            found.append("the correction for the wind's daily cycle")
    lines = [
        f"An earlier release wrote {plural(len(older), 'day')} up to {iso(older[-1])} without {gain}." for gain in found
    ]
    if settings.wind_height != PBL or settings.wind_model == STATION:
        lines.append(
            "Winds averaged over the boundary layer (`--wind-height pbl`) would need no empirical scale factor."
        )
    return [*lines, TO_CHANGE_WINDS] if lines else []


def mixed_recipes(store: CubeStore, days: Mapping[int, DayEntry]) -> str:
    """A caveat if the wind steps from one recipe to another within the cube, or else nothing."""
    older = _older(days)
    if not (_lacks_low_winds(store) and 0 < len(older) < len(shown(days))):
        return ""
    return f"Only the newer days have {LOW_WINDS}, so a change near {iso(older[-1])} may not be real. {REMAKE}"


def _older(days: Mapping[int, DayEntry]) -> list[int]:
    return [day for day, entry in shown(days).items() if not entry.has_times]


def _first_settings(store: CubeStore) -> dict[str, object]:
    return dict(json.loads(store.attributes.get(MIGRATED_FROM, store.attributes["dpipe_settings"])))


def _lacks_low_winds(store: CubeStore) -> bool:
    return store.settings.wind_height in (LAYER, PBL) and not _first_settings(store).get("low_winds")
