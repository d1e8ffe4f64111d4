"""Combine every error that can be bounded into a rate's 95% interval. See docs/explanation/uncertainty.md.

    half_width = √[(t × sigma_sampling)² + 1.96² × Σ other sigmas²]       t is Student's, for the jackknife's blocks
    low = rate − half_width
    high = rate + √[half_width² + (bias_venting + bias_method)²] + bias_wide + bias_unseen + bias_station
    sigma = √[Σ sigmas² + (Σ biases ÷ 2)²]

A bias is the most by which one effect could have lowered a rate, so the interval extends further up than down.

    bias_venting = rate × (1 ÷ s − 1)                       s is `share_not_vented`, for the width √area
    bias_method = rate ÷ s × f ÷ (1 − f) + holes            f is the method's `shortfall`
    bias_wide = top × (1 − s) × ramp                        the ramp rises from 0 at 600 km wide to 1 at 1,000 km
    bias_unseen = top × 1.5 × (0.95 ÷ map_coverage − 1)     or zero, if that is negative
    bias_station = top × (exp(d ÷ 400 km) − 1)              d is the observations' mean distance from a station

`holes` is the emission gained by filling small holes in the mean flux. `top` is the upper end of the interval with all
the earlier terms included. If a station's table gives no position, d is taken as 200 km.

The sizes of the biases are judgements. They were checked on simulations with other seeds than those that the validation
reports, and never on a real emission. The default wind error of 20% compares with the total error of 25% in Veefkind
et al. (2023), as quoted by Roberts et al. (2023). Donnell et al. (2001) is also cited second-hand.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import ndtri, stdtrit

from dpipe.analysis.methods import METHODS
from dpipe.analysis.nox import AMF_FACTOR, NOX_RATIO
from dpipe.analysis.observations import Observations
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.periods import BLOCKS
from dpipe.caveats import FEW_LEVELS
from dpipe.dates import DAY
from dpipe.grid import METRES_PER_DEGREE, unit_vectors
from dpipe.instrument import KERNEL_ERROR, PATTERN, PATTERN_LENGTH
from dpipe.kernels.physics import MOLAR_MASS, TG_PER_YEAR, moles_per_area
from dpipe.regions.region import Region
from dpipe.regions.sphere import edges_of
from dpipe.sources.winds.heights import is_from_station
from dpipe.sources.winds.scale import UNPLACED_STATION_KM, WIND_CORRELATION_KM

SIGMAS = [
    "sigma_sampling", "sigma_wind", "sigma_wind_scale", "sigma_kernel", "sigma_pattern", "sigma_slope",
    "sigma_lifetime",
]  # fmt: skip
NOX_SIGMAS = ["sigma_nox_ratio", "sigma_amf"]
BIASES = ["bias_venting", "bias_method", "bias_wide", "bias_unseen", "bias_station"]
NORMAL_95 = 1.959964
DETECTED = 0.9  # how often an emission at the detection limit has an interval above zero
# The sampling error that a source adds to one day's budget, as a share of its emission. It was fitted to simulated
# basins of 7 to 365 days, with 35% of their cells observed and seeds below 60.
DAILY_SCATTER = 1.3
MAX_PIECES = 1000  # of an outline
# Tg yr-1 of methane that a wind of 1 m s-1 carries across 1 m, for each ppb in the column.
TG_PER_PPB = float(moles_per_area(1, 101_325)) * MOLAR_MASS["ch4"] * TG_PER_YEAR
SLOPE = 1 / METRES_PER_DEGREE  # ppb m-1: about how fast methane's background changes with latitude
VENTING = 2 * DAY  # s. A day then takes 39% of a tracer out of the boundary layer, the least of Donnell et al. (2001).
DAILY_CYCLE_ERROR = 0.1  # of a rate that could not be corrected for the wind's daily cycle
FEW_LEVELS_ERROR = 0.05  # of a mean wind over few levels
WIDE = (600_000, 1_000_000)  # m across, between which an outline goes from a basin to a wide zone
ENOUGH_COVERAGE = 0.95  # of an outline. What is then missing is too little to count beside the other terms.
UNSEEN_RATIO = 1.5  # how many times as much as the seen part an outline's unseen part may emit, area for area
# How far NO2's background within an outline may lastingly differ from the fitted one, in mol m-2, and the area in m²
# beyond which such differences begin to cancel. Both are assumptions.
NO2_OFFSET, NO2_OFFSET_AREA = 1e-6, 400_000.0**2
POINT_SOURCE_LOSS = 0.5  # the share of a point source's rate that its lifetime is taken to supply


@dataclass(frozen=True)
class ErrorModel:
    """The errors of one estimate's rates, which follow from its cube and its options."""

    observations: Observations
    options: AnalysisOptions

    def of_budgets(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return each error term, `sigma`, `low`, `high` and `detection_limit` in Tg yr-1, for rows of budgets."""
        rate, decay = rows.tg_per_year, rows.get("decay", self.options.decay)
        vented = share_not_vented(rows.width, rows.speed, decay)
        shortfall = rows.method.map(lambda name: METHODS[name].shortfall)
        relative = self._relative_sigmas(rows)
        terms = relative.mul(rate.abs(), axis=0).assign(
            sigma_sampling=rows.sigma_sampling,
            sigma_pattern=rows.sigma_pattern,
            sigma_slope=rows.sigma_slope,
            sigma_lifetime=self._lifetime_error(rows) * rows.lost_to_chemistry.abs(),
            bias_venting=rate.clip(0) * (1 / vented - 1),
            bias_method=rate.clip(0) / vented * shortfall / (1 - shortfall) + rows.in_holes.clip(0),
        )
        hidden = {
            "bias_wide": np.interp(rows.width, WIDE, (0, 1)) * (1 - vented),
            "bias_unseen": UNSEEN_RATIO * (ENOUGH_COVERAGE / rows.map_coverage - 1).clip(0),
            "bias_station": np.expm1(rows.station_km / WIND_CORRELATION_KM),
        }
        interval = _interval(rate, terms, rows.degrees_of_freedom, hidden)
        # The error of the lifetime grows with an emission, by the share of it that decays inside the outline.
        crossing = np.maximum(decay * rows.width / np.maximum(rows.speed, 0.1), 1e-9)
        relative["sigma_lifetime"] = self._lifetime_error(rows) * (1 + np.expm1(-crossing) / crossing)
        found = (1 - shortfall) / math.prod(1 + share for share in hidden.values())
        scatter = DAILY_SCATTER / np.sqrt(rows.days.clip(1)) / (1 - shortfall)
        limit = _least_detected(terms, relative, scatter, rows.degrees_of_freedom) / found
        return interval.assign(detection_limit=limit.where(interval.low <= 0))

    def of_points(self, points: pd.DataFrame, rate: str, sampling: str) -> pd.DataFrame:
        """Return `sigma`, `low` and `high` for point sources. `rate` and `sampling` are the names of columns."""
        size = points[rate].astype(float)
        terms = (
            self._relative_sigmas(points)
            .mul(size.abs(), axis=0)
            .assign(
                sigma_sampling=points[sampling].astype(float),
                sigma_lifetime=self._lifetime_error(points) * POINT_SOURCE_LOSS * size.abs(),
            )
        )
        distances = self.station_km(shapely.points(points[["lon", "lat"]].values.astype(float)))
        hidden = {"bias_station": np.expm1(distances / WIND_CORRELATION_KM)}
        return _interval(size, terms, BLOCKS - 1, hidden)[["sigma", "low", "high"]]

    def station_km(self, shapes: Sequence[shapely.Geometry | None]) -> np.ndarray:
        """Return the mean distance from a station of the observations in each shape, or 0 for a model's winds."""
        settings, attrs = self.observations.settings, self.observations.attrs
        is_station = is_from_station(settings.get("wind_height"), settings.get("wind_model"))
        recorded = json.loads(str(attrs.get("station_distances", UNPLACED_STATION_KM * is_station)))
        if np.isscalar(recorded):
            return np.full(len(shapes), recorded, float)
        lon, lat, km = np.transpose(recorded)  # of each 1° square
        squares = shapely.points(lon, lat)
        distances = (0 * km if shape is None else shapely.distance(shape, squares) for shape in shapes)
        return np.array([km[degrees <= degrees.min() + 0.25].mean() for degrees in distances])

    def _lifetime_error(self, rows: pd.DataFrame) -> Any:
        """Return the lifetime's relative error. Rows of NOx have their own."""
        return rows.get("lifetime_error", self.options.lifetime_error * bool(self.options.lifetime))

    def _relative_sigmas(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the relative errors. A row's `has_VARIABLE` is the share of its data that was corrected."""
        observations, scale = self.observations, self.observations.wind_scale(self.options)
        corrected = rows.reindex(columns=["has_earlier_speed", "has_averaging_kernel"]).astype(float)
        has_cycle, has_kernel = (corrected[name].fillna(0) for name in corrected)
        is_nox = observations.gas == "no2"  # which is too short-lived to feel the wind's daily cycle
        lacks_cycle = corrected.has_earlier_speed.notna() & (not is_nox)
        uncorrected = np.hypot(scale.overpass_error, DAILY_CYCLE_ERROR * lacks_cycle)
        few_levels = FEW_LEVELS_ERROR * (FEW_LEVELS in observations.caveats)
        is_retrieval = observations.gas == "ch4" and "product" in observations.settings
        sigmas = {
            "sigma_wind": self.options.wind_error,
            "sigma_wind_scale": np.hypot(has_cycle * scale.earlier_error + (1 - has_cycle) * uncorrected, few_levels),
            "sigma_kernel": KERNEL_ERROR * is_retrieval * (1 - has_kernel),
        }
        if is_nox:  # A kernel's correction rests on the plume's height, so it keeps the published spread.
            sigmas["sigma_nox_ratio"] = 0 if self.options.nox_ratio else NOX_RATIO.error
            sigmas["sigma_amf"] = 0 if self.options.amf_factor else AMF_FACTOR.error
        return pd.DataFrame(sigmas, rows.index)


def _interval(rate: pd.Series, terms: pd.DataFrame, degrees_of_freedom: Any, hidden: Mapping[str, Any]) -> pd.DataFrame:
    """Add the `hidden` biases and the interval to the `terms`. A term that is not known is left out.

    A `hidden` bias is given as a share of the top of the interval so far. It can leave an estimate near zero, so a
    share of the estimate would say nothing of it.
    """
    terms = terms.reindex(columns=SIGMAS + NOX_SIGMAS + BIASES)
    systematic = np.sqrt((terms[SIGMAS[1:] + NOX_SIGMAS] ** 2).sum(axis=1))
    half_width = _half_width(terms.sigma_sampling, degrees_of_freedom, systematic)
    high = rate + np.hypot(half_width, terms[BIASES].sum(axis=1))
    for name, share in hidden.items():
        terms[name] = high.clip(0) * share
        high = high + terms[name]
    sigma = np.sqrt(terms.sigma_sampling**2 + systematic**2 + (terms[BIASES].sum(axis=1) / 2) ** 2)
    return terms.assign(sigma=sigma, low=rate - half_width, high=high)


def _half_width(sampling: pd.Series, degrees_of_freedom: Any, others: pd.Series) -> pd.Series:
    return np.hypot(sampling * stdtrit(np.maximum(degrees_of_freedom, 1), 0.975), NORMAL_95 * others)


def _least_detected(terms: pd.DataFrame, relative: pd.DataFrame, scatter: pd.Series, freedom: pd.Series) -> pd.Series:
    """Return the least expected budget whose interval lies above zero nine times in ten, or NaN if there is none.

        needed(sampling, lasting) = half_width ÷ √(1 − 1.96² Σ relative²) + 1.28 √(sampling² + lasting²)
        least = needed(sigma_sampling, lasting) ÷ √[1 − needed(scatter, 0)²]

    The first term of `needed` is the budget at which `low` is zero, and the second allows for chance. The `relative`
    errors are shares of the budget, and so is the `scatter`, which is the sampling error that the source itself adds.
    `freedom` is the jackknife's degrees of freedom.
    """
    lasting = np.sqrt((terms[["sigma_pattern", "sigma_slope"]] ** 2).sum(axis=1))
    remainder = 1 - NORMAL_95**2 * (relative**2).sum(axis=1)

    def needed(sampling: pd.Series, others: Any) -> pd.Series:
        threshold = _half_width(sampling, freedom, others) / np.sqrt(remainder.where(remainder > 0))
        return threshold + ndtri(DETECTED) * np.hypot(sampling, others)

    growth = needed(scatter, 0)
    return needed(terms.sigma_sampling, lasting) / np.sqrt(1 - growth.where(growth < 1) ** 2)


def share_not_vented(width: np.ndarray, speed: np.ndarray, decay: Any) -> np.ndarray:
    """Return the share of a uniform source's gas that leaves or decays while it is still in the boundary layer.

    The rest leaves on other winds than the cube's. At worst none of it is seen, so this is the least that is.

        1 − k_v ÷ (k_v + k) × [1 − (1 − exp(−x)) ÷ x],    x = (k_v + k) × width ÷ speed,    k_v = 1 ÷ VENTING

    width, speed, decay : m, m s-1, and the rate k of chemical loss in s-1.
    """
    rate = 1 / VENTING + decay
    crossing = np.maximum(rate * width / np.maximum(speed, 0.1), 1e-9)
    return 1 - (1 + np.expm1(-crossing) / crossing) / (VENTING * rate)


def slope_error(northward: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Return the false methane emission that a `northward` wind in m s-1 makes of SLOPE, over an area in m²."""
    return northward * SLOPE * area * TG_PER_PPB


def sigma_offset(area: np.ndarray, decay: np.ndarray, kg_per_mole: np.ndarray) -> np.ndarray:
    """Return the false NOx in Tg yr-1 that a loss rate in s-1 makes of NO2_OFFSET, over an area in m²."""
    return NO2_OFFSET * np.sqrt(area * np.minimum(area, NO2_OFFSET_AREA)) * decay * kg_per_mole * TG_PER_YEAR


@lru_cache(maxsize=16_384)  # every variation of an estimate asks for the same
def pattern_covariance(outline: Region) -> np.ndarray:
    """Return the 2 × 2 matrix C for which a mean wind w in m s-1 adds wᵀCw (Tg yr-1)² to a budget's variance.

    A pattern b that stays with the ground adds ∮ b w·n ds round the outline. With b a random field, the variance of
    that is a double integral of its covariance, which is summed here over short pieces of the outline.
    """
    step = max(outline.shape.length / MAX_PIECES, 0.1)  # degrees
    starts, ends = edges_of(shapely.segmentize(outline.shape, step))
    middles, (east, north) = (starts + ends) / 2, METRES_PER_DEGREE * (ends - starts).T
    normals = np.column_stack([north, -east * np.cos(np.radians(middles[:, 1]))])
    _, first, piece = np.unique(middles // step, axis=0, return_index=True, return_inverse=True)
    normals = np.column_stack([np.bincount(piece.ravel(), component) for component in normals.T])
    points = unit_vectors(*middles[first].T)
    chords = np.sqrt(np.maximum(2 - 2 * points @ points.T, 0)) * np.degrees(METRES_PER_DEGREE)
    return (PATTERN * TG_PER_PPB) ** 2 * normals.T @ np.exp(-chords / PATTERN_LENGTH) @ normals
