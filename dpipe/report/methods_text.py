"""A paragraph of methods for a paper, from one estimate's own settings."""

import re
from collections.abc import Iterator
from importlib.metadata import version

from dpipe.analysis.maps import WHOLE_CUBE, reported_gas
from dpipe.analysis.nox import AMF_FACTOR, NOX_RATIO
from dpipe.caveats import SIMULATED
from dpipe.dates import iso
from dpipe.regions.region import BASINS
from dpipe.report.page_words import method_name, region_name
from dpipe.report.wording import Row, of_nox, stated
from dpipe.results.estimate_graph import EstimateGraph
from dpipe.results.tables import Tables

ROBERTS = (
    "Roberts, C., IJzermans, R., Randell, D., Jones, M., Jonathan, P., Mandel, K., Hirst, B. and Shorttle, O. (2023), "
    "Avoiding methane emission rate underestimates when using the divergence method, arXiv:2304.10303."
)
CITED = {
    "Beirle et al., 2019": "Beirle, S. et al. (2019), Pinpointing nitrogen oxide emissions from space, Science "
    "Advances 5, eaax9800.",
    "Roberts et al., 2023": ROBERTS,
    "Sun, 2022": "Sun, K. (2022), Derivation of emissions from satellite-observed column amounts and its application "
    "to TROPOMI NO2 and CO observations, Geophysical Research Letters 49 (23).",
    "Beirle et al., 2023": "Beirle, S. et al. (2023), Improved catalog of NOx point source emissions (version 2), "
    "Earth System Science Data 15, 3051–3073.",
    "Hersbach et al., 2020": "Hersbach, H. et al. (2020), The ERA5 global reanalysis, Quarterly Journal of the Royal "
    "Meteorological Society 146, 1999–2049.",
}
METHOD_WORDS = {
    "robust": "the divergence of a weighted time-mean flux (after Roberts et al., 2023), relative to a background "
    "fitted to the whole period, with weights that compensate for uneven sampling by cloud cover, season and wind",
    "e2": "the divergence of the time-mean flux (E2 of Roberts et al., 2023)",
    "e1": "the time mean of the daily flux divergence (E1 of Roberts et al., 2023)",
    "gradient": "the time mean of the directional derivative of the column along the wind (after Sun, 2022)",
}
METHOD_LABELS = {"e2": " (E2)", "e1": " (E1)"}
BACKGROUND_WORDS = {
    "low": "The background was fitted to the lower quartile of the observations.",
    "all": "The background was fitted to all the observations.",
    "none": "No background was removed.",
    "own": "A background supplied by the user was subtracted, and none was fitted.",
}
FACTOR_WORDS = {"daily_cycle": "the diurnal cycle of the wind", "kernel_factor": "the averaging kernel"}
HEIGHT_WORDS = {
    "product": "the 10 m winds supplied with the satellite product",
    "station": "taken from surface stations",
    "layer": "taken from {model} and averaged over the lowest 500 m",
    "pbl": "taken from {model} and averaged over the boundary layer",
    "given": "taken from {model} at an unspecified height",
}
LEVEL_WORDS = {  # for winds that the user supplied
    "product": "winds at 10 m",
    "station": "surface station winds",
    "layer": "means over the lowest 500 m",
    "pbl": "means over the boundary layer",
    "given": "winds at an unspecified height",
}
FILTER_WORDS = {
    "min_albedo": "had a surface albedo below {}",
    "max_albedo": "had a surface albedo above {}",
    "max_blended_albedo": "had a blended albedo above {}",
    "max_aerosol": "had an aerosol optical thickness above {}",
    "drop_water": "were partly or wholly over water",
    "drop_glint": "were sun-glint observations over open water",
    "drop_coast": "were coastal, or contained some water and had a poor spectral fit",
}
ORDER_WORDS = {2: "second", 4: "fourth"}


def methods_paragraph(estimate: EstimateGraph, results: Tables) -> str:
    """The paragraph, and after blank lines what was assumed of the data, and each work that the paragraph cites."""
    observations, choices, options = estimate.observations, estimate.choices, estimate.choices.options
    settings, attrs, days = observations.settings, observations.attrs, estimate.regions[0].observations.days
    processors = ", ".join(line.split()[-1] for line in str(attrs.get("processors", "")).splitlines())
    filters = [FILTER_WORDS[name].format(value) for name, value in settings.get("filters", {}).items() if value]
    source = re.sub(r"^([\w-]+): (\S+)$", r"product \1, variable \2", str(attrs.get("source") or ""))
    product = ", ".join(
        filter(
            None,
            [
                source.replace("product s5p-", "Sentinel-5P TROPOMI product s5p-"),
                processors and f"processor {processors}",
            ],
        )
    )
    model = settings.get("wind_model") or "ERA5"
    model += " (Hersbach et al., 2020)" * (model.casefold() == "era5")
    height = HEIGHT_WORDS.get(settings.get("wind_height", ""), "taken from {model} at {height}")
    level = re.sub(r"(?<=\d)m$", " m", settings.get("wind_height", ""))
    places = " and ".join(_place(region.name) for region in estimate.regions)
    hours = ", ".join(map(str, settings.get("wind_hours", ())))
    methods = "; and as ".join(METHOD_WORDS.get(each.name, each.name) for each in choices.methods)
    own = observations.own_inputs
    sentences = [
        "These results are from simulated data." * (SIMULATED in attrs.get("caveats", "")),
        f"{reported_gas(observations.gas)} emissions from {places} between {iso(days[0])} and {iso(days[-1])} were "
        f"estimated with dpipe {version('dpipe')}, using the flux divergence method (Beirle et al., 2019).",
        f"Observations{f' ({product})' * bool(product)} were analysed on a daily {observations.grid.dlat:.3g}° grid.",
        f"Only pixels with a quality value of at least {settings['min_qa']:g} were used."
        if "min_qa" in settings
        else "",
        f"Pixels were excluded if they {'; or '.join(filters)}." * bool(filters),
        "The winds were supplied by the user." * ("winds" in own),
        f"The winds were {height.format(model=model, height=level)}, sampled at "
        f"{f'{hours} UTC' if hours else 'the time of the overpass'}."
        * ("wind_height" in settings and "winds" not in own),
        f"They were treated as {LEVEL_WORDS.get(level, f'winds at {level}')}."
        * ("wind_height" in settings and "winds" in own),
        f"The winds were read from snapshot {attrs.get('wind_snapshots')} of their archive."
        * bool(attrs.get("wind_snapshots")),
        "The winds were changed by the user before the analysis." * (observations.winds_changed and "winds" not in own),
        _wind_scale(estimate),
        f"Emissions were calculated as {methods}.",
        f"Derivatives were evaluated with {ORDER_WORDS[options.order]}-order finite differences.",
        BACKGROUND_WORDS["own" if "background" in own else options.background],
        "Observations outside a mask supplied by the user were excluded." * ("mask" in own),
        f"Observations with wind speeds below {options.min_wind:g} m/s were excluded." * bool(options.min_wind),
        f"Cells observed on fewer than {options.min_days} days were excluded." * bool(options.min_days > 1),
        f"Horizontal diffusion was included, with a diffusivity of {options.diffusion:g} m²/s."
        * bool(options.diffusion),
        f"A chemical lifetime of {options.lifetime} h ± {options.lifetime_error:.0%} was assumed."
        * bool(options.lifetime),
        *_nox_factors(estimate, results),
        f"Budgets were obtained{f' for each {options.period}' * (options.period != 'all')} by summing the emissions "
        "over each region, with cells that have no estimate counted as zero. Each 95% interval includes the sampling "
        f"error (from a jackknife over 24 blocks of days), an uncertainty of {options.wind_error:.0%} in the wind "
        "speed, the uncertainty of any scaling of the wind, persistent retrieval biases, and the emission that the "
        "method can miss when a source is wide or only partly observed.",
        f"The results were compared with the inventory {estimate.inventory.name}." if estimate.inventory else "",
        "Each budget was divided among sectors in proportion to their inventory emissions, smoothed to the resolution "
        "of the map." * bool(estimate.inventory and estimate.inventory.sectors),
        "The sensitivity of the budgets to each analysis choice was tested with paired jackknife replicates."
        * choices.sensitivity,
        *(_result(row) for row in results.headline.to_dict("records")),
        str(attrs.get("acknowledgement", "")).replace(SIMULATED, "").strip(),
    ]
    text = " ".join(filter(None, sentences))
    notes = [line for line in observations.caveats if line != SIMULATED]
    notes += results.omissions
    notes += estimate.inventory.notes if estimate.inventory else ()
    about_data = [" ".join(["Notes on the data:", *notes])] if notes else []
    return "\n\n".join([text, *about_data, *(work for key, work in CITED.items() if key in text)]) + "\n"


def _place(name: str) -> str:
    """Describe a region for a sentence. A name that the user chose stays as it is."""
    if name == WHOLE_CUBE:
        return "the whole study area"
    if name in BASINS:
        return "the globe" if name == "global" else f"the {region_name(name)} region"
    if (edges := region_name(name)) != name:
        return f"the area ({edges})" if name.startswith("box") else f"the outlined area (within {edges})"
    return name


def _wind_scale(estimate: EstimateGraph) -> str:
    observations, choices = estimate.observations, estimate.choices
    scale = observations.wind_scale(choices.options)
    if scale.overpass == 1:
        return "The winds were not scaled."
    if choices.options.wind_scale:
        return f"The winds were multiplied by {scale.overpass:g}."
    uses_earlier = "earlier_speed" in observations.arrays.keys() & choices.leading.reads
    earlier = f", and those of the hours before the overpass by {scale.earlier:.2f}" * uses_earlier
    return (
        f"To represent the mean wind in the boundary layer, the winds were multiplied by {scale.overpass:.2f}"
        f"{earlier}. This scaling was derived from radiosonde and reanalysis profiles."
    )


def _nox_factors(estimate: EstimateGraph, results: Tables) -> Iterator[str]:
    """Where each factor of a result of NOx came from, and its standard error."""
    options = estimate.choices.options
    used = {region.name: own for region in estimate.regions if (own := results.factors_of(region.name))}
    if not used:
        return
    published = f"{NOX_RATIO.value} ± {NOX_RATIO.error:.0%} (Beirle et al., 2023)"
    yield f"NO2 was converted to NOx with a NOx/NO2 ratio of {options.nox_ratio or published}."
    for name, own in used.items():
        if not options.lifetime:
            fitted = "fitted to the change in the NO2 distribution with the wind"
            fitted += ", by season where the data allowed" * any(fit.seasons for fit in results.lifetime_fits[name])
            origin = _origin(own["is_fitted"], fitted, "the published value for that latitude")
            lifetime = f"{own['lifetime_hours']:.1f} h ± {own['lifetime_error']:.0%}"
            yield f"For {_place(name)}, the lifetime of {lifetime} was {origin}."
        if not options.amf_factor:
            origin = _origin(own["has_kernel"], "taken from the averaging kernel", "the published mean")
            correction = f"{own['amf_factor']:.2f} ± {AMF_FACTOR.error:.0%}"
            yield f"For {_place(name)}, the air-mass correction of {correction} was {origin}."
    yield f"Enhancements were multiplied by an air-mass correction of {options.amf_factor}." * bool(options.amf_factor)
    yield "The uncertainties of these factors are included in the intervals."


def _origin(share: float, from_data: str, published: str) -> str:
    """Say where a factor came from, given the `share` of a region in which the data gave it."""
    published += " (as in Beirle et al., 2023)"
    if 0.005 < share < 0.995:
        return f"{from_data} for {share:.0%} of the data, and was otherwise {published}"
    return from_data if share > 0.5 else published


def _result(row: Row) -> str:
    """One budget, with the factors that its method applied."""
    applied = [f"{row[name]:.2f} for {cause}" for name, cause in FACTOR_WORDS.items() if abs(row[name] - 1) >= 0.005]
    factors = f" This includes a correction factor of {' and one of '.join(applied)}." * bool(applied)
    method = f"the {method_name(row['method']).lower()} method" + METHOD_LABELS.get(row["method"], "")
    return f"For {_place(row['region'])}, {method} gives {stated(row)}.{factors} {of_nox(row)}".rstrip()
