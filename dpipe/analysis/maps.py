"""The variables of a region's maps: what each holds, and how it is described."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
import shapely

from dpipe.analysis.domain import Windows
from dpipe.analysis.means import Replicated, StripMeans
from dpipe.analysis.methods import METHODS, leading_method
from dpipe.analysis.methods.background import nox_factors, wind_and_surface
from dpipe.analysis.methods.method import Method
from dpipe.analysis.observations import OWN_INPUTS, Observations
from dpipe.analysis.options import AnalysisOptions
from dpipe.dates import HOUR, iso
from dpipe.kernels.physics import moles_per_area
from dpipe.regions.region import Region

WHOLE_CUBE = "domain"  # the name of a map that has no region
INVENTORY_ATTRS = {"units": "kg m-2 s-1", "long_name": "the inventory's emission on this grid"}
DIMS = ("time", "lat", "lon")
FLUX_PARTS = {"flux_x": "east", "flux_y": "north"}  # each variable, and the term that it holds
FLUX_UNITS = "kg m-1 s-1"
FROM_DATA = "This factor was derived from the data. Its values are in the variable of the same name."
SIGMA_COVERS = (
    "This error covers sampling and noise. Use it to test whether a cell differs from zero or from its neighbours. "
    "Errors that all cells share, such as the wind speed error, are included only in the intervals of budgets and "
    "hotspots."
)


def strip_maps(
    means: StripMeans, emissions: Mapping[str, Replicated], inventory: np.ndarray | None, for_report: bool
) -> dict[str, np.ndarray]:
    """Each variable on (period, row, column) over a strip. A report also draws the smoothed maps, and one in ppb."""
    views = {f"emission_{name}": emission for name, emission in emissions.items()}
    methods = [METHODS[name] for name in emissions]
    leading = leading_method(methods).flux
    maps = {"enhancement": means.mean(leading, "enhancement"), "days": means.days(leading).astype(np.int32)}
    for method in methods:
        for name, term in FLUX_PARTS.items():
            mean = means.operands[method.name][term] if method.takes_mean_flux else means.mean(method.flux, term)
            maps[f"{name}_{method.name}"] = mean * means.domain.kg_per_mole
    if for_report:
        views |= {f"smoothed_{name}": emission.smoothed() for name, emission in emissions.items()}
        maps["enhancement_ppb"] = maps["enhancement"] / moles_per_area(1, means.mean(wind_and_surface, "dry_pressure"))
    if means.domain.options.is_nox:
        maps["lifetime_hours"] = 1 / (HOUR * means.mean(nox_factors, "decay"))
        maps["amf_factor"] = means.mean(nox_factors, "amf_factor")
    for name, view in views.items():
        maps |= {name: view.value, f"{name}_sigma": view.sigma}
    maps = {name: means.trimmed(values).copy() for name, values in maps.items()}
    return maps if inventory is None else maps | {"inventory": np.broadcast_to(inventory[:, 0], maps["days"].shape)}


def described_variables(
    observations: Observations, methods: Sequence[Method], options: AnalysisOptions, for_report: bool
) -> dict[str, dict[str, str]]:
    """The attributes of each variable that the maps have."""
    described = {}
    units = {"units": "kg m-2 s-1"}
    for method in methods:
        name, smooth = f"emission_{method.name}", f"smoothed_{method.name}"
        long_names = {name: f"{reported_gas(observations.gas)} emission by {method.name}"}
        long_names |= {smooth: f"{name}, smoothed by (1, 4, 6, 4, 1) / 16 along each axis"} if for_report else {}
        for variable, long_name in long_names.items():
            described[variable] = units | {"long_name": long_name}
            described[f"{variable}_sigma"] = units | {"long_name": f"jackknife standard error of {variable}"}
        described[f"{name}_sigma"]["comment"] = SIGMA_COVERS
        comment = _flux_comment(method, options, blends=Windows.of(observations.grid).overlap)
        for part, term in FLUX_PARTS.items():
            long_name = f"mean {term}ward flux of {reported_gas(observations.gas)} above the background"
            described[f"{part}_{method.name}"] = {"units": FLUX_UNITS, "long_name": long_name, "comment": comment}
    if for_report and "dry_pressure" in observations.arrays:
        described["enhancement_ppb"] = {"units": "1e-9", "long_name": "mean mixing ratio above the background"}
    described["enhancement"] = {"units": "mol m-2", "long_name": "mean column above the background"}
    described["enhancement"]["comment"] = f"The background and the weights are those of {leading_method(methods).name}."
    if options.is_nox:
        described["enhancement"]["comment"] += " This is NO2, after the air-mass correction."
        described["lifetime_hours"] = {"units": "h", "long_name": "lifetime of NOx that was used"}
        described["amf_factor"] = {"units": "1", "long_name": "mean air-mass correction that was applied"}
    described["days"] = {"units": "1", "long_name": "days on which the cell was used"}
    return described


def _flux_comment(method: Method, options: AnalysisOptions, *, blends: bool) -> str:
    """Say how a method's map follows from the mean flux that is returned with it."""
    name = f"emission_{method.name}"
    if not method.takes_mean_flux:
        return f"This is the plain mean flux, as in e2. {name} is not made from it, and is not its divergence."
    others = {
        "the chemical loss": options.has_loss,
        "the term for diffusion": options.diffusion,
        "the emission that is lost in blending the background fits of a map over 20° wide": blends,
    }
    added = "".join(f", plus {term}" for term, is_present in others.items() if is_present)
    return f"{name} is the divergence of this flux, by differences of order {options.order}{added}."


def global_attributes(observations: Observations, region: Region | None, options: AnalysisOptions) -> dict[str, str]:
    kept = ("source", "acknowledgement", "caveats", "omissions", "dpipe_settings", "wind_snapshots", OWN_INPUTS)
    attrs = {key: observations.attrs[key] for key in kept if key in observations.attrs}
    attrs |= {"Conventions": "CF-1.8", "title": f"{reported_gas(observations.gas)} emissions"}
    attrs |= {"history": "Made by dpipe estimate", "gas": observations.gas}
    attrs |= {"time_coverage_start": iso(observations.days[0]), "time_coverage_end": iso(observations.days[-1])}
    attrs |= {name: str(value) for name, value in asdict(options).items() if value is not None}
    if options.is_nox:  # An estimate replaces these words by its region's numbers, once it has computed them.
        attrs["lifetime_hours"] = attrs.get("lifetime", FROM_DATA)
        attrs.setdefault("amf_factor", FROM_DATA)
    attrs["wind_scale"] = str(observations.wind_scale(options).overpass)
    attrs["region"] = region.name if region else WHOLE_CUBE
    if region:
        attrs["outline"] = shapely.to_wkt(region.shape.simplify(observations.grid.dlon / 20), 4)
    return attrs


def reported_gas(gas: str) -> str:
    """What a cube of this gas gives the emission of."""
    return "NOx (as NO2)" if gas == "no2" else gas.upper()
