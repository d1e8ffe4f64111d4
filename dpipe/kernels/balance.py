"""The two ideas behind `robust`: a fit of days and places together, and weights that leave no mean wind.

Arrays are on (day, place), where a place is a square of the window that is being fitted. A weight of zero is a gap.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

RIDGE = 0.01  # of a place's mean weight. It ties together places that no day links, and shrinks the rest by 1%.
MOST_SEASON_WEIGHT = 4  # times its share of the data: a few days cannot stand for a whole season
HALF_BALANCE_DAYS = 70  # with so many days, half of the mean wind is taken out
MOST_TILT = 0.7  # standard deviations of the wind. A tilt of t multiplies the variance by exp(t²), here 1.6.
CALMEST = 0.01  # m² s-2, added to the wind's variance so that a steady wind can be inverted


class TwoWayFit:
    """Weighted least squares for value(day, place) = level(day) + mean(place).

    A level fitted to one day alone takes up the plume whenever only the basin is clear. This one does not, because
    each place is compared with itself on other days.
    """

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights
        self.of_place = weights.sum(axis=0)
        self._shares = weights / weights.sum(axis=1, keepdims=True)
        self._links = weights.T @ self._shares
        normal = np.diag(self.of_place + RIDGE * self.of_place.mean()) - self._links
        self._factor = cho_factor(normal, check_finite=False)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each day's level and each place's mean, of which only the sum is determined."""
        daily = (self._shares * values).sum(axis=1)
        means = cho_solve(self._factor, (self.weights * (values - daily[:, None])).sum(axis=0), check_finite=False)
        return daily - self._shares @ means, means

    def feedback(self, residuals: np.ndarray, block: np.ndarray, blocks: int) -> np.ndarray:
        """(block, place): how a place's mean moves because the other days' levels do, when a block of days is left out.

        A jackknife that holds the levels fixed misses this, and gives too small an error.
        """
        in_block = np.arange(blocks)[:, None] == block
        count = in_block.any(axis=1).sum()
        pull = cho_solve(self._factor, (in_block @ (self.weights * residuals)).T, check_finite=False)
        return -(self._links @ pull).T / self.of_place * count / max(count - 1, 1)


def equal_seasons(precision: np.ndarray, season: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(day) factors = a season's share of the period's days ÷ its share of the precision, up to MOST_SEASON_WEIGHT.

    precision, season : (day) each day's weight, and the number of its season.
    lengths : (season) days.
    """
    held = np.bincount(season, precision, len(lengths))
    wanted = lengths / lengths[held > 0].sum() * held.sum()
    return np.minimum(wanted[season] / held[season], MOST_SEASON_WEIGHT)


def balanced_wind(precision: np.ndarray, wind: np.ndarray) -> np.ndarray:
    """A factor for each day's `precision`, exp(−θ·wind), which brings the mean of `wind` (day, 2) toward zero.

    θ = C⁻¹ × the mean wind, for the wind's covariance C, in m s-1.

    A pattern b that stays with the ground adds (mean wind)·∇b to a divergence, so with no mean wind it cancels. The
    price is noise, so the tilt is cut short where days are few, or where the wind seldom turns.
    """
    shares = precision / precision.sum()
    mean = shares @ wind
    anomaly = wind - mean
    theta = np.linalg.solve((shares * anomaly.T) @ anomaly + CALMEST * np.eye(2), mean)
    days = 1 / (shares @ shares)
    distance = np.sqrt(max(theta @ mean, 1e-12))
    tilt = -anomaly @ theta * min(days / (days + HALF_BALANCE_DAYS), MOST_TILT / distance)
    factors = np.exp(np.minimum(tilt, 3 * MOST_TILT))  # so that one freak day cannot outweigh the rest
    return factors / (shares @ factors)
