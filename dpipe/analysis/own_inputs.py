"""A cube with the user's own winds, background or mask in place. The result is a Dataset like any other."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dpipe import caveats
from dpipe.analysis.alignment import Aligned, aligned
from dpipe.analysis.observations import OWN_INPUTS, Observations, by_day, with_standard_axes
from dpipe.dates import DateRange, iso
from dpipe.errors import InputError, expect, listing, plural
from dpipe.inputs.settings import has_wrong_earlier_speed
from dpipe.kernels.physics import moles_per_area
from dpipe.regions.basins import default_regions
from dpipe.regions.region import Region
from dpipe.sources.physical import LIMITS, limits_of_gas
from dpipe.sources.units import factor

WIND_HOURS = 3  # up to the overpass, as in an ingest
SPEEDS = ("earlier_speed", "overpass_speed")
# All that a cube records of its winds. None of it is true of any others.
WIND_SETTINGS = ("wind_height", "wind_model", "wind_hours")
WIND_ATTRIBUTES = ("wind_height", "wind_snapshots", "station_distances")
WIND_CAVEATS = tuple(
    line.partition("{}")[0]
    for line in (
        caveats.NO_UNITS, caveats.UNBOUNDED_MEANS, caveats.FEW_HOURS, caveats.FEW_LEVELS, caveats.LOW_LEVELS,
        caveats.BARE_MARGIN, caveats.WIND_GAPS, caveats.PRESSURE_LEVEL, caveats.NEAR_GROUND, caveats.ALOFT,
        caveats.AVERAGED,
    )
)  # fmt: skip


def with_own_inputs(
    cube: xr.Dataset, regions: Sequence[Region], dates: DateRange, *, winds: xr.Dataset | None = None,
    background: xr.DataArray | None = None, mask: xr.DataArray | None = None,
) -> xr.Dataset:  # fmt: skip
    """Lazily replace the winds, subtract the background, and drop the observations where the mask is False.

    Each must cover the maps of the `regions` on these `dates`, so that no data is left out unnoticed.
    """
    given = [name for name, own in {"winds": winds, "background": background, "mask": mask}.items() if own is not None]
    if not given:
        return cube
    expect(xr.Dataset, "a cube", cube=cube)
    expect(xr.DataArray | None, "a name or a DataArray", background=background)
    expect(xr.DataArray | None, "a boolean DataArray", mask=mask)
    expect(xr.Dataset | None, "a Dataset with u and v", winds=winds)
    cube, _ = by_day(with_standard_axes(cube))
    pieces: dict[str, Aligned] = {}
    if winds is not None:
        own = {name: aligned("`winds`", _possible(winds[name]), cube, WIND_HOURS) for name in _wind_variables(winds)}
        # Winds that were derived from the cube's own still have its attributes, and keep its daily cycle too.
        keeps_cycle = "earlier_speed" not in own and bool(cube.attrs) and str(winds.attrs) == str(cube.attrs)
        cube = _with_overpass_speed(cube) if keeps_cycle else cube.drop_vars(SPEEDS, errors="ignore")
        cube = cube.assign({name: each.values for name, each in own.items()})
        cube.attrs, pieces["winds"] = _with_wind_attributes(cube.attrs, winds.attrs), own["u"]
    observations = Observations.of(cube)
    name = "xch4" if "dry_pressure" in observations.arrays else "column"
    units = "ppb" if name == "xch4" else "mol m-2"
    value = xr.DataArray(observations.arrays["value"], dims=("time", "lat", "lon"))
    if background is not None:
        pieces["background"] = aligned("`background`", background, cube)
        level = _in_units(pieces["background"].values, units, cube[name].attrs.get("units"), observations)
        # A background may lie near zero if the cube holds anomalies, so only fill values are left out.
        highest = limits_of_gas(observations.gas, units, name)[1]
        value = value - level.where((level > -0.05 * highest) & (level < highest))
    if mask is not None:
        if mask.dtype != bool:
            raise InputError(f"`mask` must be boolean, with True for the cells to keep, but is of type {mask.dtype}.")
        pieces["mask"] = aligned("`mask`", mask, cube)
        value = value.where(pieces["mask"].values)
    mapped: Sequence[Region | None] = regions or default_regions(observations.settings, observations.grid)
    for region in mapped or [None]:
        _check_coverage(pieces, observations, observations.around(region, dates))
    value = (
        value.chunk(dict(zip(value.dims, observations.arrays["value"].chunks))).drop_attrs().assign_attrs(units=units)
    )
    return cube.assign({name: value}).assign_attrs({OWN_INPUTS: " ".join(given)})


def _possible(wind: xr.DataArray) -> xr.DataArray:
    """A wind with NaN in place of any fill value, such as -9999."""
    return wind.where(abs(wind) * factor(wind.attrs.get("units") or "m s-1", "m s-1", "`winds`") <= LIMITS["u"][1])


def _with_overpass_speed(cube: xr.Dataset) -> xr.Dataset:
    """The daily cycle is the earlier speed ÷ that at the overpass, so both must be of the cube's own winds."""
    if "earlier_speed" not in cube or "overpass_speed" in cube or has_wrong_earlier_speed(cube.attrs):
        return cube
    return cube.assign(overpass_speed=((cube.u**2 + cube.v**2) ** 0.5).assign_attrs(cube.u.attrs))


def _wind_variables(winds: xr.Dataset) -> list[str]:
    """The daily cycle can be corrected only with the earlier speed of these same winds."""
    if missing := [name for name in "uv" if name not in winds]:
        raise InputError(
            f"`winds` lacks {listing(missing)}. It holds {listing(winds.data_vars) or 'nothing'}. Rename the eastward "
            "wind to u, and the northward wind to v."
        )
    is_wrong = has_wrong_earlier_speed(winds.attrs) and "overpass_speed" not in winds
    return ["u", "v", *(name for name in SPEEDS if name in winds and not is_wrong)]


def _with_wind_attributes(of_cube: dict[str, Any], of_winds: dict[str, Any]) -> dict[str, Any]:
    """Replace what a cube says of its winds by whatever the new ones say, as they do if they come from a cube."""

    def mixed(kept: dict[str, Any], taken: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
        return {key: kept[key] for key in kept if key not in names} | {key: taken[key] for key in names if key in taken}

    settings, wind_settings = (json.loads(attrs.get("dpipe_settings", "{}")) for attrs in (of_cube, of_winds))
    lines, wind_lines = (str(attrs.get("caveats", "")).splitlines() for attrs in (of_cube, of_winds))
    lines = [line for line in lines if not line.startswith(WIND_CAVEATS)]
    lines += [line for line in wind_lines if line.startswith(WIND_CAVEATS)]
    return mixed(of_cube, of_winds, WIND_ATTRIBUTES) | {
        "dpipe_settings": json.dumps(mixed(settings, wind_settings, WIND_SETTINGS)),
        "caveats": "\n".join(lines),
    }


def _in_units(background: xr.DataArray, units: str, default: str | None, observations: Observations) -> xr.DataArray:
    """Convert a background to the working `units`. One of methane may also be a column."""
    stated = background.attrs.get("units") or default or units
    try:
        return background * factor(stated, units, "`background`")
    except InputError:
        if units != "ppb":
            raise
    pressure = xr.DataArray(observations.arrays["dry_pressure"], dims=("time", "lat", "lon"))
    return background * factor(stated, "mol m-2", "`background`") / (pressure * float(moles_per_area(1, 1)))


def _check_coverage(pieces: dict[str, Aligned], whole: Observations, part: Observations) -> None:
    """Refuse a piece that lacks some of the days or cells of one map."""
    rows, cols = whole.grid.locate(part.grid.box)
    needed = {"time": np.searchsorted(whole.days, part.days), "lat": np.array(rows), "lon": np.mod(cols, whole.grid.nx)}
    for name, piece in pieces.items():
        for dim, cover in piece.covers.items():
            is_covered = np.asarray(cover[:, needed["lon"]].all(axis=1) if cover.ndim > 1 else cover)
            lacking = needed[dim][~is_covered[needed[dim]]]
            if len(lacking) and dim == "time":
                raise InputError(
                    f"`{name}` lacks {plural(len(lacking), 'day')} of the record, from {iso(whole.days[lacking[0]])} "
                    f"to {iso(whole.days[lacking[-1]])}. Choose other dates with --start and --end, or use `interp` "
                    "to interpolate it to the overpass time of every day. If it is the same on every day, drop its "
                    "time axis."
                )
            if len(lacking):
                raise InputError(
                    f"`{name}` does not cover the map in {dim}. The map is {part.grid.box}, which includes a margin "
                    "round the region. Extend it with `reindex`, or choose a smaller region."
                )
