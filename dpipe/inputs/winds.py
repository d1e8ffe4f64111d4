"""Choose a run's wind files and wind height. A cube holds the winds of one model, or of tables.

A new cube prefers `pbl`, then `layer`, then the single height whose wind is nearest to the boundary layer's, and then
`station` or `given`. Unless nothing else serves, a height is rejected if its levels stop too low, or if it covers under
90% of the overpasses that another height covers.

Several tables use a height that they all have. If they have none in common, the best height is used, and each table
that lacks it is reported and skipped. So is a file of another model, unless it supplies the pressure.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpipe.dates import DAY, HOUR, DateRange
from dpipe.errors import InputError, listing, suggestion
from dpipe.inputs.cached_scans import SavedSurvey
from dpipe.inputs.listing import SourceList, distinct
from dpipe.inputs.log import InputLog, unreadable
from dpipe.inputs.metadata_scan import SurveyResults, survey_files
from dpipe.instrument import NODE_HOUR
from dpipe.sources.files.search import TIFF_SUFFIXES, File
from dpipe.sources.orbits.granules import from_name
from dpipe.sources.registry import GRIDDED_WINDS, STATION_TABLES
from dpipe.sources.winds.gridded.dataset import FACTS
from dpipe.sources.winds.gridded.models import ERA5, OTHER
from dpipe.sources.winds.heights import (
    DRY_PRESSURE,
    LAYER,
    LAYER_TOP,
    LEVEL_AIDS,
    PBL,
    STATION,
    USUAL_DEPTH,
    needs,
    served_by,
)
from dpipe.sources.winds.index import WindCoverage, WindIndex
from dpipe.sources.winds.recipe import WindRecipe
from dpipe.storage import Unreachable

ANY_GRID = ""  # the model of a cube that has none on record
MIN_SHARE_OF_DAYS = 0.9  # the share of the best served height's days that a better height must serve to be chosen


@dataclass(frozen=True)
class SurveyedWinds:
    """The wind files that were found, and what a run takes from them."""

    files: SurveyResults[WindCoverage]
    index: WindIndex = WindIndex()  # noqa: RUF009
    height: str = ""
    model: str = ANY_GRID
    log: InputLog = InputLog()  # noqa: RUF009


def survey_winds(
    sources: SourceList, days: DateRange, known: Mapping[str, SavedSurvey[WindCoverage]], orbit_files: Collection[File],
    *, height: str | None, model: str | None, with_pressure: bool, must_serve: bool,
) -> SurveyedWinds:  # fmt: skip
    """List and survey the files. A `height` or a `model` that is None is the best that they can serve."""
    archives = [source.archive for source in sources.given if source.archive]
    heights = [height] if height else list(archives[0].heights) if archives else []
    wanted = {name for each in heights for name in WindRecipe(each, (), with_pressure).useful}
    listings = sources.files(remembered=True, days=days, variables=wanted or needs("100m"))
    files = [file for file in distinct(listings) if from_name(file) is None and file not in orbit_files]
    files = [file for file in files if file.is_named or not file.name.lower().endswith(TIFF_SUFFIXES)]
    tables = [file for file in files if _is_table(file)]
    known = {place: saved for place, saved in known.items() if all(part.model for part in saved.survey.parts)}

    model = STATION if height == STATION else model
    surveyed = survey_files(
        "Surveying winds", [file for file in files if file not in tables], GRIDDED_WINDS.survey, known
    )
    choice = _choose(_index_of(surveyed), heights, model, days)
    if model == STATION or (model is None and choice is None):
        surveyed |= survey_files("Surveying winds", tables, STATION_TABLES.survey, known)
        choice = _choose(_index_of(surveyed), heights, model, days)
    chosen = choice[1] if choice else model
    index, others = (
        _of_model(_index_of(surveyed), chosen, with_pressure) if chosen is not None else (_index_of(surveyed), {})
    )
    others |= {file: STATION for file in tables if file.is_named and file not in {*surveyed.surveys, *surveyed.faults}}
    causes = {file: f"it is {_kind(other)}, and the cube's winds are {_kind(chosen)}" for file, other in others.items()}
    height = choice[0] if choice else heights[-1] if heights else None
    causes |= _of_other_heights(index, choice[0]) if choice else {}
    empty = [file for file, survey in surveyed.surveys.items() if file.is_named and not survey.parts]
    causes |= dict.fromkeys(empty if index.entries else (), "it holds no wind, nor anything else that dpipe uses")
    log = surveyed.log() | InputLog(skipped={str(file.location): cause for file, cause in causes.items()})
    if (surveyed.faults or causes) and not index.entries:
        raise unreadable("wind", log.skipped)

    required = WindRecipe(height, with_pressure=with_pressure).required if height else ()
    last = index.span(required)[1] if height else 0
    notes = [source.ending(days, int(last // DAY) if last > 0 else None) for source in listings]
    if must_serve and (lack := _lack(index, height, required)):
        skipped = [f"Skipped {name}: {cause}." for name, cause in log.skipped.items()][:1]
        raise InputError(" ".join(filter(None, [lack, *notes, *skipped])))
    for key in (key for source in sources.given for key in source.facts if chosen != STATION and key not in FACTS):
        raise InputError(f"--wind-facts {key} does not apply to winds on a grid. {suggestion(key, FACTS)}")
    return SurveyedWinds(surveyed, index, str(height), chosen or ANY_GRID, log | InputLog.noting(*notes))


def _index_of(surveyed: SurveyResults[WindCoverage]) -> WindIndex:
    return WindIndex.of((file, survey.parts) for file, survey in surveyed.surveys.items())


def _choose(index: WindIndex, heights: Sequence[str], model: str | None, days: DateRange) -> tuple[str, str] | None:
    """The height and the model: the first that can serve, with ERA5 before the others and tables last."""
    found = sorted({coverage.model for _, coverage in index.entries}, key=lambda m: (m == STATION, m != ERA5, m))
    for candidate in found if model is None else [model]:
        own = _of_model(index, candidate, with_pressure=False)[0]
        if served := [height for height in heights or served_by(own.variables) if set(needs(height)) <= own.variables]:
            return served[0] if heights else _best(own, served, days), candidate
    return None


def _best(index: WindIndex, heights: Sequence[str], days: DateRange) -> str:
    """The first of the heights that serves in practice: its levels go high enough, and it has most of the days."""
    # A height that every table holds leaves none of them out.
    heights = [height for height in heights if not _of_other_heights(index, height)] or heights
    depth = max((np.inf if c.depth is None else c.depth for _, c in index.entries if "u" in c.variables), default=0)
    too_deep = [height for height, top in ((LAYER, LAYER_TOP), (PBL, USUAL_DEPTH)) if depth < top]
    heights = [height for height in heights if height not in too_deep] + [h for h in too_deep if h in heights]
    counts = {height: _overpasses_served(index, height, days) for height in heights}
    return next(height for height in heights if counts[height] >= MIN_SHARE_OF_DAYS * max(counts.values()))


def _overpasses_served(index: WindIndex, height: str, days: DateRange) -> int:
    """How many overpasses have a wind at a height. Where the files do not tell the longitude, each hour's is tried."""
    held = index.times(needs(height), (days.first - 1) * DAY, (days.last + 2) * DAY)
    if not len(held):
        return 0
    longitudes = {coverage.lon for _, coverage in index.entries if coverage.lon is not None} or range(-180, 180, 15)
    dates = np.arange(max(days.first, held[0] // DAY - 1), min(days.last, held[-1] // DAY + 1) + 1)
    overpasses = np.concatenate([dates * DAY + NODE_HOUR * HOUR - lon / 360 * DAY for lon in longitudes])
    return int(np.isfinite(WindRecipe(height).steps(overpasses, held)).any(axis=1).sum())


def _of_other_heights(index: WindIndex, height: str) -> dict[File, str]:
    """The tables that hold no wind at a height, each with the reason to give for leaving it out."""
    held = defaultdict[File, set[str]](set)
    for file, coverage in index.entries:
        held[file].update(coverage.variables if coverage.model == STATION else needs(height))
    return {
        file: f"it serves --wind-height {listing(served_by(names))}, and the cube's is {height}"
        + "; if its height is the same, state that with --wind-facts height=…" * (served_by(names) == [STATION])
        for file, names in held.items()
        if not names.issuperset(needs(height))
    }


def _of_model(index: WindIndex, model: str, with_pressure: bool) -> tuple[WindIndex, dict[File, str]]:
    """The entries that go with a model's winds, and the model of each file that has none. Any may give the pressure."""
    entries, others = [], {}
    for file, coverage in index.entries:
        is_unmarked_aid = OTHER in (model, coverage.model) and set(coverage.variables) <= {
            *LEVEL_AIDS,
            *DRY_PRESSURE,
            "blh",
        }
        pressure = tuple(name for name in coverage.variables if name in DRY_PRESSURE)
        if coverage.model == model or (
            STATION not in (model, coverage.model) and (model == ANY_GRID or is_unmarked_aid)
        ):
            entries.append((file, coverage))
        elif with_pressure and pressure:
            entries.append((file, replace(coverage, variables=pressure)))
        else:
            others[file] = coverage.model
    used = {file for file, _ in entries}
    return WindIndex(tuple(entries)), {file: other for file, other in others.items() if file not in used}


def _lack(index: WindIndex, height: str | None, required: Sequence[str]) -> str:
    """What the files lack for this height, or for any, in words."""
    held = listing(sorted(index.variables), 12) or "no wind"
    if height is None:
        return (
            f"The wind files hold {held}, but dpipe needs u and v on levels, a pair at one height such as u100 and "
            "v100, or a table of a station's winds."
        )
    if missing := [name for name in required if name not in index.variables]:
        purpose = f"--wind-height {height}" + " with --pressure era5" * (DRY_PRESSURE[1] in required)
        served = "".join(
            f" They can be used with --wind-height {other}."
            for other in served_by(index.variables)[:1]
            if other != height
        )
        return f"{purpose} needs {listing(missing)}, and the wind files hold {held}.{served}"
    return ""


def _kind(model: str | None) -> str:
    return "a table of station winds" if model == STATION else f"from {model or 'a grid'}"


def _is_table(file: File) -> bool:
    try:
        return STATION_TABLES.claims(file)
    except Unreachable:
        raise
    except InputError:  # the survey will say why
        return False
