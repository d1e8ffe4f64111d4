"""The public functions that write a cube."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dpipe.cube.ingest import job
from dpipe.cube.ingest.log import IngestReport
from dpipe.cube.ingest.request import IngestJob, Place, RequestedSettings, as_list, parse_hours, parse_winds
from dpipe.cube.ingest.survey.sources import parse_collection
from dpipe.dates import DateLike, DateRange
from dpipe.public import public
from dpipe.regions.region import RegionLike, parse_region
from dpipe.sources.orbits.products import read_product_file
from dpipe.sources.orbits.selection import Filters
from dpipe.storage import Location, options_for


@public
def ingest(
    cube: Place,
    orbits: Place | Iterable[Place] | None = None,
    winds: Place | Iterable[Place] | None = None,
    region: RegionLike | None = None,
    *,
    resolution: float | None = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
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
    dry_run: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> IngestReport:
    """Grid orbit files and their winds into a cube. Files that are already in it are not read again.

    Whatever is left as None is an existing cube's own setting, or for a new cube the default.

    Parameters
    ----------
    cube : path or URL
        The cube, new or existing.
    region : str, path, four numbers or geometry, optional
        What a new cube covers. A box (west, south, east, north) in degrees is taken as given. A built-in name, an
        outline file or a geometry gets a margin of 2°.
    resolution : float, optional
        The size of a cell in degrees. By default 0.2.
    collection : str or int, optional
        The product's collection, such as "03", or "any" to mix them. By default, the latest that is well stocked.

    Returns
    -------
    IngestReport
        The number of orbit `files` read and their `bytes`, the `pixels` and `cells` kept, the `days` written, the days
        that are `waiting` and the files `skipped` with the reasons, and any `notes`.

    Examples
    --------
    >>> report = dpipe.ingest("cube.zarr", "dpipe-demo/orbits", "dpipe-demo/era5", "permian", end="2021-01-05")
    >>> report.days[0], report.skipped
    ('2021-01-01', {})
    """
    wind_sources, wind_height = parse_winds(winds, wind_height)
    area = None if region is None else parse_region(region)
    settings = RequestedSettings(
        box=area.cube_box if area else None,
        resolution=resolution,
        product=None if product is None else read_product_file(Path(product).expanduser()),
        gas=gas,
        variable=variable,
        min_qa=min_qa,
        wind_height=wind_height,
        wind_hours=parse_hours(wind_hours),
        pressure=pressure,
        filters=Filters(min_albedo, max_albedo, max_blended_albedo, max_aerosol, drop_water, drop_glint, drop_coast),
    )
    location = Location.of(cube, options_for("cube", storage_options))
    sources = (as_list(orbits), wind_sources, parse_collection(collection))
    requested = IngestJob(settings, DateRange.parse(start, end), storage_options, *sources, strict=strict)
    return job.dry_run(location, requested) if dry_run else job.run(location, requested)


@public
def refresh(
    cube: Place,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    dry_run: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> IngestReport:
    """Bring a cube up to date from the sources that it remembers.

    It adds new days, and redoes those for which a late orbit, a better version or final winds have arrived.

    Parameters
    ----------
    cube : path or URL
        An existing cube.
    start : str or date, optional
        The first day to look at. By default, the earliest that the cube was ingested with.

    Returns
    -------
    IngestReport
        The number of orbit `files` read and their `bytes`, the `pixels` and `cells` kept, the `days` written, the days
        that are `waiting` and the files `skipped` with the reasons, and any `notes`.

    Examples
    --------
    >>> dpipe.refresh("dpipe-demo/cube.zarr").days
    []
    """
    location = Location.of(cube, options_for("cube", storage_options))
    requested = IngestJob(RequestedSettings(), DateRange.parse(start, end), storage_options, is_refresh=True)
    return job.dry_run(location, requested) if dry_run else job.run(location, requested)
