"""Emission maps and basin budgets from satellite methane observations.

`ingest` grids orbit files and winds into a Zarr store, called a cube. `estimate` computes budgets, hotspots and maps
from a cube. `plume` measures a point source's emission rate in individual overpasses. The `plot_*` functions draw a
cube or its results. The examples in the docstrings use the files that `dpipe demo` simulates.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpipe.api.cube import ingest, open_cube, refresh
    from dpipe.api.fields import divergence, emissions, enhancement, flux
    from dpipe.api.plots import plot_budgets, plot_column, plot_coverage, plot_day, plot_flux, plot_map, plot_wind_rose
    from dpipe.api.plumes import estimate_diffusivity, plume, scene_emission
    from dpipe.api.regional import budget, estimate, hotspots
    from dpipe.errors import DpipeWarning, InputError

__all__ = [
    "DpipeWarning",
    "InputError",
    "budget",
    "divergence",
    "emissions",
    "enhancement",
    "estimate",
    "estimate_diffusivity",
    "flux",
    "hotspots",
    "ingest",
    "open_cube",
    "plot_budgets",
    "plot_column",
    "plot_coverage",
    "plot_day",
    "plot_flux",
    "plot_map",
    "plot_wind_rose",
    "plume",
    "refresh",
    "scene_emission",
]

# Names load on first use, so that `dpipe --help` imports nothing heavy.
_HOMES = {
    "api.cube": ("ingest", "open_cube", "refresh"),
    "api.regional": ("budget", "estimate", "hotspots"),
    "api.plots": tuple(name for name in __all__ if name.startswith("plot_")),
    "api.fields": ("divergence", "emissions", "enhancement", "flux"),
    "api.plumes": ("estimate_diffusivity", "plume", "scene_emission"),
    "errors": ("DpipeWarning", "InputError"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("dpipe")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"dpipe.{module}"), name)
    raise AttributeError(f"module 'dpipe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
