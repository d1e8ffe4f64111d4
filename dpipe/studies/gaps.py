"""Repeat the paper's Figs. 6 to 8: the effect on E1 and E2 of missing pixels, either random or clustered like cloud."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from dpipe import engine
from dpipe.analysis.methods import METHODS
from dpipe.api.plumes import scene_emission
from dpipe.kernels.stencils import FOURTH_ORDER, net_outflow
from dpipe.plumes.scenes import disc_area
from dpipe.simulate.plume import Plume
from dpipe.studies import SEED, Study, panels, show_column, show_emission

PLUME = Plume()
RADIUS, PIXEL_SIZE, DAYS = 500.0, 20.0, 30
FRACTIONS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
CLOUD_SIZE = 4  # cells: the standard deviation of the smoothing that clusters a mask
VARIED_PLUMES = 120  # from which each trial draws its days


def run(study: Study, trials: int = 200) -> pd.DataFrame:
    """Write the figures and `gaps.csv`. Returns its rows for no mask and for half masked."""
    cases = itertools.product(("static", "varying"), ("random", "clustered"), FRACTIONS)
    tasks = [engine.task(ensemble, plumes=p, masking=m, fraction=f, trials=trials) for p, m, f in cases]
    table = pd.concat(engine.compute("Masking plumes", tasks), ignore_index=True)
    study.table("gaps", table)
    study.figure("gaps_fig6", _one_scene())
    study.figure("gaps_fig7", _time_means("static", "random", 0.3))
    study.figure("gaps_fig7_varying", _time_means("varying", "random", 0.3))
    study.figure("gaps_fig7_clustered", _time_means("static", "clustered", 0.5))
    study.figure("gaps_fig8", _curves(table))
    study.figure("gaps_noise", _noisy_scene())
    return table[table.masked_fraction.isin((0.0, 0.5))]


def ensemble(plumes: str, masking: str, fraction: float, trials: int) -> pd.DataFrame:
    """The shares of the true rate that E1 and E2 recover. `scaled` is divided by the share of the disc estimated."""
    random = np.random.default_rng([SEED, round(100 * fraction), *f"{plumes} {masking}".encode()])
    inside = disc_area(PLUME.scene(), (0, 0), RADIUS)
    rows = []
    for _ in range(trials):
        truth, fields = emission_fields(plumes, masking, fraction, random)
        for method, field in fields.items():
            recovered, coverage = np.nansum(field * inside) / truth, inside[~np.isnan(field)].sum() / inside.sum()
            rows.append((method, recovered, coverage, recovered / coverage if coverage else np.nan))
    by_method = pd.DataFrame(rows, columns=["method", "recovered", "coverage", "scaled"]).groupby("method")
    table = by_method.agg(
        recovered_mean=("recovered", "mean"),
        recovered_sd=("recovered", "std"),
        coverage_mean=("coverage", "mean"),
        scaled_mean=("scaled", "mean"),
        scaled_sd=("scaled", "std"),
    )
    case = {"plumes": plumes, "masking": masking, "masked_fraction": fraction}
    return pd.DataFrame(case | row for row in table.reset_index().to_dict("records"))


def emission_fields(
    plumes: str, masking: str, fraction: float, random: np.random.Generator
) -> tuple[float, dict[str, np.ndarray]]:
    """The true mean rate of thirty days, and the fields that E1 and E2 make of them."""
    rates, fluxes = _library(plumes)
    days = random.integers(len(rates), size=DAYS)
    flux = np.where(mask((DAYS, *fluxes.shape[2:]), masking, fraction, random), np.nan, fluxes[:, days])
    divergence = net_outflow(FOURTH_ORDER, np.full(flux.shape[2], PIXEL_SIZE), PIXEL_SIZE)
    east, north = flux
    e1, e2 = _time_mean(divergence(east=east, north=north)), divergence(east=_time_mean(east), north=_time_mean(north))
    return rates[days].mean(), {"e1": e1, "e2": e2}


def mask(shape: tuple[int, ...], masking: str, fraction: float, random: np.random.Generator) -> np.ndarray:
    """True where a pixel is missing. Each day loses the same share."""
    noise = random.standard_normal(shape, np.float32)
    if masking == "clustered":
        noise = gaussian_filter(noise, CLOUD_SIZE, axes=(-2, -1), mode="wrap", truncate=3)
    return noise < np.quantile(noise, fraction, axis=(-2, -1), keepdims=True)


@cache
def _library(plumes: str) -> tuple[np.ndarray, np.ndarray]:
    """Rates, and fluxes as (direction, plume, y, x)."""
    draws = np.random.default_rng(SEED).uniform((5, 3, 30, 0), (15, 8, 90, 360), (VARIED_PLUMES, 4))
    varied = [replace(PLUME, rate=q, speed=w, diffusivity=k, angle=a) for q, w, k, a in draws]
    library = [PLUME] if plumes == "static" else varied
    fluxes = [np.multiply.outer(plume.wind, plume.scene().values) for plume in library]
    return np.array([plume.rate for plume in library]), np.stack(fluxes, axis=1)


def _time_mean(days: np.ndarray) -> np.ndarray:
    seen = (~np.isnan(days)).sum(axis=0)
    return np.nansum(days, axis=0) / np.where(seen, seen, np.nan)


def _one_scene() -> Figure:
    """Fig. 6: one plume with a tenth of its pixels masked."""
    column = PLUME.scene()
    masked = column.where(~mask(column.shape, "random", 0.1, np.random.default_rng(SEED)))
    whole, result = (scene_emission(scene, PLUME.wind, radius=RADIUS) for scene in (column, masked))
    figure, axes = panels(
        3, "A few missing pixels remove many estimates, and scaling by coverage does not correct this"
    )
    show_column(axes[0], masked, "a   Q = 10 kg s⁻¹, 10% masked\n", most=float(column.max()) / 2)
    show_emission(axes[1], whole.field, f"b   Unmasked: {whole.total:.2f} kg s⁻¹\n", RADIUS)
    scaled = f"÷ {result.coverage:.0%} coverage: {result.total / result.coverage:.2f} kg s⁻¹"
    show_emission(axes[2], result.field, f"c   Masked: {result.total:.2f} kg s⁻¹\n{scaled}", RADIUS)
    return figure


def _time_means(plumes: str, masking: str, fraction: float) -> Figure:
    """Fig. 7: E1's and E2's maps of thirty masked days."""
    random = np.random.default_rng(SEED)
    column = PLUME.scene()
    truth, fields = emission_fields(plumes, masking, fraction, random)
    figure, axes = panels(3, f"{DAYS} {plumes} plumes of {truth:.1f} kg s⁻¹, {fraction:.0%} masked, {masking}")
    masked = column.where(~mask(column.shape, masking, fraction, random))
    title = "a   One day" if plumes == "static" else "a   A mid-range plume, masked"
    show_column(axes[0], masked, title, most=float(column.max()) / 2)
    for panel, letter, (method, field) in zip(axes[1:], "bc", fields.items()):
        title = f"{letter}   {method.upper()}: {np.nansum(field * disc_area(column, (0, 0), RADIUS)):.2f} kg s⁻¹"
        show_emission(panel, xr.DataArray(field, column.coords), title, RADIUS)
    return figure


def _noisy_scene() -> Figure:
    column = PLUME.scene()
    noise = 0.1 * float(column.sel(x=300, y=300))
    noisy = column + np.random.default_rng(SEED).normal(0, noise, column.shape)
    result = scene_emission(noisy, PLUME.wind, radius=RADIUS)
    figure, axes = panels(2, "Noise hides the pattern, but mostly cancels in the total")
    show_column(axes[0], noisy, f"a   Q = 10 kg s⁻¹, noise {1000 * noise:.1f} g m⁻²", most=float(column.max()) / 2)
    show_emission(axes[1], result.field, f"b   Total: {result.total:.2f} kg s⁻¹", RADIUS)
    return figure


def _curves(table: pd.DataFrame) -> Figure:
    """Fig. 8: the rate that is recovered, against the share that is masked."""
    figure = Figure(figsize=(9, 6.8), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for axes, ((masking, plumes), case) in zip(grid.flat, table.groupby(["masking", "plumes"], sort=False)):
        for method, rows in case.groupby("method"):
            x, mean, sd = (100 * rows[name] for name in ("masked_fraction", "recovered_mean", "recovered_sd"))
            colour, line = METHODS[str(method)].colour, "o-" if method == "e2" else "s--"
            axes.plot(x, mean, line, color=colour, markersize=4, label=f"{str(method).upper()}, mean ± 1 s.d.")
            axes.fill_between(x, mean - sd, mean + sd, color=colour, alpha=0.18, linewidth=0)
        axes.axhline(100, color="0.3", linewidth=0.8)
        axes.set_title(f"{plumes.capitalize()} plumes, {masking} masking")  # type: ignore[attr-defined]
        axes.set(xlabel="Pixels masked each day (%)", ylabel="Rate recovered (%)")
        axes.label_outer()
    grid[0, 0].legend(frameon=False, loc="lower left")
    figure.suptitle(f"Means of {DAYS} days (simulated)")
    return figure
