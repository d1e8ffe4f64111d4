"""The method `e2` takes the divergence of the time-mean flux (Roberts et al. 2023).

    E2 = ∇·⟨F⟩

Each cell's mean ⟨F⟩ is over its own clear days, so neighbouring cells need never be observed on the same day.
"""

from dpipe.analysis.methods.background import FLUX_TERMS, flux, flux_divergence
from dpipe.analysis.methods.method import Method

E2 = Method(
    name="e2",
    means=dict.fromkeys(FLUX_TERMS, flux),
    operator=flux_divergence,
    shortfall=0.3,
    explanation="The published method: averages each day's flow of gas, and then finds where more leaves than enters. "
    "In simulations it underestimated a basin's emission by 10 to 40%, and a wider source's by more, since each "
    "day's background absorbs part of the plume.",
    colour="#0072b2",
)
