"""Trends and steps, against series whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from dpipe.kernels.changes import Series, change_in

DAYS = np.arange(730)


def changes(truth, count=200, memory=0.0):
    """Of series seen on a third of the days, with noise of 10 ÷ √weight."""
    random = np.random.default_rng(0)
    for _ in range(count):
        seen, weights = random.random(len(DAYS)) < 1 / 3, random.uniform(0.3, 3, len(DAYS))
        noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(0, 10, len(DAYS))) / np.sqrt(weights)
        yield change_in(Series(DAYS[seen], DAYS[seen] + 1, (truth + noise)[seen], weights[seen]))


def has_step(change, level=0.01):
    return bool(change.step and change.step.p_value < level)


@pytest.mark.parametrize(
    ("truth", "slope", "memory"),
    [(30, 0, 0), (30, 0, 0.8), (30 + 10 * np.cos(2 * np.pi * DAYS / 365.25), 0, 0), (30 - 15 * DAYS / 365.25, -15, 0)],
    ids=["steady", "lasting weather", "seasonal", "trend"],
)
def test_a_series_without_a_step_seldom_gets_one_and_its_interval_holds_the_trend(truth, slope, memory):
    found = list(changes(truth, memory=memory))
    assert np.mean([has_step(each) for each in found]) <= 0.05
    assert 0.9 <= np.mean([abs(each.trend - slope) < each.trend_reach for each in found]) < 1


@pytest.mark.parametrize("day", [100, 365, 600])
def test_a_step_is_dated_and_sized(day):
    steps = [each.step for each in changes(np.where(day > DAYS, 30, 10), 100) if has_step(each)]
    assert len(steps) >= 95 and np.mean([each.earliest <= day <= each.latest for each in steps]) >= 0.93
    assert np.median([(each.day, each.before, each.after) for each in steps], axis=0) == pytest.approx(
        (day, 30, 10), abs=1
    )
    assert 0.88 <= np.mean([abs(each.after - each.before + 20) < 1.96 * each.sigma for each in steps]) < 1


def test_a_short_or_noiseless_series_claims_nothing():
    assert change_in(Series(DAYS[:100], DAYS[:100] + 1, np.ones(100), np.ones(100))) is None
    assert not has_step(change_in(Series(DAYS, DAYS + 1, np.full(730, 3.3), np.ones(730))))
