"""The rows of `sensitivity.csv`: each variation's budget, and its difference from the estimate's own."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dpipe.analysis.means import Replicated
from dpipe.results.budgets import KEYS
from dpipe.results.variations import Variation

FIRST, LAST = ["choice", "value"], ["difference", "sigma_difference", "significant", "how"]
AS_RUN = Variation("none", "as run", "")
LEVEL = 0.01  # of significance


def compared(
    base: tuple[pd.DataFrame, Replicated], varied: Iterable[tuple[Variation, pd.DataFrame, Replicated]],
    leading: str,
) -> pd.DataFrame:  # fmt: skip
    """One region's rows, from each budget's table and replicates. Another method is held against the `leading` one.

    Both sides leave out the same block of days in turn, so what they share cancels in the error of their difference.
    """
    own, budgets = base
    places = pd.MultiIndex.from_frame(own[KEYS])
    tables = [own.assign(choice=AS_RUN.choice, value=AS_RUN.value, how="", significant=False)]
    for variation, table, others in varied:
        keys = table[KEYS].assign(**({"method": leading} if variation.methods else {}))
        rows = places.get_indexer(pd.MultiIndex.from_frame(keys))
        difference = table.tg_per_year.values - own.tg_per_year.values[rows]
        paired = Replicated(others.value - budgets.value[rows], others.replicates - budgets.replicates[:, rows])
        sigma, _ = paired.jackknife(own.blocks.values[rows])
        blocks = np.minimum(table.blocks.values, own.blocks.values[rows])
        if variation.season is not None:
            sigma = _of_part_less_whole(table, own.iloc[rows])
        sigma = np.where(table.sigma.notna() & np.isfinite(difference), sigma, np.nan)
        is_real = np.abs(difference) > 1e-6 * np.abs(table.tg_per_year.values)  # and no rounding
        significant = is_real & (np.abs(difference) > sigma * stdtrit(np.maximum(blocks - 1, 1), 1 - LEVEL / 2))
        figures = {"difference": difference, "sigma_difference": sigma, "significant": significant}
        named = {"choice": variation.choice, "value": variation.value, "how": variation.how}
        tables.append(table.assign(**figures, **named)[table.days > 0])
    return pd.concat(tables, ignore_index=True)


def _of_part_less_whole(part: pd.DataFrame, whole: pd.DataFrame) -> np.ndarray:
    """The sampling error of a season's budget less that of all the days, which has other blocks and so no pairs.

    With the share w of the days, the season's error σ adds w σ to the whole's, and the other days add the rest.
    """
    share, own = part.days.values / np.maximum(whole.days.values, 1), part.sigma_sampling.values
    of_others = np.maximum(whole.sigma_sampling.values**2 - (share * own) ** 2, 0)
    return np.sqrt(((1 - share) * own) ** 2 + of_others)
