"""The method `e1` averages the daily divergences. Roberts et al. (2023) compare it with E2.

    E1 = ⟨∇·F⟩

A day counts in a cell only if every neighbour in the stencil was observed that day, so emission beside cloud can be
lost.
"""

import numpy as np

from dpipe.analysis.days import BLENDING, Days, Samples
from dpipe.analysis.methods.background import flux, flux_divergence
from dpipe.analysis.methods.method import Method
from dpipe.analysis.options import AnalysisOptions
from dpipe.grid import Grid
from dpipe.kernels.stencils import Operator


def daily_divergence(days: Days) -> Samples:
    """Each day's own `emission`, ∇·F in mol m-2 s-1."""
    cells, terms, _ = flux(days)
    operator = flux_divergence(days.options, days.grid.window(days.padded.rows, days.padded.cols))
    emission = operator(**{name: days.dense(cells, terms[name]) for name in operator.inputs})
    if BLENDING in terms:
        emission.reshape(days.count, -1)[cells["day"], days.padded.places(cells)] += terms[BLENDING]
    return days.sampled("emission", emission)


def unchanged(options: AnalysisOptions, grid: Grid) -> Operator:
    return Operator.of([("emission", 0, 0, np.ones(grid.ny))])


E1 = Method(
    name="e1",
    means={"emission": daily_divergence},
    operator=unchanged,
    halo=None,
    shortfall=0.3,
    explanation="Finds where more gas leaves than enters on each day, and then averages. It needs neighbouring cells "
    "clear on the same day, so it is the noisiest, and like E2 it underestimates the emission.",
    colour="#d55e00",
)
