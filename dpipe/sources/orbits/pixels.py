"""The good pixels of one file. Quality is read first, and every other variable only where it is still needed."""

from dataclasses import dataclass

import numpy as np

from dpipe.dates import DAY, EARLIEST, LATEST
from dpipe.errors import InputError
from dpipe.kernels.physics import DRY_AIR_MOLAR_MASS, GRAVITY
from dpipe.sources.files.variable import Container
from dpipe.sources.orbits.columns import Columns
from dpipe.sources.orbits.products import Field, Product
from dpipe.sources.orbits.selection import Filters, Selection, check_layout
from dpipe.sources.units import converts


@dataclass(frozen=True)
class Pixels:
    lon: np.ndarray  # (pixel, 4) degrees
    lat: np.ndarray
    fields: dict[str, np.ndarray]  # `value`, `seconds`, and those of the cube's other variables that the file has
    notes: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.lon)

    def __getitem__(self, keep: np.ndarray) -> "Pixels":
        return Pixels(self.lon[keep], self.lat[keep], {name: f[keep] for name, f in self.fields.items()}, self.notes)

    @property
    def centre_lon(self) -> np.ndarray:
        return self.lon[:, 0] + ((self.lon - self.lon[:, :1] + 180) % 360 - 180).mean(axis=1)


NO_PIXELS = Pixels(np.empty((0, 4)), np.empty((0, 4)), {"value": np.empty(0), "seconds": np.empty(0)})


def value_units(file: Container, product: Product) -> str:
    """Whether the value is a mixing ratio, in ppb, or a column, in mol m-2."""
    units = Columns(file, product).units(product.value)
    for working in ("ppb", "mol m-2"):
        if converts(units, working):
            return working
    raise InputError(f"{product.value} has units '{units}', which are neither a mixing ratio nor a column")


def read_pixels(file: Container, selection: Selection) -> Pixels:
    check_layout(file, selection)
    product, box = selection.product, selection.box
    columns = Columns(file, product)
    rows = _good_quality(columns, selection.min_qa) if columns.count else np.empty(0, int)
    if not len(rows):
        return NO_PIXELS

    lat = columns.table(product.latitude_corners, rows)
    south, north = _ends(lat)
    keep = (north > box.south) & (south < box.north) & (south >= -90) & (north <= 90)
    rows, lat = rows[keep], lat[keep]
    lon = columns.table(product.longitude_corners, rows)
    west, east = _ends(lon[:, :1] + (lon - lon[:, :1] + 180) % 360 - 180)
    keep = ((east - box.west) % 360 < box.east - box.west + east - west) & (np.abs(lon) <= 360).all(axis=1)
    rows, lat, lon = rows[keep], lat[keep], lon[keep]
    if not len(rows):
        return NO_PIXELS

    fields = {
        "value": columns.values(product.value, rows, value_units(file, product)),
        "seconds": columns.seconds(rows),
    }
    wanted = {"altitude": "m", "albedo": None} | ({"u": "m s-1", "v": "m s-1"} if selection.needs_wind else {})
    for name, units in wanted.items():
        if columns.has(getattr(product, name)):
            fields[name] = columns.values(getattr(product, name), rows, units)
    if (pressure := _dry_pressure(columns, rows, selection.needs_pressure)) is not None:
        fields["dry_pressure"] = pressure

    keep = np.isfinite(fields["value"]) & _passes(columns, rows, selection.filters)
    dated = (fields["seconds"] > EARLIEST * DAY) & (fields["seconds"] < LATEST * DAY)
    if keep.any() and not dated[keep].any():
        raise InputError(f"its times ({product.time}) are missing or corrupt")
    keep &= dated & (np.isfinite(fields["dry_pressure"]) if selection.needs_pressure else True)
    return Pixels(lon, lat, fields, frozenset(columns.notes))[keep]


def joined(parts: list[Pixels]) -> Pixels:
    """Pixels from copies, cuts or pieces of one orbit. One that comes twice counts once, from the earlier part."""
    parts = [part for part in parts if len(part)]
    if len(parts) <= 1:
        return parts[0] if parts else NO_PIXELS
    names = dict.fromkeys(name for part in parts for name in part.fields)
    fields = {name: np.concatenate([p.fields.get(name, np.full(len(p), np.nan)) for p in parts]) for name in names}
    lon, lat = np.concatenate([part.lon for part in parts]), np.concatenate([part.lat for part in parts])
    _, first = np.unique(np.hstack([lon, lat]).astype(np.float32), axis=0, return_index=True)
    return Pixels(lon, lat, fields, frozenset().union(*(part.notes for part in parts)))[np.sort(first)]


def _ends(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d = corners.T  # far quicker than a reduction over a short axis
    return np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(np.maximum(a, b), np.maximum(c, d))


def _good_quality(columns: Columns, min_qa: float) -> np.ndarray:
    product = columns.product
    if product.quality is None or not columns.has(product.quality):
        if product.quality:
            columns.notes.add(
                f"Some files have no quality variable ({product.quality}), so --min-qa cannot apply to them."
            )
        return np.arange(columns.count)
    variable = columns.variable(product.quality)
    raw = columns.raw(variable, None)[:, 0]
    worst, best = product.quality_range

    def good(stored: np.ndarray) -> np.ndarray:
        # Rounding undoes single precision, in which 40 × 0.01 falls short of 0.4.
        score = np.round((variable.decoded(stored) - worst) / (best - worst), 6)
        return (score >= min_qa) & (score <= 1)

    if raw.dtype.itemsize > 1:
        return np.flatnonzero(good(raw))
    if best == 1 and variable.attribute("scale_factor") is None and ((raw > 1) & (raw <= 100)).any():
        best = 100  # a subsetter has dropped the scale factor
    return np.flatnonzero(good(np.arange(256, dtype=np.uint8).view(raw.dtype)).take(raw.view(np.uint8)))


def _dry_pressure(columns: Columns, rows: np.ndarray, needed: bool) -> np.ndarray | None:
    """The product's own dry-air column is what its mixing ratio refers to, so that comes first."""
    product = columns.product
    if columns.has(product.dry_air):
        pressure = columns.values(product.dry_air, rows, "mol m-2") * GRAVITY * DRY_AIR_MOLAR_MASS
    elif columns.has(product.surface_pressure):
        pressure = columns.values(product.surface_pressure, rows, "Pa")
        if columns.has(product.water):
            pressure = pressure - GRAVITY * columns.values(product.water, rows, "kg m-2 of water")
        elif needed:
            columns.notes.add(
                "Some files have no water column. Surface pressure stands in for dry pressure, about 0.3% high."
            )
    else:
        return None
    plausible = (pressure > 20_000) & (pressure < 120_000)
    if np.isfinite(pressure).any() and not plausible.any():
        raise InputError(f"its surface pressure comes to {np.nanmedian(pressure):,.0f} Pa, so its units must be wrong")
    return np.where(plausible, pressure, np.nan)


def _passes(columns: Columns, rows: np.ndarray, filters: Filters) -> np.ndarray:
    product, keep = columns.product, np.ones(len(rows), bool)

    def read(source: Field | None) -> np.ndarray:
        return columns.values(source, rows, None).astype(np.float32)  # so that a stored 0.05 equals a limit of 0.05

    if filters.min_albedo is not None:
        keep &= read(product.albedo) >= filters.min_albedo
    if filters.max_albedo is not None:
        keep &= read(product.albedo) <= filters.max_albedo
    if filters.max_blended_albedo is not None:
        keep &= 2.4 * read(product.albedo_nir) - 1.13 * read(product.albedo) <= filters.max_blended_albedo
    if filters.max_aerosol is not None:
        keep &= read(product.aerosol) <= filters.max_aerosol
    if filters.drop_water or filters.drop_glint:
        if columns.has(product.surface_class):
            kind = read(product.surface_class) % 4  # land, water, some water, coast
            keep &= np.isin(kind, (0, 3) if filters.drop_water else (0, 2, 3))
        else:
            land = columns.values(product.land_fraction, rows, "1")
            keep &= land >= 0.995 if filters.drop_water else land > 0
    return keep
