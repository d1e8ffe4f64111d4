"""Central differences on the last two axes (y, x), on a plane or a sphere.

The metric is `dx`, the metres between columns in each row, and `dy`, the metres between rows. With dx ∝ cos φ,
[∂Fx/∂i + ∂(Fy dx)/∂j ÷ dy] ÷ dx is the divergence on a sphere, and with dx constant it is that on a plane.
A cell that lacks a neighbour gets NaN.
"""

from dataclasses import dataclass

import numpy as np

from dpipe.kernels import kernel


@dataclass(frozen=True)
class Stencil:
    """Central differences of one order, as weights on the cells from −halo to +halo."""

    first: tuple[float, ...]  # weights of the first derivative
    second: tuple[float, ...]  # weights of the second

    @property
    def halo(self) -> int:
        return len(self.first) // 2


SECOND_ORDER = Stencil(first=(-1 / 2, 0, 1 / 2), second=(1, -2, 1))
FOURTH_ORDER = Stencil(first=(1 / 12, -8 / 12, 0, 8 / 12, -1 / 12), second=(-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12))
STENCILS = {2: SECOND_ORDER, 4: FOURTH_ORDER}
BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16  # a standard deviation of one cell
BRIDGE = len(BINOMIAL) // 2
LEAST_SEEN = 1 / 3  # of the smoothing's weight round a hole. Beyond a straight edge of the data it is 5 ÷ 16.


@dataclass(frozen=True)
class Operator:
    """A linear map from fields to one field: the sum of weight[row] × field[row + down, col + across]."""

    fields: tuple[int, ...]
    offsets: tuple[tuple[int, int], ...]
    weights: np.ndarray  # (term, row)

    @classmethod
    def of(cls, terms: list[tuple[int, int, int, np.ndarray]]) -> "Operator":
        """From (field, row offset, column offset, weight in each row). Terms on one neighbour are added up."""
        merged: dict[tuple[int, int, int], np.ndarray] = {}
        for field, dj, di, weight in terms:
            merged[field, dj, di] = merged.get((field, dj, di), 0) + weight
        return cls(tuple(key[0] for key in merged), tuple(key[1:] for key in merged), np.array(list(merged.values())))

    @property
    def inputs(self) -> int:
        """How many fields it takes."""
        return max(self.fields) + 1

    @property
    def halo(self) -> int:
        return int(np.abs(self.offsets).max())

    def __call__(self, *fields: np.ndarray) -> np.ndarray:
        shape = fields[0].shape
        total = np.zeros(shape).reshape(-1, *shape[-2:])
        for number, field in enumerate(fields):
            own = np.flatnonzero(np.array(self.fields) == number)
            if len(own):
                stack = np.ascontiguousarray(field, np.float64).reshape(total.shape)
                _add_terms(total, stack, np.array(self.offsets)[own], self.weights[own])
        return total.reshape(shape)

    def variance(self, *variances: np.ndarray) -> np.ndarray:
        """The variance of the result, were the errors in every field and cell independent."""
        return Operator(self.fields, self.offsets, self.weights**2)(*variances)


def net_outflow(stencil: Stencil, dx: np.ndarray, dy: float, diffusivity: float = 0, decay: float = 0) -> Operator:
    """The operator ∇·F − K∇²C + kC, which gives mol m-2 s-1.

    Its fields are (..., row, column): Fx and Fy in mol m-1 s-1, and C in mol m-2, which only K or k needs.

    dx, dy : (row) m between columns, and m between rows.
    diffusivity, decay : K in m² s-1, and k in s-1.
    """
    halo, terms = stencil.halo, []
    for offset, weight in enumerate(stencil.first, -halo):
        if weight:
            terms += [(0, 0, offset, weight / dx), (1, offset, 0, weight * _shifted(dx, offset) / (dx * dy))]
    if diffusivity:
        widening = sum(weight * _shifted(dx, n) for n, weight in enumerate(stencil.first, -halo)) / dx  # −tan φ dφ
        for offset, first, second in zip(range(-halo, halo + 1), stencil.first, stencil.second):
            along_y = (second + first * widening) / dy**2
            terms += [(2, 0, offset, -diffusivity * second / dx**2), (2, offset, 0, -diffusivity * along_y)]
    if decay:
        terms.append((2, 0, 0, np.full(len(dx), decay)))
    return Operator.of(terms)


def face_average(dx: np.ndarray, dy: float, decay: float = 0) -> Operator:
    """The operator (east + west) ÷ 2dx + (north + south) ÷ 2dy + kC, over a cell's faces, which gives mol m-2 s-1.

    Its fields are (..., row, column): wind × the step in column across each cell's east and north faces, in
    mol m-1 s-1, and C in mol m-2. `dx` (row) and `dy` are in m, and `decay` is k in s-1.
    """
    north, south = ((dx + _shifted(dx, offset)) / (4 * dx * dy) for offset in (1, -1))
    terms = [(0, 0, 0, 0.5 / dx), (0, 0, -1, 0.5 / dx), (1, 0, 0, north), (1, -1, 0, south)]
    return Operator.of(terms + ([(2, 0, 0, np.full(len(dx), decay))] if decay else []))


def unchanged(dx: np.ndarray) -> Operator:
    """The operator that returns its one field as it is."""
    return Operator.of([(0, 0, 0, np.ones(len(dx)))])


def bridged(weights: np.ndarray, *fields: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fields smoothed as Σ b w x ÷ Σ b w over 5 × 5 cells, for the BINOMIAL weights b, in their own units.

    weights, fields : (period, layer, row, column) w and x. The first layer's weights tell which cells were seen.

    That fills holes up to two cells wide, and no more.
    """
    seen, total = weights[:, :1] > 0, _smoothed(weights)
    total[(total <= 0) | ~(seen | (_smoothed(seen.astype(float)) > LEAST_SEEN))] = np.nan
    return tuple(_smoothed(np.where(weights > 0, weights * field, 0)) / total for field in fields)


def derivative(field: np.ndarray, weights: tuple[float, ...], axis: str, spacing: float) -> np.ndarray:
    """A stencil's weights along "x" or "y", divided by `spacing` (squared by the caller for a second derivative)."""
    rows = np.ones(field.shape[-2])
    steps = [(offset, weight) for offset, weight in enumerate(weights, -(len(weights) // 2)) if weight]
    return Operator.of([(0, n * (axis == "y"), n * (axis == "x"), rows * w / spacing) for n, w in steps])(field)


def crosswind_diffusion(column: np.ndarray, angle: float, stencil: Stencil, dx: float, dy: float) -> np.ndarray:
    """The second derivative across the wind, sin²θ C_xx − 2 sin θ cos θ C_xy + cos²θ C_yy, in C's unit per m².

    `column` is C on (row, column) of a flat grid with steps of `dx` and `dy` m. `angle` is θ in radians from x.
    """
    sine, cosine = np.sin(angle), np.cos(angle)
    xx, yy = derivative(column, stencil.second, "x", dx**2), derivative(column, stencil.second, "y", dy**2)
    xy = derivative(derivative(column, stencil.first, "x", dx), stencil.first, "y", dy)
    return sine**2 * xx - 2 * sine * cosine * xy + cosine**2 * yy


@kernel
def _smoothed(values: np.ndarray) -> np.ndarray:
    """By BINOMIAL along the last two of four axes, with zeros beyond the edges."""
    ny, nx = values.shape[2:]
    out, line = np.zeros(values.shape), np.empty(nx + 2 * BRIDGE)
    for period, layer, j in np.ndindex(values.shape[:3]):
        line[:] = 0
        for source in range(max(j - BRIDGE, 0), min(j + BRIDGE + 1, ny)):
            weight, row, inner = BINOMIAL[source - j + BRIDGE], values[period, layer, source], line[BRIDGE:]
            for i in range(nx):
                inner[i] += weight * row[i]
        for step, weight in enumerate(BINOMIAL):
            row, shifted = out[period, layer, j], line[step:]
            for i in range(nx):
                row[i] += weight * shifted[i]
    return out


def _shifted(rows: np.ndarray, offset: int) -> np.ndarray:
    return rows[np.clip(np.arange(len(rows)) + offset, 0, len(rows) - 1)]


@kernel
def _add_terms(total: np.ndarray, field: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> None:
    """total[layer, j, i] += Σ weights[term, j] × field[layer, j + offsets[term, 0], i + offsets[term, 1]]."""
    layers, ny, nx = field.shape
    for layer in range(layers):
        for j in range(ny):
            out = total[layer, j]
            for term in range(len(offsets)):
                source, di = j + offsets[term, 0], offsets[term, 1]
                start, stop = max(-di, 0), min(nx - di, nx)
                if source < 0 or source >= ny or start >= stop:
                    out[:] = np.nan
                    break
                weight = weights[term, j]
                inner = out[start:stop]
                neighbours = field[layer, source, start + di : stop + di]
                for i in range(len(inner)):
                    inner[i] += weight * neighbours[i]
                for i in range(start):
                    out[i] = np.nan
                for i in range(stop, nx):
                    out[i] = np.nan
