"""`dpipe.plume`."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from dpipe.analysis.options import AnalysisOptions
from dpipe.cube.ingest.request import IngestJob, Place, RequestedSettings, as_list, parse_hours, parse_winds
from dpipe.cube.ingest.survey.sources import ANY, parse_collection
from dpipe.cube.settings import PRODUCT_WINDS
from dpipe.dates import DateLike
from dpipe.errors import InputError
from dpipe.point_sources import job
from dpipe.public import public
from dpipe.regions.outlines import Features
from dpipe.report.exports import csv
from dpipe.report.folder import Folder
from dpipe.sources.orbits.products import read_product_file
from dpipe.sources.orbits.selection import Filters
from dpipe.sources.sites import parse_place, read_sites
from dpipe.storage import Location, options_for

TABLE = "plumes.csv"


@public
def plume(
    orbits: Place | Iterable[Place] | None = None,
    winds: Place | Iterable[Place] | None = None,
    at: str | Sequence[float] | None = None,
    *,
    sites: Features | None = None,
    out: Place | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    wind_error: float = 0.2,
    lifetime: float | None = None,
    nox_ratio: float | None = None,
    gas: str | None = None,
    variable: str | None = None,
    min_qa: float | None = None,
    wind_height: str | None = None,
    wind_hours: str | Sequence[int] | None = None,
    pressure: str | None = None,
    product: Place | None = None,
    min_albedo: float | None = None,
    max_albedo: float | None = None,
    max_blended_albedo: float | None = None,
    max_aerosol: float | None = None,
    drop_water: bool = False,
    drop_glint: bool = False,
    drop_coast: bool = False,
    collection: str | int | None = None,
    strict: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Look for a plume from each site in every overpass that sees it, and give its rate.

    Parameters
    ----------
    at : (float, float), optional
        One place, as longitude and latitude in degrees. Give this or `sites`.
    out : path or URL, optional
        A folder for `plumes.csv` and a figure of each detection. Without it nothing is drawn or kept.
    wind_error : float
        The wind's standard error as a share of its speed. It is never taken as less than 1 m s-1.
    collection : str or int, optional
        The product's collection, such as "03". By default, each overpass is taken from the best version at hand.

    Returns
    -------
    pandas.DataFrame
        The rows of `plumes.csv`, one for each site and overpass, with rates in kg h-1. Where there is no plume,
        `kg_per_hour` is NaN and `upper_limit` has a value. `attrs["skipped"]` says whether any file could not be read.

    Examples
    --------
    >>> found = dpipe.plume("dpipe-demo/orbits", "dpipe-demo/era5", at=(-102.68, 32.64), end="2021-01-20")
    >>> bool((found.kg_per_hour > 0).any())
    True
    """
    if (at is None) == (sites is None):
        raise InputError("Give one place with --at (LON,LAT), or a file of them with --sites.")
    places = read_sites(sites) if sites is not None else [parse_place(at if at is not None else "")]
    options = AnalysisOptions(start=start, end=end, wind_error=wind_error, lifetime=lifetime, nox_ratio=nox_ratio)
    wind_sources, wind_height = parse_winds(winds, wind_height)
    settings = RequestedSettings(
        box=job.box_round(places),
        product=None if product is None else read_product_file(Path(product).expanduser()),
        gas=gas,
        variable=variable,
        min_qa=min_qa,
        wind_height=wind_height,
        wind_hours=parse_hours(wind_hours),
        pressure=pressure,
        filters=Filters(min_albedo, max_albedo, max_blended_albedo, max_aerosol, drop_water, drop_glint, drop_coast),
        needs_time=wind_height != PRODUCT_WINDS,
    )
    sources = (as_list(orbits), wind_sources, parse_collection(collection) or ANY)
    with ExitStack() as stack:
        draft = None
        if out is not None:
            folder = Folder(Location.of(out, options_for("out", storage_options)))
            folder.check([TABLE])
            draft = stack.enter_context(folder.replacing("plume"))
        work = draft.location if draft else Location(stack.enter_context(tempfile.TemporaryDirectory()))
        requested = IngestJob(settings, options.days, storage_options, *sources, strict=strict)
        table, table.attrs["skipped"] = job.run(requested, places, options, work / "scratch", work if draft else None)
        if draft:
            draft.adopt()
            draft.write(TABLE, csv(table.assign(time=table.time.dt.strftime("%Y-%m-%dT%H:%M:%SZ"))))
    return table
