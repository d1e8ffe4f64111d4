"""What `dpipe plume` may replace in a folder. Its results belong to a request: the places, and every setting.

More days, more or better orbits and other winds are the same request.
"""

import io
import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import DateRange, date_runs, local_solar_day
from dpipe.errors import InputError, listing
from dpipe.inputs.request import InputRequest
from dpipe.inputs.settings import InputSettings
from dpipe.inputs.survey import SurveyedInputs
from dpipe.regions.region import Region
from dpipe.report.folder import PLUMES, Draft, Folder
from dpipe.report.requests import Request, differences, digest
from dpipe.results.catalogue import Catalogue
from dpipe.sources.sites import Site
from dpipe.storage import Location
from dpipe.storage.lock import locked
from dpipe.storage.switch import LOCKS
from dpipe.workflows.plumes import search_figures
from dpipe.workflows.plumes.journal import FOLDER, Journal, Searched
from dpipe.workflows.plumes.plume_table import TABLE

_WAY_OUT = "Choose another --out, or give --overwrite to replace them."
_OLD_SETTINGS = f"{FOLDER}/settings.json"  # which dpipe 1.1 wrote at the start of every search


def plume_request(
    request: InputRequest, settings: InputSettings, options: AnalysisOptions, places: Region | Sequence[Site]
) -> dict[str, Any]:
    """Collect every option that shapes the rows. The sites of a search only label its sources, so they are left out."""
    where: dict[str, Any] = dict.fromkeys(("search", "at", "sites"))
    if isinstance(places, Region):
        where["search"] = digest(shapely.to_wkt(shapely.normalize(places.shape), rounding_precision=6))
    elif len(places) == 1:
        where["at"] = [places[0].lon, places[0].lat]
    else:
        where["sites"] = digest(json.dumps(sorted(places)))
    return (
        where
        | {name: getattr(settings, name) for name in ("product", "gas", "variable", "min_qa", "wind_hours", "pressure")}
        | asdict(settings.filters)
        | {name: getattr(options, name) for name in ("wind_scale", "wind_error", "lifetime", "nox_ratio", "amf_factor")}
        # Rates of NO2 alone, which a folder may hold, must never be averaged with rates of NOx.
        | ({"gas": "no2, reported as NOx"} if settings.gas == "no2" else {})
        | {"collection": request.collection, "wind_facts": sorted(map("=".join, request.wind_facts.items()))}
        # A height that was left open may follow better winds, unless a stated scale was meant for the earlier one.
        | {"wind_height": (settings if options.wind_scale else request).wind_height}
    )


def journal_in(folder: Folder) -> Journal | None:
    """Find the journal of the search that a folder shows, or else of one that was begun there."""
    journals = Journal.all_in(folder.location)
    if len(journals) > 1:
        return Journal.of(folder.location, folder.manifest().requests.get(PLUMES, {}))
    return next(iter(journals), None)


@contextmanager
def drafting(folder: Folder | None, request: Request) -> Iterator[Draft]:
    """Open a draft that replaces the folder's plumes, if this request may do so. With no folder it is thrown away."""
    if folder is None:
        with tempfile.TemporaryDirectory() as scratch:
            yield Draft(Location(scratch))
        return
    with folder.replacing(PLUMES, request=request) as draft:
        if not folder.overwrite:
            _check_journals(folder, request)
        yield draft


def check_overpasses(folder: Folder, inputs: SurveyedInputs, days: DateRange) -> None:
    """Refuse a run at given sites that would drop overpasses from the folder's table, other than by a moving start."""
    if folder.overwrite:
        return
    try:
        rows = pd.read_csv(io.BytesIO((folder.location / TABLE).read() or b""), usecols=["time", "lon", "file"])
        rows = rows.dropna()
        seconds = np.array([pd.Timestamp(time).timestamp() for time in rows.time])
        dates = local_solar_day(seconds, rows.lon.to_numpy(float))
    except ValueError:  # there is no table, or the user has edited it, and then it is kept anyway
        return
    start, end = np.reshape([(granule.start - 1, granule.end + 1) for granule in inputs.granules], (-1, 2)).T
    names = {granule.file.name for granule in inputs.granules}
    dropped = [
        date
        for date, time, name in zip(dates.tolist(), seconds, rows.file)
        if not (date in inputs.days and (name in names or ((start <= time) & (time <= end)).any()))
        and not (days.length and date < inputs.days.first)
    ]
    if dropped:
        raise InputError(
            f"{folder.location} holds the results of overpasses that this run would leave out "
            f"({listing(date_runs(dropped), 4)}). {_WAY_OUT}"
        )


def is_replaced(folder: Folder, request: Request) -> bool:
    """Return whether this run takes the place of another request's results."""
    earlier = folder.manifest().requests.get(PLUMES)
    return bool(differences(earlier, request)) if earlier else _holds_old_search(folder)


def without_plumes(catalogue: Catalogue) -> Catalogue:
    """Keep only what an estimate has put in a catalogue."""
    ids = {row["id"]: catalogue.ids[row["id"]] for row in catalogue.hotspots}
    return replace(catalogue, ids=ids, plumes=[])


def finish(folder: Folder, journal: Journal | None, entries: Mapping[str, Searched]) -> None:
    """Once the tables are in place, publish a search's figures, and delete what any replaced search has left."""
    if not (names := (folder.location / FOLDER).children()):
        return
    with locked(folder.location, LOCKS):
        if _holds_old_search(folder):
            search_figures.remove_unrecorded(folder.location)
            (folder.location / _OLD_SETTINGS).remove()
        search_figures.publish(folder.location, journal, entries.values())
        kept = (f"{FOLDER}/{journal.location.name}", search_figures.DIGESTS) if journal else ()
        for place in [f"{FOLDER}/{name}" for name in names] if journal else [FOLDER]:
            if place not in kept:
                (folder.location / place).remove()


def _check_journals(folder: Folder, request: Request) -> None:
    """Refuse what the manifest does not show: a search that is unfinished, of dpipe 1.1, or without its journal."""
    place, journals = folder.location, Journal.all_in(folder.location)
    if PLUMES in folder.manifest().requests:  # which is then this request, so any other journal has been replaced
        if request["search"] and Journal.of(place, request) not in journals:
            raise InputError(f"{place} holds a search's results, but their journal in {FOLDER} is missing. {_WAY_OUT}")
    elif _holds_old_search(folder):
        raise InputError(
            f"{place} holds the results of a search by an earlier release, whose rates are not comparable with this "
            f"release's. {_WAY_OUT}"
        )
    else:
        for journal in (journal for journal in journals if journal.read().entries):
            if changed := differences(journal.request(), request):
                raise InputError(
                    f"{place} holds the results of an unfinished search with another request: {'; '.join(changed)}. "
                    + _WAY_OUT
                )


def _holds_old_search(folder: Folder) -> bool:
    return (folder.location / _OLD_SETTINGS).info() is not None
