"""Emission maps and basin budgets from satellite methane observations.

`ingest` grids orbit files and winds into a cube, once. `estimate` turns a cube into budgets, hotspots and maps.
`plume` gives one source's rate in single overpasses. The examples in their docstrings use the files that the command
`dpipe demo` simulates.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpipe.analysis.api import budget, divergence, emissions, enhancement, flux
    from dpipe.analysis.scenes import estimate_diffusivity, scene_emission
    from dpipe.cube.ingest.api import ingest, refresh
    from dpipe.cube.reader import open_cube
    from dpipe.errors import DpipeWarning, InputError
    from dpipe.point_sources.api import plume
    from dpipe.report.api import estimate, hotspots
    from dpipe.report.figures import plot_map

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
    "plot_map",
    "plume",
    "refresh",
    "scene_emission",
]

# Names load on first use, so that `dpipe --help` imports nothing heavy.
_HOMES = {
    "analysis.api": ("budget", "divergence", "emissions", "enhancement", "flux"),
    "analysis.scenes": ("estimate_diffusivity", "scene_emission"),
    "cube.ingest.api": ("ingest", "refresh"),
    "cube.reader": ("open_cube",),
    "errors": ("DpipeWarning", "InputError"),
    "point_sources.api": ("plume",),
    "report.api": ("estimate", "hotspots"),
    "report.figures": ("plot_map",),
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
