"""The methods. Each is a row: which daily quantities to average over time, and a stencil to apply to the means."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpipe.analysis.cells.observations import EXTRAS
from dpipe.analysis.daily.days import Quantity, divergence, flux, wind_and_surface
from dpipe.analysis.daily.gradient import east_face, north_face
from dpipe.analysis.daily.robust import weighted_flux
from dpipe.analysis.options import AnalysisOptions
from dpipe.errors import InputError, choose_each
from dpipe.kernels.stencils import SECOND_ORDER, Operator, Stencil, face_average, net_outflow, unchanged


class Mean(NamedTuple):
    """The time mean of one term of a daily quantity."""

    quantity: Quantity
    term: int = 0
    has_feedback: bool = False  # then its replicates allow for the levels that `robust` has fitted


EASTWARD, NORTHWARD, ENHANCEMENT = (Mean(flux, term) for term in range(3))
PLAIN_WIND, PRESSURE = Mean(wind_and_surface), Mean(wind_and_surface, 4)


def _chosen_stencil(options: AnalysisOptions) -> Stencil:
    return options.stencil


def _second_order(options: AnalysisOptions) -> Stencil:
    return SECOND_ORDER


@dataclass(frozen=True)
class Method:
    """One way from days to a map: `operator` is applied to the time `means`, and gives emission in mol m-2 s-1."""

    name: str
    # The operator's fields, of which it may use only the first few.
    means: tuple[Mean, ...]
    # Made from the options, dx and dy.
    operator: Callable[[AnalysisOptions, np.ndarray, float], Operator]
    # Cells on each side that its daily quantities look at. The operator knows its own.
    halo: Callable[[AnalysisOptions], int]
    # The cube's optional variables that it uses.
    reads: tuple[str, ...] = ()
    # Whether it takes --diffusion, needs the background removed, and smooths its means across small holes.
    diffuses: bool = True
    needs_background: bool = True
    bridges: bool = False
    # The mean of u, with the weights that the method gives its days. The next term is v.
    wind: Mean = PLAIN_WIND
    # Variables that it warns of lacking. The terms after v say whether each was there.
    corrections: tuple[str, ...] = ()
    # The stencil whose divergence spreads a point source over cells as this method does.
    spreads_as: Callable[[AnalysisOptions], Stencil] = _chosen_stencil


def _divergence(options: AnalysisOptions, dx: np.ndarray, dy: float) -> Operator:
    return net_outflow(options.stencil, dx, dy, options.diffusion, options.decay)


def _as_it_is(options: AnalysisOptions, dx: np.ndarray, dy: float) -> Operator:
    return unchanged(dx)


def _faces(options: AnalysisOptions, dx: np.ndarray, dy: float) -> Operator:
    return face_average(dx, dy, options.decay)


def _none(options: AnalysisOptions) -> int:
    return 0


def _two_cells(options: AnalysisOptions) -> int:
    return 2


def _stencil_halo(options: AnalysisOptions) -> int:
    return options.stencil.halo


E2 = Method("e2", (EASTWARD, NORTHWARD, ENHANCEMENT), _divergence, halo=_none)
E1 = Method("e1", (Mean(divergence),), _as_it_is, halo=_stencil_halo)
GRADIENT = Method(
    "gradient",
    (Mean(east_face), Mean(north_face), ENHANCEMENT),
    _faces,
    halo=_two_cells,
    reads=("altitude", "albedo", "weight"),
    diffuses=False,
    needs_background=False,
    spreads_as=_second_order,
)
ROBUST = Method(
    "robust",
    (Mean(weighted_flux, 0, has_feedback=True), Mean(weighted_flux, 1, has_feedback=True), Mean(weighted_flux, 2)),
    _divergence,
    halo=_none,
    reads=EXTRAS,
    bridges=True,
    wind=Mean(weighted_flux, 3),
    corrections=("averaging_kernel", "earlier_speed"),
)
METHODS = {method.name: method for method in (ROBUST, E2, E1, GRADIENT)}


def extras_of(methods: Iterable[Method]) -> tuple[str, ...]:
    """The cube's optional variables that these methods read."""
    return tuple(name for method in methods for name in method.reads)


def parse_methods(names: str | Iterable[str], options: AnalysisOptions) -> tuple[Method, ...]:
    """The methods that are named, if they suit the options."""
    methods = tuple(METHODS[name] for name in choose_each("method", names, METHODS))
    if not methods:
        raise InputError("Name at least one method.")
    for method in methods:
        if options.diffusion and not method.diffuses:
            raise InputError(f"--diffusion is for robust, e2 and e1. Run {method.name} without it.")
    return methods
