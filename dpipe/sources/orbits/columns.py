"""A file's variables as columns of a table with one row for each pixel."""

import math

import numpy as np
import pandas as pd

from dpipe.errors import InputError
from dpipe.sources.files.variable import Container, Variable, plain
from dpipe.sources.orbits.products import Field, Product
from dpipe.sources.units import converts, factor, to_seconds


class Columns:
    """The corners give the pixels' shape. A variable may span all of it, its first axes, or one axis more."""

    def __init__(self, file: Container, product: Product) -> None:
        self.file, self.product = file, product
        shapes = {self.variable(field).shape for field in (product.latitude_corners, product.longitude_corners)}
        shape = shapes.pop()
        if shapes or shape[-1:] != (4,):
            raise InputError(
                f"{product.latitude_corners} does not give four corners for each pixel; is the file gridded?"
            )
        self.shape = _squeezed(shape[:-1])
        self.count = math.prod(self.shape)
        self.notes: set[str] = set()

    def has(self, field: Field | None) -> bool:
        return field is not None and field.find(self.file) is not None

    def variable(self, field: Field) -> Variable:
        if variable := field.find(self.file):
            return variable
        raise InputError(f"it lacks {field}")

    def units(self, field: Field) -> str:
        return self.variable(field).units if field.units is None else field.units

    def raw(self, variable: Variable, pixels: np.ndarray | None) -> np.ndarray:
        """Stored values as (pixel, element), for ascending flat indices of pixels, or for all."""
        shape = _squeezed(variable.shape)
        if shape[: len(self.shape)] == self.shape and len(shape) <= len(self.shape) + 1:
            width = math.prod(shape[len(self.shape) :])
            return variable.raw().reshape(-1, width) if pixels is None else variable.raw_rows(pixels, width)
        if shape != self.shape[: len(shape)]:
            raise InputError(
                f"{variable.name} has the shape {variable.shape}, which does not fit pixels of {self.shape}"
            )
        pixels = np.arange(self.count) if pixels is None else pixels
        return variable.raw().reshape(-1, 1)[pixels // (self.count // math.prod(shape))]

    def table(self, field: Field, pixels: np.ndarray) -> np.ndarray:
        variable = self.variable(field)
        return variable.decoded(self.raw(variable, pixels))

    def values(self, field: Field | None, pixels: np.ndarray, units: str | None) -> np.ndarray:
        """One number for each pixel, in the given units."""
        assert field is not None
        table = self.table(field, pixels)
        column = table.sum(axis=1) if field.index is None or table.shape[1] == 1 else table[:, field.index]
        return column if units is None else column * factor(self.units(field), units, str(field))

    def seconds(self, pixels: np.ndarray) -> np.ndarray:
        """UTC seconds since 1970, by the best means that the file still has."""
        product, offset = self.product, self.product.time_offset
        if offset is None:
            return self._instants(product.time, pixels)
        step = self.units(offset).partition(" since ")[0] if self.has(offset) else ""
        if converts(step, "s") and self.has(product.time):
            return self._instants(product.time, pixels) + self.values(offset, pixels, None) * factor(
                step, "s", str(offset)
            )
        if product.time_text and self.has(product.time_text):
            written = self._instants(product.time_text, pixels)
            if np.isfinite(written).any():
                return written
        ends = _from_text(np.array([self.file.attribute(f"time_coverage_{end}") for end in ("start", "end")]))
        if np.isnan(ends).any():
            raise InputError(f"its scanline times ({offset}) are missing or corrupt")
        self.notes.add(
            "Some files have corrupt scanline times. The middle of the orbit is used, which may be 30 minutes off."
        )
        return np.full(len(pixels), ends.mean())

    def _instants(self, field: Field, pixels: np.ndarray) -> np.ndarray:
        variable = self.variable(field)
        raw = self.raw(variable, pixels)
        if raw.dtype.kind in "OSU":
            return _from_text(raw[:, 0] if raw.shape[1] == 1 else np.array([b"".join(row) for row in raw]))
        table = variable.decoded(raw)
        if table.shape[1] < 6:
            return to_seconds(table[:, 0], self.units(field), str(field))
        dates = pd.to_datetime(pd.DataFrame(table[:, :3], columns=["year", "month", "day"]), errors="coerce", utc=True)
        return _since_1970(dates) + table[:, 3:6] @ (3600, 60, 1)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _from_text(texts: np.ndarray) -> np.ndarray:
    changes = np.append(True, texts[1:] != texts[:-1])  # a scanline's pixels share one
    codes, distinct = np.cumsum(changes) - 1, texts[changes]
    words = pd.Series([text if len(text := str(plain(each))) >= 16 else None for each in distinct], dtype=object)
    return _since_1970(pd.to_datetime(words, format="ISO8601", utc=True, errors="coerce"))[codes]


def _since_1970(instants: pd.Series) -> np.ndarray:
    return (instants - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
