"""From a search's journal and its inputs to the orbits that must be searched. It reads no file, and changes nothing."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpipe.cube.entries import WHOLE, OrbitEntry
from dpipe.cube.ingest import rules
from dpipe.cube.ingest.plan import match_orbits
from dpipe.cube.ledger import Ledger
from dpipe.dates import ALWAYS, DateRange
from dpipe.inputs.log import InputLog
from dpipe.inputs.survey import SurveyedInputs
from dpipe.plumes.wind import EffectiveWind
from dpipe.sources.orbits.granules import Granule
from dpipe.workflows.plumes.journal import Contents, Journal, Searched, page_of
from dpipe.workflows.plumes.versions import by_overpass


class SearchJob(NamedTuple):
    """One orbit to search."""

    candidates: tuple[Granule, ...]  # the files that may stand for it
    unlisted: tuple[Granule, ...]  # those of them that only the journal names
    days: DateRange  # those asked for, and any that an earlier run asked for
    wind: str  # for its entry
    before: Searched | None
    is_stale: bool  # whether the same files would now give another result


def plan_search(
    contents: Contents, inputs: SurveyedInputs, scale: EffectiveWind
) -> tuple[dict[str, SearchJob], dict[str, OrbitEntry]]:
    """Return the orbits to search, in order of time, and the orbits whose files have only moved."""
    extents = contents.lost | contents.entries
    on_record = {key: extent.orbit for key, extent in extents.items()}
    granules = by_overpass(inputs.granules, (granule for orbit in on_record.values() for granule in orbit.granules))
    listed, candidates, moved, unread = match_orbits(Ledger(orbits=on_record), replace(inputs, granules=granules))
    moved = {key: orbit for key, orbit in moved.items() if key in contents.entries}

    jobs, wind = {}, _wind_of(inputs, scale)
    for key in sorted({*listed, *contents.lost}, key=lambda key: (candidates[key][0].start, key)):
        found, before = listed.get(key, []), contents.entries.get(key)
        spans = [_wanted_days(granule, inputs) for granule in found] + ([extents[key].days] if key in extents else [])
        days = DateRange(min(span.first for span in spans), max(span.last for span in spans))
        before = before and replace(before, orbit=moved.get(key, before.orbit))
        is_stale = before is None or _is_stale(before, days, inputs, wind)
        if is_stale or key in unread:
            unlisted = tuple(granule for granule in candidates[key] if granule not in found)
            jobs[key] = SearchJob(candidates[key], unlisted, days, wind, before, is_stale)
    return jobs, moved


def _wind_of(inputs: SurveyedInputs, scale: EffectiveWind) -> str:
    """Describe what the labels of the wind files leave out. Better files may change it within one request.

    A Zarr store's label is only its name, so its place tells it from another store of that name.
    """
    stores = {str(file.location) for file, held in inputs.winds.entries if file.is_store and not held.content}
    settings = inputs.settings
    return json.dumps([settings.wind_height, settings.wind_model, np.round(scale, 6).tolist(), sorted(stores)])


def damage_log(journal: Journal, before: Contents, after: Contents) -> InputLog:
    """Name each entry that was damaged or missing. One that could not be made again counts as a skipped file."""
    files = {key: extent.orbit.in_use.file.name for key, extent in before.lost.items()}
    mended = [
        f"The search's record of {name} was damaged or missing, so that orbit has been searched again."
        for key, name in files.items()
        if key in after.entries
    ]
    unpublished = sorted(before.damaged - set(map(page_of, files)))
    cleared = [
        f"{journal.place(page)} was damaged. Its orbit will be searched again the next time that the orbit file is "
        "among the inputs."
        for page in unpublished
    ]
    cause = "the search's record of it is damaged or missing, so its plumes are left out until the file is given again"
    return InputLog.noting(*mended, *cleared) | InputLog(
        skipped={files[key]: cause for key in files.keys() & after.lost}
    )


def _wanted_days(granule: Granule, inputs: SurveyedInputs) -> DateRange:
    if not granule.is_dated:
        return ALWAYS
    span = granule.days(inputs.settings.box)
    return DateRange(max(span.first, inputs.days.first), min(span.last, inputs.days.last))


def _is_stale(entry: Searched, days: DateRange, inputs: SurveyedInputs, wind: str) -> bool:
    """Return whether an orbit is wanted on more of its days, or was searched with other winds than those at hand."""
    visits = replace(entry, days=days).visits
    if visits != entry.visits or entry.made_from.state != WHOLE:
        return True
    winds = rules.wind_inputs(visits.values(), inputs.settings, inputs.winds)
    if inputs.settings.recipe and not winds:  # winds that have been tidied away change nothing
        return False
    # Unlike a cube, a search does not remember its sources, so winds that are no longer given make a difference too.
    return (winds, wind) != (entry.made_from.winds, entry.wind)
