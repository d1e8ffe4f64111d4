"""A trend and a step in a series of noisy rates, by weighted least squares."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

YEAR = 365.25  # days
BIN = 14  # days, at least. Means over so long are nearly normal, and nearly independent of one another.
FEWEST_BINS, BINS_BESIDE_A_STEP = 10, 3
WITH_SEASONS = 690  # days from which a seasonal cycle may be fitted too. In less it cannot be told from a change.
DATE_95 = 7.35  # the rise in chi-square that bounds a change point's 95% interval (Siegmund 1988)


class Series(NamedTuple):
    """Rates in any unit, each the mean of some days, in order of time."""

    starts: np.ndarray  # each one's first day
    ends: np.ndarray  # the day after its last
    rates: np.ndarray
    weights: np.ndarray  # positive, and inversely as the variances. Their scale is found from the scatter.


class Step(NamedTuple):
    """A sudden change of rate: its date with the ends of its 95% interval, and the rates before and after it."""

    p_value: float  # that a steady series gives as clear a step, on any date
    day: int  # the first after it
    earliest: int
    latest: int
    before: float
    after: float
    sigma: float  # of after − before


class TrendAndStep(NamedTuple):
    """What is fitted to one series, in the unit of its rates."""

    trend: float  # each year
    trend_reach: float  # half of its 95% interval
    step: Step | None  # the clearest, significant or not, unless a trend fits better


class Jump(NamedTuple):
    """The clearest change of level in a series, which may lie at its very end."""

    p_value: float  # of its own date alone
    day: int
    before: float
    after: float
    sigma_before: float
    sigma_after: float

    @property
    def size(self) -> float:
        return abs(self.after - self.before)


def jump_in(series: Series, fewest_after: int) -> Jump | None:
    """Fit rate = before + jump × (time ≥ date), and test the jump against how such means varied before it.

    No one rate can make a jump: it is tested without the one that adds most to it.
    """
    rates, weights, count = series.rates, series.weights, len(series.rates)
    if not len(splits := np.arange(FEWEST_BINS, count + 1 - fewest_after)):
        return None
    mean = np.average(rates, weights=weights)
    held, sums = weights.cumsum()[splits - 1], (weights * (rates - mean)).cumsum()[splits - 1]
    split = splits[(sums**2 / (held * (weights.sum() - held))).argmax()]
    early, late = slice(split), slice(split, count)
    before, after = (np.average(rates[part], weights=weights[part]) for part in (early, late))
    misfits = np.sqrt(weights[early]) * (rates[early] - before)
    scatter = max(np.sqrt(misfits @ misfits / (split - 1)), 1e-6 * np.abs(np.sqrt(weights) * rates).max(), 1e-30)
    persistence = np.clip(misfits[1:] @ misfits[:-1] / scatter**2 / (split - 1), 0, 0.8)
    scatter *= np.sqrt((1 + persistence) / (1 - persistence))
    later = np.sqrt(np.average((rates[late] - after) ** 2 * weights[late]))
    rest = np.delete(np.arange(split, count), (weights[late] * (rates[late] - before) * (after - before)).argmax())
    jump = np.average(rates[rest] - before, weights=weights[rest]) * np.sign(after - before)
    t = jump / scatter / np.sqrt(1 / weights[early].sum() + 1 / weights[rest].sum())
    sigmas = scatter / np.sqrt(weights[early].sum()), max(scatter, later) / np.sqrt(weights[late].sum())
    day = (series.ends[split - 1] + series.starts[split] + 1) // 2
    return Jump(float(2 * stdtr(split - 1, -t)), int(day), float(before), float(after), *map(float, sigmas))


def change_in(series: Series) -> TrendAndStep | None:
    """Fit rate = mean + trend × time, and rate = before + jump × (time ≥ date), to means over BIN days.

    Either may also have a yearly cycle. Returns None if the series has under FEWEST_BINS such means.
    """
    if len(series.rates) < FEWEST_BINS:
        return None
    middles = (series.starts + series.ends) / 2
    bins = np.unique((middles - middles[0]) // BIN, return_inverse=True)[1]
    weights = np.bincount(bins, series.weights)
    if len(weights) < FEWEST_BINS:
        return None
    days, rates = (np.bincount(bins, series.weights * values) / weights for values in (middles, series.rates))
    splits = np.arange(BINS_BESIDE_A_STEP, len(days) + 1 - BINS_BESIDE_A_STEP)
    candidates = np.column_stack([days / YEAR, np.arange(len(days))[:, None] >= splits])
    plain, seasonal = (_beyond_steady(days, weights, seasonal, rates, candidates) for seasonal in (False, True))
    # A cycle that is not there would only make a step look like a trend, so it must earn its two terms (by the BIC).
    penalty = len(days) ** (2 / len(days))
    has_seasons = np.ptp(middles) >= WITH_SEASONS and _misfit(*seasonal) < _misfit(*plain) / penalty
    rest, columns = seasonal if has_seasons else plain
    freedom = len(days) - 2 - 2 * has_seasons
    sizes = np.linalg.norm(columns, axis=0)
    scores = rest @ columns / sizes
    best = 1 + int(np.abs(scores[1:]).argmax())
    trend_noise, step_noise = (_noise(rest - columns[:, n] * scores[n] / sizes[n], freedom) for n in (0, best))

    step = None
    if abs(scores[best]) > abs(scores[0]) and step_noise > 0:
        p_value = _any_split(abs(scores[best]) / step_noise, columns[:, 1:] / sizes[1:], freedom)
        inner = np.flatnonzero((bins >= splits[0] - 1) & (bins <= splits[-1]))
        step = _dated(series, inner, has_seasons, step_noise, p_value)
    return TrendAndStep(scores[0] / sizes[0], stdtrit(freedom, 0.975) * trend_noise / sizes[0], step)


def _beyond_steady(
    days: np.ndarray, weights: np.ndarray, has_seasons: bool, rates: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and the columns, times √weight, less what a constant and any seasonal cycle explain of each."""
    phase = 2 * np.pi * days / YEAR
    root = np.sqrt(weights)[:, None]
    steady = root * np.column_stack([np.ones(len(days)), *[np.cos(phase), np.sin(phase)] * int(has_seasons)])
    both = root * np.column_stack([rates, columns])
    basis = np.linalg.qr(steady)[0]
    both -= basis @ (basis.T @ both)
    return both[:, 0], both[:, 1:]


def _misfit(rest: np.ndarray, columns: np.ndarray) -> float:
    """The sum of squares that the best of the columns leaves."""
    return float(rest @ rest - ((rest @ columns) ** 2 / (columns**2).sum(axis=0)).max())


def _noise(residuals: np.ndarray, freedom: int) -> float:
    """The standard deviation for unit weight, raised by √((1 + r) ÷ (1 − r)) where neighbours correlate by r."""
    squares = residuals @ residuals
    correlation = np.clip(residuals[1:] @ residuals[:-1] / squares + 2 / len(residuals), 0, 0.8) if squares else 0
    return float(np.sqrt(squares / freedom * (1 + correlation) / (1 - correlation)))


def _any_split(t: float, directions: np.ndarray, freedom: int) -> float:
    """The chance that Student's t passes this at any of the splits, by the bound of Worsley (1982)."""
    turns = np.arccos(np.clip((directions[:, 1:] * directions[:, :-1]).sum(axis=0), -1, 1)).sum()
    return float(min(2 * stdtr(freedom, -t) + turns / np.pi * (1 + t * t / freedom) ** ((1 - freedom) / 2), 1))


def _dated(series: Series, splits: np.ndarray, has_seasons: bool, noise: float, p_value: float) -> Step:
    """From the rates themselves, not their bins. `splits` are those that may be the first after the step."""
    starts, ends, rates, weights = series
    is_after = np.arange(len(rates))[:, None] >= splits
    rest, columns = _beyond_steady((starts + ends) / 2, weights, has_seasons, rates, is_after)
    squares = (columns**2).sum(axis=0)
    jumps = rest @ columns / squares
    explained = jumps**2 * squares
    best = int(explained.argmax())
    likely = splits[explained >= explained.max() - DATE_95 * noise**2]
    first = splits[best]
    before = np.average(rates - jumps[best] * is_after[:, best], weights=weights)
    day = (ends[first - 1] + starts[first]) // 2
    earliest = starts[likely[0] - 1]
    latest = ends[likely[-1]] - 1
    return Step(
        p_value, int(day), int(earliest), int(latest), before, before + jumps[best], noise / squares[best] ** 0.5
    )
