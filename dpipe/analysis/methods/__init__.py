"""The table of emission methods. Each method is defined, with its equations, in a module of this package."""

from collections.abc import Iterable, Sequence

from dpipe.analysis.methods.e1 import E1
from dpipe.analysis.methods.e2 import E2
from dpipe.analysis.methods.gradient import GRADIENT
from dpipe.analysis.methods.method import Method
from dpipe.analysis.methods.robust import MAX_DAILY_CYCLE as MAX_DAILY_CYCLE
from dpipe.analysis.methods.robust import ROBUST
from dpipe.analysis.options import AnalysisOptions
from dpipe.errors import InputError, choose_each

METHODS = {method.name: method for method in (ROBUST, E2, E1, GRADIENT)}


def leading_method(methods: Sequence[Method]) -> Method:
    """The method that stands for several: the default if it is among them, and otherwise the first."""
    return ROBUST if ROBUST in methods else methods[0]


def parse_methods(names: str | Iterable[str], options: AnalysisOptions) -> tuple[Method, ...]:
    """The methods that are named, if they suit the options."""
    methods = tuple(METHODS[name] for name in choose_each("method", names, METHODS))
    if not methods:
        raise InputError("Name at least one method.")
    for method in methods:
        if options.diffusion and not method.diffuses:
            raise InputError(
                f"--diffusion applies only to the methods robust, e2 and e1. Run {method.name} without it."
            )
    return methods
