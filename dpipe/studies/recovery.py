"""Add a known emission to a user's own cube, and measure how much of it each method recovers.

The cube keeps its values, gaps, noise and retrieval patterns. Its wind is replaced by simulated weather with the same
mean, covariance and persistence, so the real plumes no longer follow each day's wind. The mean wind still carries their
mean, so part of a strong source remains when nothing is added. It is taken out of the bias and the detection limit.
With `--weather simulator`, the wind has a mean of 2.5 m s-1 and a standard deviation of 3.5 m s-1 instead.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.figure import Figure

from dpipe import engine
from dpipe.analysis.methods import METHODS
from dpipe.analysis.nox import AMF_FACTOR
from dpipe.analysis.observations import EXTRAS, Observations
from dpipe.analysis.options import AnalysisOptions
from dpipe.errors import InputError, choose
from dpipe.grid import METRES_PER_DEGREE, Grid, cf_coordinates
from dpipe.kernels.physics import MOLAR_MASS, moles_per_area
from dpipe.regions.region import Region, parse_region
from dpipe.results.budgets import FACTORS
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.stages import compute_tables
from dpipe.simulate.scene import HALF_WIDTH, placed
from dpipe.simulate.weather import Weather
from dpipe.studies import REPORTED_SEEDS, Study, holds, likeness, one_trial
from dpipe.workflows.estimate_request import EstimateRequest

MIN_DAYS = 30
MIN_PAIRS = 20  # of days in a row, from which to tell how long a wind lasts
WIDEST_DOMAIN = 30.0  # degrees, beyond which one weather system is no likeness
INERT_NO2 = {"lifetime": 1e9, "nox_ratio": 1}  # The added gas does not decay, whatever the cube holds.
DETECTED = 0.9  # the share of weathers in which an emission at the detection limit has an interval above zero


@dataclass(frozen=True)
class Experiment:
    """A cube's observations round a region, and the emission and the kind of weather that are added to them."""

    observations: Observations  # the region and its margin
    region: Region
    wind: dict[str, Any]  # the `Weather`'s statistics
    emission: float  # Tg yr-1

    @property
    def centre(self) -> tuple[float, float]:
        west, south, east, north = self.observations.grid.box
        return (west + east) / 2, (south + north) / 2

    def sources(self, seed: int) -> np.ndarray:
        """Two fields and three points, in the widest circle that the outline holds, and no wider than a scene's."""
        mapped = Region.from_box("", self.observations.grid.box).shape
        line = shapely.maximum_inscribed_circle(self.region.shape.intersection(mapped))
        lon, lat = line.coords[0]
        radius = line.length * METRES_PER_DEGREE * np.cos(np.radians(lat))
        random = np.random.default_rng([seed, *b"sources"])
        return placed("mixed", self.emission, (lon, lat), random, min(radius / HALF_WIDTH, 1))

    def cube(self, seed: int, added: bool) -> xr.Dataset:
        """Lazily: the record with one weather's winds, and with the plume that they would carry if it is `added`."""
        observations = self.observations
        arrays = dict(self.observations.arrays)
        weather = Weather(seed, self.centre, range(observations.days[0], observations.days[-1] + 1), **self.wind)
        simulate = partial(_simulated, weather, self.sources(seed) * (1, 1, added, 1), observations.grid)
        days = da.from_array(observations.days, arrays["value"].chunks[0:1])
        chunks = ((4,), *days.chunks, *((size,) for size in observations.grid.shape))
        plume, *winds = da.map_blocks(simulate, days, new_axis=(0, 2, 3), chunks=chunks, meta=np.empty((0,) * 4))
        # A cell without a wind stays so, and a cube without the earlier speed gets none.
        for name, wind in zip(("u", "v", "earlier_speed"), winds):
            if name in arrays:
                arrays[name] = wind + 0 * arrays[name]
        usual = 1 / AMF_FACTOR.value if observations.gas == "no2" else 1  # the kernel that an estimate assumes
        kernel = arrays.get("averaging_kernel", usual)
        plume = plume / MOLAR_MASS[observations.gas] * da.where(kernel > 0, kernel, usual)
        if "dry_pressure" in arrays:
            arrays["xch4"] = arrays.pop("value") + plume / arrays["dry_pressure"] / moles_per_area(1, 1)
        else:
            arrays["column"] = arrays.pop("value") + plume
        variables = {name: (("time", "lat", "lon"), array) for name, array in arrays.items()}
        coordinates = cf_coordinates(observations.grid, observations.days, observations.days + 1)
        return xr.Dataset(variables, coordinates, {"gas": observations.gas})


def run(
    study: Study, cube: xr.Dataset, region: str, scenes: int = 40, emission: float = 3.0, weather: str = "cube",
    first_seed: int = REPORTED_SEEDS,
) -> pd.DataFrame:  # fmt: skip
    """Run every method under each of `scenes` weathers, write the tables and figures, and return the summary."""
    experiment = prepare(cube, region, emission)
    if choose("weather", weather, ("cube", "simulator")) == "simulator":
        experiment = replace(experiment, wind={})
    tasks = [engine.task(trial, experiment=experiment, seed=first_seed + number) for number in range(scenes)]
    trials = pd.DataFrame([row for rows in engine.compute("Simulating weathers", tasks) for row in rows])
    summary = summarise(trials)
    study.table("recovery_weathers", trials)
    study.table("recovery", summary)
    study.figure("recovery", _figure(trials, experiment))
    likeness.compare(study, experiment.observations)
    return summary.drop(columns=["weathers", "sigma_over_scatter"]).round(2)


def prepare(cube: xr.Dataset, region: str, emission: float) -> Experiment:
    """Check that the cube and the region suit the study, and measure the cube's winds."""
    if not 0 < emission < np.inf:
        raise InputError(f"--emission must be above zero, not {emission}. The study also runs with nothing added.")
    area = parse_region(region)
    observations = Observations.of(cube).around(area, extras=EXTRAS)
    if observations.grid.span > WIDEST_DOMAIN:
        raise InputError(f"The study is for a basin, and {area.name} with its margin is over {WIDEST_DOMAIN:g}° wide.")
    return Experiment(observations, area, wind_statistics(observations), emission)


def wind_statistics(observations: Observations) -> dict[str, Any]:
    """The mean, covariance and persistence of each day's mean wind over the observed cells."""
    seen = da.isfinite(observations.arrays["value"] + observations.arrays["u"] + observations.arrays["v"])
    sums = [da.where(seen, each, 0).sum(axis=(1, 2), dtype=float) for each in (1, *map(observations.arrays.get, "uv"))]
    count, *totals = engine.compute("Reading the winds", sums)
    days = observations.days[count > 0]
    wind = np.array(totals)[:, count > 0] / count[count > 0] * observations.wind_scale(AnalysisOptions()).overpass
    if len(days) < MIN_DAYS:
        raise InputError(f"The study needs {MIN_DAYS} days of data in the region, and the cube has {len(days)}.")
    mean = wind.mean(axis=1)
    uu, uv, _, vv = np.cov(wind).ravel().tolist()
    statistics = {"mean": tuple(mean.tolist()), "covariance": (uu, uv, vv)}
    anomaly = wind - mean[:, None]
    first = np.flatnonzero(np.diff(days) == 1)
    if len(first) < MIN_PAIRS or not uu + vv:
        return statistics
    return statistics | {
        "persistence": float((anomaly[:, first] * anomaly[:, first + 1]).sum() / len(first) / (uu + vv))
    }


def trial(experiment: Experiment, seed: int) -> list[dict[str, Any]]:
    """One weather, with the emission and without."""
    rows = []
    for added in (True, False):
        with one_trial():
            inert: Any = INERT_NO2 if experiment.observations.gas == "no2" else {}
            request = EstimateRequest.of(regions=experiment.region, method=METHODS, **inert)
            results = compute_tables(EstimateGraph(experiment.cube(seed, added), request))
        budget = results.budget.drop(columns=["region", "zone", "period", "sigma_propagated", *FACTORS])
        budget["sigma_sampling"] = results.errors.sigma_sampling
        rows += [{"seed": seed, "truth": experiment.emission * added} | row for row in budget.to_dict("records")]
    return rows


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """Each method's bias, scatter and calibration in Tg yr-1."""
    rows = []
    for (method, truth), own in trials.groupby(["method", "truth"], sort=False):
        scatter, of_method = own.tg_per_year.std(), trials[trials.method == method]
        remaining = of_method.tg_per_year[of_method.truth == 0].mean()  # of the cube's own sources and patterns
        rows.append(
            {
                "method": method,
                "truth": truth,
                "weathers": len(own),
                "mean": own.tg_per_year.mean(),
                "bias": own.tg_per_year.mean() - (truth + remaining if truth else 0),
                "scatter": scatter,
                "sigma_sampling": np.sqrt((own.sigma_sampling**2).mean()),
                "sigma_over_scatter": np.sqrt((own.sigma_sampling**2).mean()) / scatter,
                "interval_coverage": holds(own),
                "detection_limit": detection_limit(of_method.assign(low=of_method.low - max(remaining, 0))),
            }
        )
    return pd.DataFrame(rows).sort_values("truth", ascending=False, kind="stable", ignore_index=True)


def detection_limit(trials: pd.DataFrame) -> float:
    """The least emission whose interval lies above zero in nine weathers of ten. NaN if no emission would do.

    An estimate is close to linear in the emission, so each weather's two runs say where its lower bound passes zero.
    """
    lows = trials.pivot(index="seed", columns="truth", values="low")
    without, added = lows.values.T
    gain = (added - without) / lows.columns[1]
    passes = np.where(gain > 0, np.maximum(-without, 0) / np.where(gain > 0, gain, 1), np.inf)
    limit = np.quantile(passes, DETECTED, method="inverted_cdf")
    return float(limit) if np.isfinite(limit) else np.nan


def _simulated(weather: Weather, sources: np.ndarray, grid: Grid, days: np.ndarray) -> np.ndarray:
    """The plume in kg m-2, u, v and the earlier speed."""
    return np.array([weather.plumes(sources, grid, weather.overpass(days)), *weather.stored_winds(days, grid).values()])


def _figure(trials: pd.DataFrame, experiment: Experiment) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle("A known emission added to the cube, under simulated weather: estimates and their 95% intervals")
    panels = figure.subplots(2, len(METHODS), sharex=True, sharey=True)
    for row, truth in zip(panels, (experiment.emission, 0)):
        row[0].set_ylabel(f"Tg/yr, with {truth:g} added")
        for axes, method in zip(row, METHODS):
            own = trials[(trials.method == method) & (trials.truth == truth)].sort_values("tg_per_year")
            rank = np.arange(len(own)) + 1
            colour = METHODS[method].colour
            axes.vlines(rank, own.low, own.high, color=colour, alpha=0.35)
            axes.plot(rank, own.tg_per_year, ".", color=colour)
            axes.axhline(truth, color="0.3", linewidth=0.8)
            axes.set_title(f"{method}: {own.tg_per_year.mean():.2f} ± {own.tg_per_year.std():.2f}")
    figure.supxlabel("Weather realisations, sorted by estimate", fontsize="medium")
    return figure
