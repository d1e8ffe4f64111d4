"""`robust`: the divergence of a weighted mean flux, over a background that is fitted to the whole period.

For a cell in the 1° square s on day d, with the mixing ratio X, the wind u and the averaging kernel A:

    X = L_d + M_s + a × altitude + b × albedo       fitted to the period by least squares
    ΔΩ = (X − L_d − M_clean − a × altitude − b × albedo) × p ÷ (g M A)
    F = r (ΔΩ u − U_d)                              U_d is the part of a day's flux that is the same everywhere
    E = ∇·[ B∗Σ w F ÷ B∗Σ w + ⟨F − B∗F⟩ ]           Σ and ⟨⟩ are over days, and B∗ smooths across holes
    w = S_d W_d q ÷ (1 + 15 Σ_s q)                  q is the cell's precision

M_clean is a low quantile of the squares' means, and r is the wind's speed before the overpass ÷ that at it. S_d evens
out the seasons, and W_d the wind. The order of mean and divergence is E2's (Roberts et al. 2023). The rest is dpipe's.
The last term gives back what B∗ takes, so a cell that was seen keeps its own value, and only holes are bridged.
A cell that was observed less often than its neighbours gets only that share of its detail.
Where windows overlap, their emissions are blended, as `background.py` explains.

The 5 in q and the 15 in w were fitted to the noise of one real year over Colorado. The other constants were chosen on
that year, and on simulations with other seeds than those that the validation reports.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from dpipe.analysis.cells import Cells, Terms
from dpipe.analysis.days import BLENDING, Days, PeriodFit, Samples, SquareSums, WindowFit, once
from dpipe.analysis.methods.background import (
    FLUX_TERMS,
    air_mass_factor,
    flux_divergence,
    usable_cells,
    with_loss,
)
from dpipe.analysis.methods.method import Correction, Method
from dpipe.analysis.options import QUANTILES, AnalysisOptions
from dpipe.analysis.periods import BLOCKS
from dpipe.instrument import VARIANCE_OF_CELL, VARIANCE_OF_SQUARE
from dpipe.kernels.fits import surface_slopes
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import BRIDGE, same_day_detail

SCALE_HEIGHT, SEA_LEVEL = 8400.0, 101_325.0  # m, Pa
RIDGE = 0.01  # of a square's mean weight. It ties squares that no day links, and shrinks the rest by 1%.
MAX_SEASON_WEIGHT = 4  # times its share of the data: a few days cannot stand for a whole season
HALF_BALANCE_DAYS, SMALL_WINDOW = 70, 35  # the days and squares with which half of the mean wind is taken out
MAX_TILT = np.array([0.4, 0.7])  # standard deviations of u and of v. A tilt of t multiplies the variance by exp(t²).
# The most that r or 1 ÷ r may be. A wind near the ground can imply more, since night cuts it off from the air above.
MAX_DAILY_CYCLE = 1.5
MIN_WIND_VARIANCE = 0.01  # m² s-2, added to the wind's variance so that a steady wind can be inverted
SLOPING_TERMS = ("level", "per_metre", "per_albedo", "uniform_east", "uniform_north")  # whose slopes `blending` needs
PRODUCTS = {
    "altitude²": ("altitude", "altitude"),
    "albedo²": ("albedo", "albedo"),
    "altitude×albedo": ("altitude", "albedo"),
    "altitude×value": ("altitude", "value"),
    "albedo×value": ("albedo", "value"),
}


class _Daily(NamedTuple):
    """What the daily quantities share, at each cell."""

    cells: Cells
    flux: Terms  # F's parts `east` and `north` in mol m-1 s-1, and ΔΩ as the `enhancement` in mol m-2
    fit: Terms  # the period's
    precision: np.ndarray  # q, or zero if the cell cannot be used
    weights: np.ndarray  # w, or NaN likewise
    blending: np.ndarray | None


@once
def _daily(days: Days) -> _Daily:
    options = days.options
    # The weights leave out the cells that cannot be used, so only `with_loss` needs the others selected first.
    cells = usable_cells(days) if options.has_loss else days.observed
    fit, eastward, northward = days.sloping(PERIOD, cells, len(SLOPING_TERMS))
    (altitude, albedo), moles = _surface(cells), _moles_per_unit(cells, options)

    def background(terms: Terms) -> np.ndarray:
        return terms["level"] + terms["per_metre"] * altitude + terms["per_albedo"] * albedo

    enhancement = moles * (cells["value"] - background(fit))
    east = fit["speed_ratio"] * (enhancement * cells["u"] - fit["uniform_east"])
    north = fit["speed_ratio"] * (enhancement * cells["v"] - fit["uniform_north"])

    precision = _precision(cells, options)
    of_square = days.square_totals(cells, precision, partial(_precision, options=options))
    precision[np.isnan(east)] = 0
    weights = fit["day_weight"] * precision / (1 + VARIANCE_OF_SQUARE * of_square)
    weights[precision == 0] = np.nan

    blending = None
    if days.windows.overlap:  # Blending the fits takes the background's rise along the wind, and ∇·U, out of ∇·F ÷ r.
        rise = cells["u"] * background(eastward) + cells["v"] * background(northward)
        blending = fit["speed_ratio"] * (rise * moles + eastward["uniform_east"] + northward["uniform_north"])
    return _Daily(cells, {"east": east, "north": north, "enhancement": enhancement}, fit, precision, weights, blending)


def weighted_flux(days: Days) -> Samples:
    """F and ΔΩ, with their weights w."""
    own = _daily(days)
    terms = with_loss(days, own.flux) | ({} if own.blending is None else {BLENDING: own.blending})
    return Samples(own.cells, terms, own.weights)


def weighted_wind(days: Days) -> Samples:
    """The wind and the corrections that went into F, with the same weights."""
    cells, _, fit, _, weights, _ = _daily(days)
    terms = {"u": cells["u"], "v": cells["v"], "daily_cycle": fit["speed_ratio"]}
    terms["kernel_factor"] = 1 / _kernel(cells, days.options)
    terms["has_averaging_kernel"] = np.isfinite(cells.get("averaging_kernel", np.full(len(weights), np.nan)))
    terms["has_earlier_speed"] = np.isfinite(np.add(*_speeds(cells)))
    return Samples(cells, terms, weights)


def flux_detail(days: Days) -> Samples:
    """F − B∗F and the same of ΔΩ, from each cell's neighbours on its own day. They share that day's wide patterns."""
    cells, flux, fit, precision, _, _ = _daily(days)
    values = np.array(list(flux.values()))
    detail, precision = same_day_detail(cells["day"], cells["row"], cells["col"], precision, values)
    terms = with_loss(days, dict(zip(flux, detail)))
    if not days.options.diffusion:
        del terms["enhancement"]
    return Samples(cells, terms, fit["day_weight"] * precision)


def summed_in_squares(cells: Cells, options: AnalysisOptions) -> Samples:
    """What the period's fit needs of each cell, weighted by its precision."""
    altitude, albedo = _surface(cells)
    terms = {"value": cells["value"].astype(float), "altitude": altitude, "albedo": albedo}
    terms |= {name: terms[one] * terms[other] for name, (one, other) in PRODUCTS.items()}
    speeds = _speeds(cells)
    has_both = np.isfinite(np.add(*speeds))
    terms |= {name: np.where(has_both, speed, 0) for name, speed in zip(("speed", "earlier_speed"), speeds)}
    terms |= {"u": cells["u"], "v": cells["v"], "moles_per_unit": _moles_per_unit(cells, options)}
    return Samples(cells, terms, _precision(cells, options))


def _speeds(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The speeds at the overpass and before it, in m s-1. Their ratio r holds also if a user has changed u and v."""
    at_overpass = cells["overpass_speed"] if "overpass_speed" in cells else _speed(cells)
    return at_overpass, cells.get("earlier_speed", np.full(len(at_overpass), np.nan))


def fit_period(window: SquareSums, options: AnalysisOptions) -> WindowFit:
    """Each day's `level` L_d + M_clean, its U_d and its weight S_d W_d, and the period's a, b and r."""
    sums = window.sums
    per_weight = 1 / np.where(sums["weight"] > 0, sums["weight"], 1)
    mean = {name: sums[name] * per_weight for name in ("value", "altitude", "albedo", "u", "v", "moles_per_unit")}
    damping = 1 / (1 + VARIANCE_OF_SQUARE * sums["weight"])
    precision = sums["weight"] * damping

    terms = {"level": np.zeros(len(precision)), "per_metre": np.zeros(1), "per_albedo": np.zeros(1)}
    value = mean["value"]
    if options.background in QUANTILES:
        terms |= _slopes_within_squares(sums, mean)
        value = value - terms["per_metre"] * mean["altitude"] - terms["per_albedo"] * mean["albedo"]
        fit = TwoWayFit(precision)
        level, of_square = fit.solve(value)
        terms["level"] = level + _clean_level(of_square, fit.of_square, options)

    of_day = precision.sum(axis=1)
    wind = np.column_stack([np.vecdot(precision, mean[name]) / of_day for name in "uv"])
    day_weight = equal_seasons(of_day, window.season, window.season_lengths)
    day_weight *= balanced_wind(of_day * day_weight, wind, squares=precision.shape[1])
    speed, earlier_speed = (day_weight @ np.vecdot(damping, sums[name]) for name in ("speed", "earlier_speed"))
    speed_ratio = np.clip(earlier_speed / speed, 1 / MAX_DAILY_CYCLE, MAX_DAILY_CYCLE) if speed else np.ones(1)
    terms |= {"day_weight": day_weight, "speed_ratio": speed_ratio}

    # The part of a day's flux that is the same everywhere has no divergence, but gaps would give it one.
    fit = TwoWayFit(precision * day_weight[:, None])
    feedback, enhancement = {}, mean["moles_per_unit"] * (value - terms["level"][:, None])
    for direction, name in (("east", "u"), ("north", "v")):
        flux = enhancement * mean[name]
        uniform, of_square = fit.solve(flux)
        terms[f"uniform_{direction}"] = uniform - np.average(uniform, weights=of_day * day_weight)
        residuals = flux - uniform[:, None] - of_square
        feedback[direction] = terms["speed_ratio"] * fit.feedback(residuals, window.block, BLOCKS)
    return WindowFit(terms, feedback)


PERIOD = PeriodFit(summed_in_squares, fit_period, terms=(*SLOPING_TERMS, "day_weight", "speed_ratio"))


class TwoWayFit:
    """Weighted least squares for value(day, square) = level(day) + mean(square). A weight of zero is a gap.

    A level fitted to one day alone takes up the plume whenever only the basin is clear. This one does not, because
    each square is compared with itself on other days.
    """

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self.of_square = weights.sum(axis=0)
        self._shares = weights / weights.sum(axis=1, keepdims=True)
        self._links = weights.T @ self._shares
        normal = np.diag(self.of_square + RIDGE * self.of_square.mean()) - self._links
        self._factor = cho_factor(normal, check_finite=False)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each day's level and each square's mean, of which only the sum is determined."""
        daily = np.vecdot(self._shares, values)
        departures = np.einsum("ds,ds->s", self.weights, values - daily[:, None])
        means = cho_solve(self._factor, departures, check_finite=False)
        return daily - self._shares @ means, means

    def feedback(self, residuals: np.ndarray, block: np.ndarray, blocks: int) -> np.ndarray:
        """(block, square): how a square's mean moves with the other days' levels, when a block of days is left out.

        A jackknife that holds the levels fixed misses this, and gives too small an error.
        """
        in_block = np.arange(blocks)[:, None] == block
        count = in_block.any(axis=1).sum()
        pull = cho_solve(self._factor, (in_block @ (self.weights * residuals)).T, check_finite=False)
        return -(self._links @ pull).T / self.of_square * count / max(count - 1, 1)


def equal_seasons(precision: np.ndarray, season: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """S_d = a season's share of the period's days ÷ its share of the precision, up to MAX_SEASON_WEIGHT.

    precision, season : (day) each day's weight, and the number of its season.
    lengths : (season) days.
    """
    held = np.bincount(season, precision, len(lengths))
    wanted = lengths / lengths[held > 0].sum() * held.sum()
    return np.minimum(wanted[season] / held[season], MAX_SEASON_WEIGHT)


def balanced_wind(precision: np.ndarray, wind: np.ndarray, squares: int) -> np.ndarray:
    """W_d = exp(−θ·wind), a factor for each day's `precision` that brings the mean of `wind` (day, 2) toward zero.

    θ = C⁻¹ × the part of the mean wind that is taken out, for the wind's covariance C, in m s-1.

    A pattern b that stays with the ground adds (mean wind)·∇b to a divergence, so with no mean wind it cancels. The
    price is noise, so the tilt is cut short where days are few, or where the wind seldom turns. The harm of the
    background's slope with latitude grows with the area, so more `squares` have more of their northward wind taken
    out. The westerly also carries what a wide source exports, so less of that is.
    """
    shares = precision / precision.sum()
    mean = shares @ wind
    anomaly = wind - mean
    inverse = np.linalg.inv((shares * anomaly.T) @ anomaly + MIN_WIND_VARIANCE * np.eye(2))
    days, most = 1 / (shares @ shares), MAX_TILT / np.sqrt(np.diag(inverse))
    half_days = HALF_BALANCE_DAYS * np.array([1, min(SMALL_WINDOW / squares, 1)])
    taken_out = np.clip(mean * days / (days + half_days), -most, most)
    factors = np.exp(np.minimum(-anomaly @ inverse @ taken_out, 2))  # so that one freak day cannot outweigh the rest
    return factors / (shares @ factors)


def _slopes_within_squares(sums: Terms, mean: Terms) -> Terms:
    """a and b, from the differences within each square and day, over which a plume changes little."""
    products = {name: (sums[name] - sums[one] * mean[other]).sum() for name, (one, other) in PRODUCTS.items()}
    return surface_slopes(products | {"count": sums["count"].sum(), "weight": sums["weight"].sum()})


def _clean_level(means: np.ndarray, weights: np.ndarray, options: AnalysisOptions) -> float:
    """M_clean: a weighted quantile of the squares' means, or else the mean of them all."""
    if options.quantiles is None:
        return float(np.average(means, weights=weights))
    order = np.argsort(means)
    below = np.cumsum(weights[order]) - weights[order] / 2
    low, lower = np.interp(np.multiply(options.quantiles, weights.sum()), below, means[order])
    return float(low + (low - lower))


def _precision(cells: Cells, options: AnalysisOptions) -> np.ndarray:
    """q = 1 ÷ (1 ÷ fill + 5): a cell's inverse variance, which grows as its pixels fill it, up to what they share.

    It is zero for a cell whose wind is missing or too light.
    """
    fill = _filled(cells, "weight", 1)
    has_wind = _speed(cells) >= options.min_wind if options.min_wind else np.isfinite(cells["u"] + cells["v"])
    return fill / (1 + VARIANCE_OF_CELL * fill) * has_wind


def _speed(cells: Cells) -> np.ndarray:
    return np.sqrt(np.square(cells["u"], dtype=float) + np.square(cells["v"], dtype=float))  # hypot is slow


def _surface(cells: Cells) -> list[np.ndarray]:
    """Altitude, from pressure where it is lacking, and albedo."""
    altitude = _filled(cells, "altitude", 0)
    if "dry_pressure" in cells:
        lacking = np.flatnonzero(np.isnan(cells["altitude"])) if "altitude" in cells else slice(None)
        altitude[lacking] = SCALE_HEIGHT * np.log(SEA_LEVEL / cells["dry_pressure"][lacking].astype(float))
    return [altitude, _filled(cells, "albedo", 0)]


def _filled(cells: Cells, name: str, default: float) -> np.ndarray:
    """A copy of an optional column in float64, with a default wherever it has no value."""
    if name not in cells:
        return np.full(len(cells["day"]), float(default))
    column = cells[name].astype(float)
    column[~np.isfinite(cells[name])] = default
    return column


def _moles_per_unit(cells: Cells, options: AnalysisOptions) -> np.ndarray:
    """p ÷ (g M A): the mol m-2 near the ground, for each unit by which the retrieved value rises."""
    factor = air_mass_factor(cells, options)
    moles = moles_per_area(factor, cells["dry_pressure"]) if "dry_pressure" in cells else factor
    return moles / _kernel(cells, options)


def _kernel(cells: Cells, options: AnalysisOptions) -> np.ndarray:
    """A, or 1 where it is not known. NO2's is in the air-mass correction, which every method makes."""
    kernel = cells.get("averaging_kernel", np.ones(len(cells["day"])))
    return np.where((kernel > 0) & (not options.is_nox), kernel, 1)


ROBUST = Method(
    name="robust",
    means=dict.fromkeys(FLUX_TERMS, weighted_flux),
    operator=flux_divergence,
    fits=(PERIOD,),
    halo=BRIDGE,
    reads=("altitude", "albedo", "weight", "averaging_kernel", "earlier_speed", "overpass_speed"),
    wind=weighted_wind,
    corrections=(Correction("earlier_speed", "daily_cycle"), Correction("averaging_kernel", "kernel_factor")),
    detail=flux_detail,
    explanation="Averages the flow of gas over the period, with weights that compensate for uneven sampling by cloud, "
    "season and wind, and then finds where more leaves than enters. In simulations it was the most accurate method for "
    "a basin. It underestimates a wider source.",
    colour="#7b3294",
)
