"""What dpipe takes a file for, in words."""

import time
from pathlib import Path

import numpy as np

from dpipe.errors import InputError, listing, plural
from dpipe.regions.outlines import read_features
from dpipe.regions.region import Region
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.files.variable import Container
from dpipe.sources.orbits.pixels import read_pixels, value_units
from dpipe.sources.orbits.products import Product, candidates, recognise
from dpipe.sources.orbits.selection import Selection
from dpipe.sources.winds.index import DRY_PRESSURE, HEIGHTS, Holding
from dpipe.sources.winds.layout import Era5

_OUTLINES = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".geojson", ".json", ".gpkg", ".kml", ".kmz")


def describe(file: File, product: Product | None, gas: str | None, variable: str | None) -> list[str]:
    """Raises InputError with the reason, for a file that cannot be used."""
    if file.location.is_local and file.name.lower().endswith(_OUTLINES):
        return _outline(Path(file.location.url))
    with opened(file) as parts:
        grids = [era5 for part in parts if (era5 := Era5(part)).is_gridded]
        if parts and not grids and (product or candidates(parts[0])):
            return _orbit(parts[0], (product or recognise(parts[0], gas, variable)).with_variable(variable))
        if grids:
            return _winds(grids)
    if not parts and file.location.is_local:
        return _outline(Path(file.location.url))
    raise InputError("it is neither ERA5 nor a product that dpipe knows; describe a new one with --product")


def _orbit(file: Container, product: Product) -> list[str]:
    pixels = read_pixels(file, Selection(product, product.min_qa))
    lines = [f"Orbit file: {product.name}, using {product.value} in {value_units(file, product)}."]
    if not len(pixels):
        return [*lines, f"It is sound, but has no good pixel (quality of {product.min_qa:g} or more)."]
    value, seconds, lon = pixels.fields["value"], pixels.fields["seconds"], pixels.centre_lon
    extras: list[str] = [name for name in ("dry_pressure", "altitude", "albedo") if name in pixels.fields]
    extras += ["10 m wind"] * bool(product.u and product.u.find(file))
    return [
        *lines,
        f"{plural(len(pixels), 'good pixel')}: mean {value.mean():.6g}, from {value.min():.5g} to {value.max():.5g}.",
        f"{_utc(seconds.min())} to {_utc(seconds.max())} UTC, {_extent(pixels.lat, lon)}.",
        f"It also gives {listing(extras) or 'nothing else that dpipe uses'}.",
        *pixels.notes,
    ]


def _winds(grids: list[Era5]) -> list[str]:
    held = [(era5, Holding.of(0, era5)) for era5 in grids if era5.variables]
    names = {name for era5, _ in held for name in era5.variables}
    if not names:
        raise InputError("it is on a grid like ERA5's, but holds no wind, nor anything else that dpipe uses")
    lines = []
    for era5, holding in held:
        steps = holding.times(holding.runs[0][0], holding.runs[-1][1]) if holding.runs else []
        span = f", {_utc(steps[0])} to {_utc(steps[-1])} UTC" if steps else ""
        levels = f" on {plural(len(era5.pressures), 'pressure level')}" if "u" in era5.variables else ""
        kind = "ERA5" if holding.provisional_from is None else "ERA5T (not yet final)"
        lines += [
            f"{kind}: {listing(era5.variables, 12)}{levels}.",
            f"{plural(len(steps), 'step')}{span}, {_extent(era5.lat, era5.lon)}.",
        ]
    uses = [f"--wind-height {height}" for height, needs in HEIGHTS.items() if names >= set(needs)]
    uses += ["--pressure era5"] * (names >= set(DRY_PRESSURE))
    return [
        *lines,
        f"It serves {listing(uses)}." if uses else "It holds no pair of winds, and serves only beside files that do.",
    ]


def _outline(path: Path) -> list[str]:
    features = read_features(path)
    area = sum(Region(each.name, each.shape).area() for each in features) / 1e6
    return [
        f"Outline: {plural(len(features), 'feature')}, {area:,.0f} km² in all.",
        f"Names: {listing((each.name for each in features), 40)}.",
    ]


def _utc(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.gmtime(seconds))


def _extent(lat: np.ndarray, lon: np.ndarray) -> str:
    return f"latitude {lat.min():.2f} to {lat.max():.2f}, longitude {lon.min():.2f} to {lon.max():.2f}"
