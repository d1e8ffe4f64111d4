"""ERA5 variables at points: bilinear within a file, and never beyond its edges or across a hole in it."""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from dpipe.errors import InputError
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import File
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.layout import ON_LEVELS, Era5Dataset, datasets_in
from dpipe.storage import Unreachable

BLOCK_VALUES = 4_000_000  # read at once from one variable: files are often chunked over many hours
BLOCK_BYTES = 256_000_000  # inflated for one read: a step of ARCO's levels is one chunk of 154 MB
_EDGE = 1e-6  # degrees


class UnreadableWinds(Exception):
    """A file that passed its survey has failed as it was read. The days that need it wait."""

    def __init__(self, file: File, cause: str) -> None:
        self.file, self.cause = file, cause


class Axis:
    """A coordinate in any order. Longitude may follow either convention, and may go round the globe."""

    def __init__(self, values: np.ndarray, *, circular: bool) -> None:
        self.circular = circular
        self.values, self.places = np.unique(values % 360 if circular else values, return_index=True)
        self.step = np.diff(self.values).min(initial=360.0) if len(values) > 1 else 0.0
        if circular:
            self.values = np.concatenate([self.values[-1:] - 360, self.values, self.values[:1] + 360])
            self.places = np.concatenate([self.places[-1:], self.places, self.places[:1]])

    def bracket(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The file's two indices round each point, and their weights, which are NaN for a point outside."""
        points = points % 360 if self.circular else points
        low = np.clip(np.searchsorted(self.values, points + _EDGE) - 1, 0, len(self.values) - 1)
        on_node = np.abs(points - self.values[low]) <= _EDGE
        high = np.where(on_node, low, np.minimum(low + 1, len(self.values) - 1))
        gap = self.values[high] - self.values[low]
        within = (points > self.values[low]) & (gap > 0) & (gap < 1.5 * self.step)
        share = np.where(on_node, 0, np.where(within, (points - self.values[low]) / np.where(gap, gap, 1), np.nan))
        return self.places[np.stack([low, high])], np.stack([1 - share, share])


class Corners(NamedTuple):
    """The four grid nodes round each point, as (4, point) arrays."""

    rows: np.ndarray
    cols: np.ndarray
    weights: np.ndarray


class _Interpolator:
    """Interpolates one dataset. It reads only the rows and columns round the points, at the times wanted."""

    def __init__(self, era5: Era5Dataset, lat: np.ndarray, lon: np.ndarray, times: np.ndarray) -> None:
        self.era5, self.times = era5, times
        self.axes = Axis(era5.lat, circular=False), Axis(era5.lon, circular=True)
        held = np.flatnonzero(np.isin(era5.seconds, times))
        wanted = sorted(held, key=lambda n: not era5.is_provisional[n])  # a time that is held twice: final data wins
        self.steps = {int(era5.seconds[n]): int(n) for n in wanted}
        # A margin of two nodes also holds the corners of another file's cells.
        brackets = [axis.bracket(np.unique(points))[0] for axis, points in zip(self.axes, (lat, lon))]
        self.rows, self.cols = (slice(max(int(bracket.min()) - 2, 0), int(bracket.max()) + 3) for bracket in brackets)
        if brackets[1].min() < 2 or brackets[1].max() > len(era5.lon) - 3:
            self.cols = slice(0, len(era5.lon))
        self.blocks: dict[str, dict[int, np.ndarray]] = {}
        self._located: tuple = (None,)

    def corners(self, lat: np.ndarray, lon: np.ndarray) -> Corners:
        rows, row_weights = self.axes[0].bracket(lat)
        cols, col_weights = self.axes[1].bracket(lon)
        return Corners(rows[[0, 0, 1, 1]], cols[[0, 1, 0, 1]], row_weights[[0, 0, 1, 1]] * col_weights[[0, 1, 0, 1]])

    def at(self, name: str, time: int, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """(point, level): a variable at one time, bilinear between the four nodes round each point."""
        plane = self._plane(name, time)
        if self._located[0] is not lat:  # an hour's variables are all wanted at the same points
            rows, cols, weights = self.corners(lat, lon)
            ny, nx = plane.shape[:2]
            rows, cols = rows - self.rows.start, cols - self.cols.start
            within = (rows >= 0) & (rows < ny) & (cols >= 0) & (cols < nx)
            self._located = lat, rows * nx + cols, np.where(within, weights, np.nan)
        _, nodes, weights = self._located
        return np.einsum("cp,cpl->pl", weights, plane.reshape(-1, plane.shape[2]).take(nodes, axis=0, mode="clip"))

    def _plane(self, name: str, time: int) -> np.ndarray:
        """(row, column, level) at one time. The next times that are wanted are read with it, and kept."""
        step = int(np.nanargmin(self.era5.seconds)) if name == "ground" else self.steps[time]
        if step not in self.blocks.get(name, {}):
            levels = len(self.era5.pressures[self.era5.low_levels]) if name in ON_LEVELS else 1
            count = BLOCK_VALUES // (len(self.era5.lat[self.rows]) * len(self.era5.lon[self.cols]) * levels)
            count = max(min(count, BLOCK_BYTES // max(self.era5.step_bytes(name), 1) - 1), 0)
            coming = [] if name == "ground" else [self.steps[t] for t in sorted(self.steps) if t > time][:count]
            steps = np.sort([step, *coming])
            self.blocks[name] = dict(zip(steps.tolist(), self.era5.read(name, steps, self.rows, self.cols)))
        return self.blocks[name][step]


class Era5Fields:
    """All the ERA5 files as one. Final data comes before ERA5T, and one file fills what another lacks."""

    def __init__(self, index: WindIndex, lat: np.ndarray, lon: np.ndarray, times: np.ndarray, stack: ExitStack) -> None:
        self.index = index
        self._extent = (lat, lon, times)
        self._stack = stack
        self._parts: dict[File, list[Era5Dataset]] = {}
        self._datasets: dict[tuple[File, int], _Interpolator] = {}

    def holds(self, name: str, time: int) -> bool:
        return bool(self._holders(name, time))

    def is_from_a_store(self, name: str, time: int) -> bool:
        return any(file.is_store for file, _ in self._holders(name, time))

    def pressures(self, time: int) -> np.ndarray:
        """The levels of the wind in Pa, from the ground up."""
        datasets = [self._dataset(*holder).era5 for holder in self._holders("u", time)]
        return np.unique(np.concatenate([dataset.pressures[dataset.low_levels] for dataset in datasets]))[::-1]

    def nodes(self, name: str, time: int, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Latitude, longitude and weight of the variable's own grid nodes round each point, as (3, 4, point)."""
        nodes = np.full((3, 4, len(lat)), np.nan)
        nodes[0], nodes[1] = lat, lon
        for holder in self._holders(name, time):
            dataset = self._dataset(*holder)
            rows, cols, weights = dataset.corners(lat, lon)
            new = np.isnan(nodes[2, 0]) & ~np.isnan(weights[0])
            nodes[:, :, new] = np.stack([dataset.era5.lat[rows], dataset.era5.lon[cols], weights])[:, :, new]
        return nodes

    def at(self, name: str, time: int, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Values at the points: (point,), or (point, level) on the wind's levels. NaN where no file has them."""
        levels = self.pressures(time) if name in ON_LEVELS else np.zeros(1)
        values = np.full((len(lat), len(levels)), np.nan)
        for file, part in self._holders(name, time):
            dataset = self._dataset(file, part)
            try:
                found = dataset.at(name, time, lat, lon)
            except (Unreachable, MemoryError):
                raise
            except InputError as error:
                raise UnreadableWinds(file, str(error)) from None
            except Exception as error:  # a damaged chunk can make the libraries raise anything
                raise UnreadableWinds(file, f"its {name} cannot be read ({error})".splitlines()[0]) from None
            own = dataset.era5.pressures[dataset.era5.low_levels] if name in ON_LEVELS else levels
            _, here, there = np.intersect1d(levels, own, return_indices=True)
            values[:, here] = np.where(np.isnan(values[:, here]), found[:, there], values[:, here])
            if not np.isnan(values).any():
                break
        return values if name in ON_LEVELS else values[:, 0]

    def _holders(self, name: str, time: int) -> list[tuple[File, int]]:
        """The file and dataset number of each that holds a variable at a time, with final data first."""
        entries = [
            (file, coverage)
            for file, coverage in self.index.entries
            if name in coverage.variables and (name == "ground" or coverage.times(time, time))
        ]
        entries.sort(key=lambda entry: entry[1].is_provisional(time))
        return [(file, coverage.part) for file, coverage in entries]

    def _dataset(self, file: File, part: int) -> _Interpolator:
        """One dataset of a file, which is opened when it is first needed."""
        if (file, part) not in self._datasets:
            try:
                if file not in self._parts:
                    self._parts[file] = datasets_in(self._stack.enter_context(opened(file)))
                self._datasets[file, part] = _Interpolator(self._parts[file][part], *self._extent)
            except Unreachable:
                raise
            except (InputError, OSError, KeyError, IndexError) as error:
                raise UnreadableWinds(file, str(error)) from None
        return self._datasets[file, part]
