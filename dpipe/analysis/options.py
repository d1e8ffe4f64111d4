"""The checked options of an analysis, which say how a cube is turned into maps."""

import math
from dataclasses import dataclass, replace

from dpipe.analysis.nox import NOX_RATIO
from dpipe.analysis.periods import PERIODS
from dpipe.dates import DateRange
from dpipe.errors import InputError, choose
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.kernels.stencils import STENCILS, Stencil
from dpipe.options.declarations import MapOptions, UncertaintyOptions

QUANTILES = {"low": 0.25, "all": None}  # through which each background is fitted
MIRROR = 0.0887  # the quantile of normal noise that lies twice as far below its mean as the 0.25 does
BACKGROUNDS = (*QUANTILES, "none")


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(UncertaintyOptions, MapOptions):
    """The options of one analysis once they are checked, and the quantities that follow from them."""

    background: str = "low"  # an array has been subtracted from the cube by now

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", choose("period", self.period, PERIODS))
        object.__setattr__(self, "background", choose("background", self.background, BACKGROUNDS))
        DateRange.parse(self.start, self.end)
        super().__post_init__()
        if self.order not in STENCILS:
            raise InputError(f"--order must be 2 or 4, not {self.order}.")
        for name, least in (("diffusion", 0), ("min_wind", 0), ("min_days", 1), ("lifetime", 0.01), ("nox_ratio", 1)):
            value = getattr(self, name)
            if value is not None and not least <= value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} must be {least} or more, not {value}.")
        if self.amf_factor is not None and not 0.1 <= self.amf_factor <= 10:
            raise InputError(
                f"--amf-factor must be from 0.1 to 10, not {self.amf_factor:g}. A factor of 1 leaves the retrieved "
                "columns unchanged."
            )
        if self.wind_scale is not None and not 0.1 <= self.wind_scale <= 10:
            raise InputError(
                f"--wind-scale must be from 0.1 to 10, not {self.wind_scale:g}. A factor of 1 leaves the stored winds "
                "unchanged."
            )
        for name, share in (("wind", self.wind_error), ("lifetime", self.lifetime_error)):
            if not 0 <= share <= 1:
                raise InputError(f"--{name}-error must be from 0 to 1, not {share:g}. For 25%, give 0.25.")

    @property
    def days(self) -> DateRange:
        return DateRange.parse(self.start, self.end)

    @property
    def stencil(self) -> Stencil:
        return STENCILS[self.order]

    @property
    def quantiles(self) -> tuple[float, float] | None:
        """The background lies as far above the first as the second lies below it. None for a mean.

        A low quantile of noise lies below the true background. A divergence hardly minds, but a lifetime would turn
        that into emission everywhere, so then the lower tail tells how far below it is.
        """
        low = QUANTILES[self.background]
        return None if low is None else (low, MIRROR if self.has_loss else low)

    def for_gas(self, gas: str) -> "AnalysisOptions":
        """With the ratio that makes NO2 into NOx, if none was stated. A map's other two factors come from its data."""
        return replace(self, nox_ratio=self.nox_ratio or NOX_RATIO.value) if gas == "no2" else self

    @property
    def is_nox(self) -> bool:
        """Whether the result is NOx, once the options have been settled `for_gas`."""
        return self.nox_ratio is not None

    @property
    def fits_lifetime(self) -> bool:
        return self.is_nox and not self.lifetime

    @property
    def has_loss(self) -> bool:
        return self.is_nox or bool(self.lifetime)

    @property
    def decay(self) -> float:
        """The rate of chemical loss that a stated lifetime gives, in s-1."""
        return 1 / (3600 * self.lifetime) if self.lifetime else 0

    def kg_per_mole(self, gas: str) -> float:
        """Return the molar mass × any stated NOx ratio and air-mass factor. Refuse options that do not suit the gas."""
        for flag, value in (("--nox-ratio", self.nox_ratio), ("--amf-factor", self.amf_factor)):
            if gas != "no2" and value:
                raise InputError(f"{flag} applies only to NO2, but the cube holds {gas.upper()}.")
        if gas in ("ch4", "co") and self.lifetime:
            raise InputError(f"--lifetime is for short-lived gases such as NO2, but the cube holds {gas.upper()}.")
        return MOLAR_MASS[gas] * (self.nox_ratio or 1) * (self.amf_factor or 1)
