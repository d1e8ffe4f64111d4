"""First stage of ingest, on the workers: each orbit's files become sparse cell records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dpipe.cube.ledger import Orbit, Visit
from dpipe.cube.settings import Settings
from dpipe.dates import local_solar_day
from dpipe.errors import InputError
from dpipe.kernels.overlap import grid_pixels
from dpipe.sources.files.opening import opened_orbit
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.pixels import Pixels, joined, read_pixels, value_units

PASS_GAP = 20  # minutes without a pixel that part two overpasses in a daily file


@dataclass(frozen=True)
class Cells:
    """Observed cells of one day. A cell may come once for each overpass."""

    index: np.ndarray  # row × columns + column
    fields: dict[str, np.ndarray]  # with `weight`

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        names = dict.fromkeys(name for part in parts for name in part.fields)
        return cls(
            np.concatenate([part.index for part in parts]),
            {n: np.concatenate([p.get(n) for p in parts]) for n in names},
        )

    def get(self, name: str) -> np.ndarray:
        return self.fields[name] if name in self.fields else np.full(len(self.index), np.nan, np.float32)


@dataclass(frozen=True)
class Reading:
    """What came of reading an orbit. It is small, and goes back to the client."""

    orbit: Orbit | None = None  # None if no file could be read
    skipped: dict[str, str] = field(default_factory=dict)
    notes: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Gridded:
    reading: Reading
    days: dict[int, Cells] = field(default_factory=dict)


def grid_orbits(*_after: object, orbits: Mapping[str, list[Granule]], settings: Settings) -> dict[str, Gridded]:
    return {key: _grid_orbit(granules, settings) for key, granules in orbits.items()}


def readings_of(group: Mapping[str, Gridded]) -> dict[str, Reading]:
    return {key: gridded.reading for key, gridded in group.items()}


def _grid_orbit(granules: list[Granule], settings: Settings) -> Gridded:
    """Use the best version of an orbit that can be read."""
    skipped = {}
    for rank in sorted({granule.rank for granule in granules}, reverse=True):
        parts = {}
        for granule in sorted(
            (each for each in granules if each.rank == rank), key=lambda g: g.file.name, reverse=True
        ):
            try:
                parts[granule] = _read(granule, settings)
            except InputError as error:
                skipped[str(granule.file.location)] = str(error)
        if parts:
            pixels = joined(list(parts.values()))
            dates = local_solar_day(pixels.fields["seconds"], pixels.centre_lon)
            distinct = np.unique(dates).tolist()
            by_day = {day: pixels if len(distinct) == 1 else pixels[dates == day] for day in distinct}
            days = {day: cells for day, some in by_day.items() if len((cells := _grid(some, settings)).index)}
            times = {day: by_day[day].fields["seconds"] for day in days}
            visits = {
                day: Visit(len(seconds), float(seconds.min()), float(seconds.max())) for day, seconds in times.items()
            }
            return Gridded(Reading(Orbit(tuple(parts), visits), skipped, pixels.notes), days)
    return Gridded(Reading(None, skipped))


def _read(granule: Granule, settings: Settings) -> Pixels:
    with opened_orbit(granule.file) as file:
        pixels = read_pixels(file, settings.selection)
        if len(pixels) and (units := value_units(file, settings.row)) != settings.value_units:
            raise InputError(f"its {settings.variable} is in {units}, and the cube's was in {settings.value_units}")
        return pixels


def _grid(pixels: Pixels, settings: Settings) -> Cells:
    grid, minutes = settings.grid, pixels.fields["seconds"] // 60
    distinct = np.unique(minutes)
    pass_starts = distinct[1:][np.diff(distinct) > PASS_GAP]
    if len(pass_starts):
        earlier = minutes < pass_starts[0]
        return Cells.joined([_grid(pixels[earlier], settings), _grid(pixels[~earlier], settings)])
    values = np.column_stack(list(pixels.fields.values()))
    index, weight, means = grid_pixels(pixels.lon, pixels.lat, values, (grid.west, grid.south), grid.dlat, grid.shape)
    fields = {name: mean.astype(np.float32) for name, mean in zip(pixels.fields, means.T)}
    # Rounded, so that an overpass on the hour does not fall just before it.
    seconds = np.round(means[:, list(pixels.fields).index("seconds")], 3)
    return Cells(index.astype(np.int32), fields | {"weight": weight.astype(np.float32), "seconds": seconds})
