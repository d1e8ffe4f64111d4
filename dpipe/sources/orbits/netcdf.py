"""Orbit files in netCDF or HDF5."""

from dataclasses import replace

import numpy as np

from dpipe.caveats import NOMINAL_FOOTPRINT
from dpipe.errors import listing, plural
from dpipe.sources import Survey, extent, span
from dpipe.sources.files.opening import opened_orbit
from dpipe.sources.files.search import File, is_raster
from dpipe.sources.orbits.granules import Granule, from_content, from_name
from dpipe.sources.orbits.joining import noting_resampled
from dpipe.sources.orbits.pixels import Pixels, reaches, read_pixels, value_units
from dpipe.sources.orbits.products import Product, recognise
from dpipe.sources.orbits.reader import OrbitReader, Recognised, StagedSoundings
from dpipe.sources.orbits.selection import Selection, check_layout
from dpipe.sources.orbits.variables import OrbitVariables
from dpipe.sources.tables.opening import is_table


class OrbitFiles(OrbitReader):
    """The reader of Level 2 products in netCDF or HDF5."""

    name, kind = "netcdf", "netCDF or HDF5"

    def claims(self, file: File) -> bool:
        return not (is_raster(file) or is_table(file))

    def recognise(self, file: File, product: Product | None, gas: str | None, variable: str | None) -> Recognised:
        with opened_orbit(file) as container:
            product = (product or recognise(container, gas, variable)).with_variable(variable)
            check_layout(container, Selection(product, product.min_qa))
            simulated = str(container.attribute("source")).startswith("Simulated")
            return Recognised(product, value_units(OrbitVariables(container, product)), simulated)

    def check(self, file: File, selection: Selection) -> None:
        with opened_orbit(file) as container:
            check_layout(container, selection)

    def granule_by_name(self, file: File) -> Granule | None:
        return from_name(file)

    def survey(self, file: File, selection: Selection) -> Survey[Granule]:
        with opened_orbit(file) as container:
            check_layout(container, selection)
            return Survey((from_content(file, container, selection),))

    def read(self, granule: Granule, selection: Selection, staged: StagedSoundings | None) -> Pixels:
        with opened_orbit(granule.file) as container:
            pixels = read_pixels(container, selection)
        return noting_resampled(pixels, selection.product) if NOMINAL_FOOTPRINT in pixels.notes else pixels

    def reaches(self, granule: Granule, selection: Selection) -> bool:
        with opened_orbit(granule.file) as container:
            return reaches(container, selection)

    def describe(self, file: File, selection: Selection) -> list[str]:
        product = selection.product
        with opened_orbit(file) as container:
            pixels = read_pixels(container, replace(selection, needs_time=False))
            has_wind = bool(product.u and product.u.find(container))
            name = getattr(product.value.find(container), "name", product.value)
        lines = [f"Orbit file: {product.name}, using {name} in {selection.value_units}."]
        if not len(pixels):
            return [*lines, f"The file is valid, but has no good pixel (quality of {product.min_qa:g} or more)."]
        value, seconds = pixels.fields["value"], pixels.fields["seconds"]
        when = (
            span(seconds)
            if np.isfinite(seconds).all()
            else ("No observation times (usable by `dpipe plume`, but not for a cube)")
        )
        extras: list[str] = [name for name in ("dry_pressure", "altitude", "albedo") if name in pixels.fields]
        if np.isfinite(pixels.fields.get("averaging_kernel", np.nan)).any():
            extras.append("averaging_kernel")
        if has_wind:
            extras.append("10 m wind")
        return [
            *lines,
            f"{plural(len(pixels), 'good pixel')}: mean {value.mean():.6g}, "
            f"from {value.min():.5g} to {value.max():.5g}.",
            f"{when}, {extent(pixels.lat, pixels.centre_lon)}.",
            f"Other variables: {listing(extras) or 'none that dpipe uses'}.",
            *sorted(pixels.notes),
        ]
