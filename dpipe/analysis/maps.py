"""The second half of every method: from sums to time means, and through a stencil to a map and its jackknife error."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dpipe.analysis.cells.sparse import Sparse
from dpipe.analysis.cells.tiles import Tile, wrapped
from dpipe.analysis.daily.days import Quantity
from dpipe.analysis.daily.domain import Domain
from dpipe.analysis.daily.robust import feedback_on
from dpipe.analysis.methods import EASTWARD, Mean, Method
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.periods import BLOCKS
from dpipe.errors import InputError
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.kernels.stencils import Operator, bridged
from dpipe.kernels.sums import COUNT, FIRST_TERM, WEIGHT, add_rows, jackknife, leave_one_out

# The layers of a mean: over the whole period, without each block in turn, and then the variance of the first.
WHOLE, REPLICATES, VARIANCE = 0, slice(1, 1 + BLOCKS), 1 + BLOCKS
LAYERS = BLOCKS + 2


class TileMeans:
    """The time means of some periods, on a tile and its halo. Arrays are on (period, layer, row, column)."""

    def __init__(
        self, domain: Domain, sums: Sparse, tile: Tile, halo: int, quantities: Mapping[Quantity, int],
        fits: Sparse | None,
    ) -> None:  # fmt: skip
        self.domain, self.sums, self.quantities, self.fits = domain, sums, quantities, fits
        self.tile = tile
        self.halo = halo
        self.padded = tile.padded(halo)
        self.grid = domain.grid.window(self.padded.rows, self.padded.cols)
        self.periods = domain.periods.of_days(sums.extent.days)
        self._added: dict[Quantity, tuple[np.ndarray, np.ndarray]] = {}

    def emission(self, method: Method, *, sharp: bool = False) -> np.ndarray:
        """The LAYERS of a method's map, in kg m-2 s-1. If `sharp`, one that bridges holes smooths nothing else."""
        options = self.domain.options
        operator = method.operator(options, self.grid.dx, self.grid.dy)
        operator = Operator(operator.fields, operator.offsets, operator.weights * kg_per_mole(self.domain.gas, options))
        fields = tuple(map(self.layers, method.means[: operator.inputs]))
        if method.bridges:
            smooth = bridged(self.weights(method.means[0].quantity), *fields)
            fields = tuple(np.where(np.isnan(own), each, own) for own, each in zip(fields, smooth)) if sharp else smooth
        layers = operator(*fields)
        layers[:, VARIANCE] = operator.variance(*(field[:, VARIANCE] for field in fields))
        return layers

    def layers(self, mean: Mean) -> np.ndarray:
        """The LAYERS of one term's mean."""
        totals, by_block = self._sums_of(mean.quantity)
        count, weight, total = (totals[..., column] for column in (COUNT, WEIGHT, FIRST_TERM + mean.term))
        squares = totals[..., mean.term - self.quantities[mean.quantity]]
        layers = leave_one_out(by_block[0], by_block[1 + mean.term], count >= self.domain.options.min_days)
        spread = np.maximum(squares - total * layers[:, WHOLE], 0)
        layers[:, VARIANCE] = spread / np.where(count > 1, weight * (count - 1), np.nan)
        layers = self._on_grid(layers)
        if mean.has_feedback:
            layers[:, REPLICATES] += self._feedback[mean.term]
        return layers

    def weights(self, quantity: Quantity) -> np.ndarray:
        """The weight behind each of the LAYERS of a quantity's means. The variance has none."""
        totals, (by_block, *_) = self._sums_of(quantity)
        whole = by_block.sum(axis=1, keepdims=True)
        layers = np.concatenate([whole, whole - by_block, 0 * whole], axis=1)
        return self._on_grid(layers * (totals[:, None, :, COUNT] >= self.domain.options.min_days))

    def plain(self, first: Mean, terms: int) -> np.ndarray:
        """The count of days, and then the whole period's means of so many terms from the `first` on."""
        totals = self._sums_of(first.quantity)[0].swapaxes(1, 2)
        count = totals[:, COUNT, None]
        start = FIRST_TERM + first.term
        weight = np.where(count >= self.domain.options.min_days, totals[:, WEIGHT, None], np.nan)
        return self._on_grid(np.concatenate([count, totals[:, start : start + terms] / weight], axis=1))

    @cached_property
    def flux(self) -> np.ndarray:
        """The count of days, and the means of the eastward flux, the northward flux and the enhancement."""
        return self.plain(EASTWARD, 3)

    def trimmed(self, array: np.ndarray, halo: int = 0) -> np.ndarray:
        """With only so much of the halo left."""
        cut = self.halo - halo
        return array[..., cut : array.shape[-2] - cut, cut : array.shape[-1] - cut]

    def _sums_of(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """What `add_rows` gives. Tables are read one at a time, so a long period takes no more memory."""
        if quantity not in self._added:
            periods = len(self.periods)
            cells = math.prod(self.padded.shape)
            terms = self.quantities[quantity]
            totals = None
            by_block = np.zeros((terms and 1 + terms, periods, BLOCKS, cells))
            period, block = np.divmod(self.domain.periods.block - self.periods.start * BLOCKS, BLOCKS)
            for table in self.sums.tables(quantity.__name__, self.padded.rows):
                totals = np.zeros((periods, cells, table["sums"].shape[1])) if totals is None else totals
                for each in wrapped(table, self.domain.grid, self.halo):
                    day = each["day"]
                    add_rows(totals, by_block, period[day], block[day], self.padded.places(each), each["sums"])
            assert totals is not None
            self._added[quantity] = totals, by_block
        return self._added[quantity]

    @cached_property
    def _feedback(self) -> np.ndarray:
        assert self.fits is not None
        return feedback_on(self.padded, self.fits, self.domain, self.periods)

    def _on_grid(self, layers: np.ndarray) -> np.ndarray:
        return layers.reshape(*layers.shape[:2], *self.padded.shape)


def smoothed(layers: np.ndarray) -> np.ndarray:
    """Maps on (period, layer, row, column), averaged over about one cell round each that has a value in the first."""
    known = np.isfinite(layers[:, :1])
    (smooth,) = bridged(np.broadcast_to(known, layers.shape) * 1.0, np.where(np.isnan(layers), layers[:, :1], layers))
    return np.where(known, smooth, np.nan)


def sigma_of(layers: np.ndarray) -> np.ndarray:
    """(period, row, column): the jackknife's standard error of a map."""
    cells = layers.reshape(*layers.shape[:2], -1)
    sigma = [jackknife(each[WHOLE], each[REPLICATES], np.zeros(cells.shape[2]))[0] for each in cells]
    return np.reshape(sigma, layers[:, WHOLE].shape)


def kg_per_mole(gas: str, options: AnalysisOptions) -> float:
    """What turns moles of the gas into the kg that are reported. NOx is counted as NO2."""
    if gas != "no2" and options.nox_ratio:
        raise InputError(f"--nox-ratio is for NO2, and the cube holds {gas.upper()}.")
    if gas in ("ch4", "co") and options.lifetime:
        raise InputError(f"--lifetime is for short-lived gases such as NO2, and the cube holds {gas.upper()}.")
    return MOLAR_MASS[gas] * (options.nox_ratio or 1)
