"""Compute each day's background, the enhancement above it, and the flux of that enhancement.

    Ω = X p ÷ (g M)       the column in mol m-2, from the mixing ratio X and the dry surface pressure p
    Ω_b = c0 + c1 p       the background, fitted to each day
    F = (Ω − Ω_b) u       the flux in mol m-1 s-1, for the wind u

By default the line follows the 25th percentile of Ω ÷ p in each of up to ten pressure bins of at least 15 cells.
Roberts et al. (2023) fit it through every cell, which is `--background all`. Where pressure varies by under 50 Pa, the
background is a single mixing ratio. For a gas given as a column, it is a single column.

Noise puts a low percentile below the true background. That hardly affects a divergence, but a chemical loss term would
turn it into emission everywhere. So for a gas with a lifetime, the background is raised by the difference between the
25th and the 8.9th percentiles, which for normal noise gives the mean. For NO2, the enhancement is also multiplied by
the air-mass correction.

A map over 20° on a side is fitted in windows w, which are 12° wide and centred on every multiple of 6°. They are fixed
to the globe, so the result does not depend on chunking. For maps of 20° to 30°, the windows narrow gradually from a
single one, so that a budget does not jump as its region grows. The windows are blended with cos² weights φ.

The blended background slopes wherever a source is wider than a window, and ∇·F alone would lose that source. So dpipe
blends the windows' emissions instead:

    Σ φ_w ∇·F_w = ∇·F + u·∇Ω_b          with F from the blended background

The last term is called `blending`. The flux that users get is F alone, so its divergence lacks that term.
"""

import numpy as np

from dpipe.analysis.cells import Cells, Terms, where
from dpipe.analysis.days import BLENDING, DayFit, Days, RecordFit, Samples, WindowDays, once
from dpipe.analysis.methods.lifetime import fit_lifetime, wind_moments
from dpipe.analysis.nox import AMF_FACTOR, MIN_KERNEL
from dpipe.analysis.options import QUANTILES, AnalysisOptions
from dpipe.grid import Grid
from dpipe.kernels.fits import MIN_CELLS, background_lines
from dpipe.kernels.gather import order_by, order_within
from dpipe.kernels.physics import moles_per_area
from dpipe.kernels.stencils import Operator, net_outflow

FLUX_TERMS = ("east", "north", "enhancement", "loss", BLENDING)
# The rate of loss in s-1 with its relative error, and the air-mass correction. Each says whether the data gave it.
FACTOR_TERMS = ("decay", "lifetime_error", "is_fitted", "amf_factor", "has_kernel")


def background_line(windows: WindowDays) -> Terms:
    """The `offset` c0 and the `slope` c1, through a low quantile of each bin of pressure, or through every cell.

    A gas that is given as a column gets a constant pressure, and so a constant background.
    """
    cells = windows.cells
    by_day, starts = order_by(cells["day"], 0, len(windows.band_days.days))  # a day at a time stays in the cache
    needed = cells.keys() & {"day", "row", "col", "value", "dry_pressure"}
    cells = {name: cells[name].take(by_day) if len(by_day) else cells[name] for name in needed}
    ratios = moles_per_area(cells["value"], 1) if "dry_pressure" in cells else cells["value"].astype(np.float64)
    pressure = cells.get("dry_pressure", np.ones(len(ratios))).astype(np.float32, copy=False)
    members = windows.members(cells, order_within(pressure, starts))
    offset, slope = background_lines(ratios, pressure, *members, windows.domain.options.quantiles).T
    return {"offset": offset, "slope": slope}


BACKGROUND = DayFit(background_line)


def enough_cells(windows: WindowDays) -> Terms:
    """Zero where a day has enough cells for a background, and otherwise NaN. This is much cheaper than fitting one."""
    _, starts = windows.members(windows.cells, np.arange(len(windows.cells["day"])))
    return {"enough": np.where(np.diff(starts) >= MIN_CELLS, 0.0, np.nan)}


ENOUGH_CELLS = DayFit(enough_cells)


@once
def _background(days: Days) -> tuple[np.ndarray, np.ndarray | None]:
    """Ω_b of each observed cell in mol m-2, and where windows overlap, u·∇Ω_b in mol m-2 s-1."""
    cells = days.observed
    line, eastward, northward = days.sloping(BACKGROUND, cells, 2)

    def column(terms: Terms) -> np.ndarray:
        return terms["offset"] + terms["slope"] * cells.get("dry_pressure", 1)

    return column(line), cells["u"] * column(eastward) + cells["v"] * column(northward) if eastward else None


@once
def enhancement(days: Days) -> np.ndarray:
    """Ω − Ω_b of each observed cell, in mol m-2. NaN on a day with too few cells to fit a background."""
    value, pressure = days.observed["value"], days.observed.get("dry_pressure")
    column = value.astype(np.float64) if pressure is None else moles_per_area(value, pressure)
    return column - _background(days)[0] if days.options.background in QUANTILES else column


def air_mass_factor(cells: Cells, options: AnalysisOptions) -> np.ndarray:
    """For NO2, the stated correction, or else 1 ÷ the cell's kernel, or else the published mean. 1 for other gases."""
    if options.amf_factor or not options.is_nox:
        return np.full(len(cells["day"]), options.amf_factor or 1.0)
    kernel = _averaging_kernel(cells)
    return np.where(kernel > 0, 1 / np.maximum(kernel, MIN_KERNEL), AMF_FACTOR.value)


def _averaging_kernel(cells: Cells) -> np.ndarray:
    return cells.get("averaging_kernel", np.full(len(cells["day"]), np.nan)).astype(float)


@once
def usable_cells(days: Days) -> Cells:
    """The observed cells that can have a background, and that have enough wind. Every method uses the same."""
    return where(days.observed, _is_usable(days))


@once
def _is_usable(days: Days) -> np.ndarray:
    cells = days.observed
    usable = np.isfinite(cells["u"] + cells["v"] + cells.get("dry_pressure", 0))
    if days.options.background in QUANTILES:
        is_fitted = BACKGROUND in days.band_days.fits  # in which case the cells need not be counted again
        usable &= np.isfinite(enhancement(days) if is_fitted else days.fitted(ENOUGH_CELLS, cells)["enough"])
    if days.options.min_wind:
        usable &= np.hypot(cells["u"], cells["v"]) >= days.options.min_wind
    return usable


@once
def _with_enhancement(days: Days) -> Cells:
    """The usable cells with their `enhancement`, after any air-mass correction."""
    above, cells = enhancement(days)[_is_usable(days)], usable_cells(days)
    return cells | {"enhancement": above * air_mass_factor(cells, days.options) if days.options.is_nox else above}


def moments_of_usable_cells(days: Days) -> Samples:
    return wind_moments(_with_enhancement(days))


LIFETIME = RecordFit(moments_of_usable_cells, fit_lifetime)


@once
def _lifetime(days: Days) -> Terms:
    """The terms of LIFETIME at each usable cell, or nothing if it is not fitted."""
    return days.fitted(LIFETIME, usable_cells(days)) if days.options.fits_lifetime else {}


def with_loss(days: Days, terms: Terms) -> Terms:
    """Some terms at the usable cells, with their `enhancement` ÷ τ as the `loss` if the gas has a lifetime τ."""
    if not days.options.has_loss:
        return terms
    return terms | {"loss": terms["enhancement"] * _lifetime(days).get("decay", days.options.decay)}


def factors_at(cells: Cells, fitted: Terms, options: AnalysisOptions) -> Terms:
    """The FACTOR_TERMS at some cells of NO2, given the terms of LIFETIME there if it was `fitted`."""
    stated = {"decay": options.decay, "lifetime_error": options.lifetime_error, "is_fitted": 0}
    terms = (fitted or stated) | {
        "amf_factor": air_mass_factor(cells, options),
        "has_kernel": _averaging_kernel(cells) > 0,
    }
    return {name: np.broadcast_to(terms[name], len(cells["day"])) for name in FACTOR_TERMS}


def nox_factors(days: Days) -> Samples:
    """The factors that were applied at each usable cell, from which a result's own are averaged."""
    return Samples(cells := usable_cells(days), factors_at(cells, _lifetime(days), days.options))


def flux(days: Days) -> Samples:
    """F's parts `east` and `north` in mol m-1 s-1, the `enhancement` in mol m-2, and any `loss` and `blending`."""
    cells = _with_enhancement(days)
    above = cells["enhancement"]
    terms = {"east": above * cells["u"], "north": above * cells["v"], "enhancement": above}
    if days.windows.overlap:
        rise = _background(days)[1] if days.options.background in QUANTILES else None
        terms[BLENDING] = np.zeros(len(above)) if rise is None else rise[_is_usable(days)]
        terms[BLENDING] *= air_mass_factor(cells, days.options)
    return Samples(cells, with_loss(days, terms))


def flux_divergence(options: AnalysisOptions, grid: Grid) -> Operator:
    """The emission that balances a flux in a steady state, in mol m-2 s-1 (Beirle et al. 2019).

        E = [∂F_east/∂λ + ∂(F_north cos φ)/∂φ] ÷ (R cos φ) − K ∇²(Ω − Ω_b) + (Ω − Ω_b) ÷ τ

    The diffusivity K is zero unless it is asked for. So is the loss 1 ÷ τ, for any gas but NO2.
    """
    return net_outflow(options.stencil, grid.dx, grid.dy, options.diffusion, has_loss=options.has_loss)


def wind_and_surface(days: Days) -> Samples:
    """Wind, altitude and albedo, against which a map is checked, and the pressure that turns a column into ppb."""
    cells = usable_cells(days)
    absent = np.full(len(cells["day"]), np.nan)
    terms = {name: cells.get(name, absent) for name in ("u", "v", "altitude", "albedo", "dry_pressure")}
    return Samples(cells, terms | {"speed": np.sqrt(cells["u"] ** 2 + cells["v"] ** 2)})


def altitude_and_albedo(cells: Cells) -> list[np.ndarray]:
    """Altitude in m and albedo, with zero where they are not known."""
    return [np.nan_to_num(cells.get(name, np.zeros(len(cells["day"])))) for name in ("altitude", "albedo")]
