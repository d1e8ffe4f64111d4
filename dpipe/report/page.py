"""`report.html`: one file that works offline. Its template, style and script are in `assets/`."""

import base64
import json
import math
import time
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from dpipe.analysis.estimate import Estimate, Results
from dpipe.analysis.mapping.maps import SIGMA_COVERS
from dpipe.analysis.plan import RegionPlan
from dpipe.dates import iso
from dpipe.errors import SIMULATED
from dpipe.report import coasts
from dpipe.report.figures import LOOKS, METHOD_COLOURS, MISSING, colour_limit
from dpipe.report.tables import records

MAP_BYTES = 9_000_000  # for all the maps, which are coarsened to fit, so that the page stays under 15 MB
HOTSPOTS_PER_MAP = 25
PAPER = (
    "Method: Roberts, IJzermans, Randell, Jones, Jonathan, Mandel, Hirst and Shorttle (2023), Avoiding methane "
    "emission rate underestimates when using the divergence method, arXiv:2304.10303."
)


@dataclass(frozen=True)
class Provenance:
    """What is needed to repeat a run, beyond what the cube and the estimate know."""

    command: str
    inputs: dict[str, str]


def render(estimate: Estimate, results: Results, maps: Sequence[xr.Dataset], provenance: Provenance) -> str:
    record, cells = estimate.record, sum(each.days.size for each in maps)
    data = {
        "regions": [
            _region(plan, each, MAP_BYTES * each.days.size / cells) for plan, each in zip(estimate.plans, maps)
        ],
        "methods": [{"name": each.name, "colour": METHOD_COLOURS[each.name]} for each in estimate.methods],
        "budget": _packed(json.dumps(records(results.budget)).encode()),
        "warnings": _packed(json.dumps(records(results.warnings)).encode()),
        "hotspots": _packed(
            json.dumps(
                records(results.hotspots.groupby(["region", "period", "method"]).head(HOTSPOTS_PER_MAP))
            ).encode()
        ),
        "looks": {
            name: {
                "units": look.units,
                "centred": look.centred,
                "colours": look.colours(np.arange(256), bytes=True)[:, :3].tolist(),
            }
            for name, look in LOOKS.items()
        },
        "missing": MISSING,
    }
    made_with = json.loads(record.attrs.get("dpipe_settings", "{}"))
    made_with |= made_with.pop("filters", {})
    environment = jinja2.Environment(loader=jinja2.PackageLoader("dpipe.report", "assets"), autoescape=True)
    days = estimate.plans[0].tiling.record.days
    return environment.get_template("page.html").render(
        title=maps[0].attrs["title"],
        dates=f"{iso(days[0])} to {iso(days[-1])}",
        simulated=SIMULATED in record.attrs.get("caveats", ""),
        data=data,
        sigma_covers=SIGMA_COVERS,
        most_hotspots=HOTSPOTS_PER_MAP,
        command=provenance.command,
        sections={
            "Inputs": provenance.inputs | ({"inventory": estimate.inventory.name} if estimate.inventory else {}),
            "Cube": _shown(made_with),
            "Estimate": _shown(asdict(estimate.options))
            | {f"days left out, {k}": v for k, v in results.days_left_out.items()},
        },
        credits=[record.attrs.get("acknowledgement", "").strip(), coasts.CREDIT, PAPER],
        made=f"dpipe {version('dpipe')} on {time.strftime('%Y-%m-%d', time.gmtime())}",
    )


def _shown(settings: dict[str, Any]) -> dict[str, Any]:
    listed = {key: ", ".join(map(str, value)) if isinstance(value, list) else value for key, value in settings.items()}
    return {
        key.replace("_", " "): value
        for key, value in listed.items()
        if value is not None and value is not False and value != ""
    }


def _region(plan: RegionPlan, maps: xr.Dataset, allowance: float) -> dict[str, Any]:
    grid, factor = plan.tiling.grid, 1
    while (layers := _layers(maps, factor, allowance)) is None:
        factor = math.ceil(factor * 1.3)
    outlines = [coasts.outline_lines(each.shape, grid.box) if each else [] for each in plan.zones.outlines]
    lines = coasts.geography(grid.box) | {
        "outline": outlines[0],
        "zones": [line for each in outlines[1:] for line in each],
    }
    shape = {
        "nx": math.ceil(grid.nx / factor),
        "ny": math.ceil(grid.ny / factor),
        "dlon": grid.dlon * factor,
        "dlat": grid.dlat * factor,
    }
    return {
        "name": plan.name,
        "periods": plan.means.periods.labels,
        "grid": grid.box._asdict() | shape | {"factor": factor},
        "lines": _packed(
            json.dumps(
                {name: [np.round(line, 3).ravel().tolist() for line in some] for name, some in lines.items()}
            ).encode()
        ),
        "layers": layers,
    }


def _layers(maps: xr.Dataset, factor: int, allowance: float) -> list[dict[str, Any]] | None:
    """Each period's maps, averaged over blocks of `factor` cells a side, or None if they pass the allowance."""
    periods, size = [], 0
    coarsest = factor >= max(maps.days.shape[1:])
    for period in range(maps.sizes["time"]):
        layers = {}
        for name, field in maps.data_vars.items():
            if factor == 1 or not str(name).endswith("_sigma"):  # neighbours' errors are not independent
                values = (
                    field[period].reset_coords(drop=True).coarsen(lat=factor, lon=factor, boundary="pad").mean().values
                )  # type: ignore[attr-defined]
                layers[str(name)] = _layer(values * LOOKS[str(name).partition("_")[0]].scale)
        periods.append(layers)
        size += sum(len(layer["data"]) + 60 for layer in layers.values())
        if size > allowance * min(2 * (period + 1) / maps.sizes["time"], 1) and not coarsest:
            return None
    return periods


def _layer(values: np.ndarray) -> dict[str, Any]:
    """Half precision, in units of a power of two so that counts stay exact, with high and low bytes apart."""
    limit = colour_limit(values)
    unit = 2.0 ** round(math.log2(limit))
    halves = np.clip(values / unit, -65000, 65000).astype("<f2")
    return {"limit": limit, "unit": unit, "data": _packed(halves.view(np.uint8).reshape(-1, 2).T.tobytes())}


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 4)).decode()
