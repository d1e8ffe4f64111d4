"""The figure by which a user can judge the fitted lifetime of NOx."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpipe.analysis.methods.lifetime import SMOOTHING, LifetimeFit, Profile
from dpipe.analysis.nox import Factor, published_lifetime
from dpipe.analysis.periods import SEASONS
from dpipe.dates import HOUR
from dpipe.report.figures import PAGE_WIDTH
from dpipe.results.intervals import NORMAL_95

COLOUR = "#7b3294"
CAPTION = (
    "Left: the NO2 downwind of the strongest source, minus the NO2 upwind, summed across the wind. Wherever the flux "
    "falls with distance, gas is being lost, so the decrease in the flux, multiplied by the lifetime, predicts the "
    "line density. If the lifetime is right, the solid line follows the points. Both are smoothed over "
    f"{SMOOTHING / 1000:.0f} km, which is why they rise from zero at the source. Right: the lifetimes that were used. "
    "A season with no point uses the lifetime of the whole record. Bars are 95% intervals."
)


def lifetime_figure(region: str, fits: Sequence[LifetimeFit]) -> Figure | None:
    """The fit of the region's window that has the strongest plume, or None if no window shows one."""
    shown = [(fit, fit.profile) for fit in fits if fit.profile]
    if not shown:
        return None
    fit, profile = max(shown, key=lambda pair: (pair[0].record.origin == "fitted", pair[1].density.max()))
    figure = Figure(figsize=(1.25 * PAGE_WIDTH, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    _draw_profile(left, profile, fit.record)
    lat, lon = f"{abs(profile.lat):.1f}°{'NS'[profile.lat < 0]}", f"{abs(profile.lon):.1f}°{'EW'[profile.lon < 0]}"
    left.set_title(f"{region}: downwind of {lat}, {lon}", loc="left", parse_math=False)
    _draw_lifetimes(right, fit, published_lifetime(profile.lat))
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return figure


def _draw_profile(axes: Axes, profile: Profile, lifetime: Factor) -> None:
    km, predicted = profile.distance / 1000, profile.loss * lifetime.value * HOUR
    axes.axhline(0, color="0.6", linewidth=0.6)
    observed = axes.errorbar(km, profile.density, NORMAL_95 * profile.sigma, fmt="ko", markersize=4, linewidth=1)
    observed.set_label("Observed")
    axes.plot(km, predicted, color=COLOUR, linewidth=2, label=f"Decay in {lifetime.value:.1f} h ({lifetime.origin})")
    for factor, style in ((2, "--"), (0.5, ":")):
        axes.plot(km, factor * predicted, style, color="0.5", label=f"Decay in {factor * lifetime.value:.1f} h")
    axes.set(xlim=(0, None), xlabel="Distance downwind (km)", ylabel="Line density of NO2 (mol m⁻¹)")


def _draw_lifetimes(axes: Axes, fit: LifetimeFit, published: Factor) -> None:
    labels, used = ["All", *SEASONS], {"All": fit.record} | fit.seasons
    hours, errors = np.array([(each.value, each.value * each.error) for each in used.values()]).T
    axes.errorbar([labels.index(name) for name in used], hours, NORMAL_95 * errors, fmt="o", color=COLOUR)
    axes.axhline(published.value, color="0.5", linestyle="-.", label="Published lifetime")
    axes.set_xticks(range(len(labels)), labels)
    axes.set(xlim=(-0.5, len(labels) - 0.5), ylim=(0, None), ylabel="Lifetime (h)")
    axes.set_title("By season", loc="left")
