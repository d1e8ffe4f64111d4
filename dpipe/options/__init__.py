"""The machinery for declaring options and reading their declarations. The options themselves are in `declarations.py`.

An option is a field of a dataclass: a name, a type, a default, and a docstring that is its help. `api/` makes the
keyword arguments and their documentation from these fields, `cli/` makes the flags and the config keys, and the classes
that hold checked settings inherit them. This package imports no large library, which keeps `dpipe --help` quick.
"""

import ast
import inspect
import sys
from dataclasses import Field, dataclass, fields
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, SupportsFloat

from dpipe.errors import expect

_NUMBERS = {"int": SupportsFloat, "float": SupportsFloat, "float | None": SupportsFloat | None}


@dataclass(frozen=True)
class Options:
    """The base class of every group of options. It refuses anything but a number where a number is declared."""

    def __post_init__(self) -> None:
        for field in fields(self):
            expect(_NUMBERS.get(_type_of(field), object), "a number", **{field.name: getattr(self, field.name)})

    def shared_with(self, *groups: type["Options"]) -> dict[str, Any]:
        """Return the values of those options that these other groups have too."""
        names = {field.name for group in groups for field in fields(group)}
        return {name: value for name, value in vars(self).items() if name in names}


class Option(NamedTuple):
    """One declaration. `type` is its annotation as text, and `default` is `dataclasses.MISSING` if it has none."""

    type: str
    default: Any
    help: str
    group: str  # the name of the class that declares it


def options_of(*groups: type[Options]) -> dict[str, Option]:
    """Return the options of these groups by name. A later group's declaration replaces an earlier one."""
    options = {}
    for group in groups:
        for field in fields(group):
            owner = next(base for base in group.__mro__ if field.name in inspect.get_annotations(base))
            text = _field_docstrings(owner.__module__)[owner.__name__, field.name]
            options[field.name] = Option(_type_of(field), field.default, text, owner.__name__)
    return options


def _type_of(field: Field[Any]) -> str:
    """Return a field's annotation as text. It cannot be evaluated, since it may name a class from a large library."""
    return field.type if isinstance(field.type, str) else inspect.formatannotation(field.type)


@cache
def _field_docstrings(module: str) -> dict[tuple[str, str], str]:
    """Editors show a field's docstring, but Python discards it, so it is read from the module's source."""
    docstrings = {}
    for group in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(group, ast.ClassDef):
            for pair in pairwise(group.body):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        docstrings[group.name, name] = inspect.cleandoc(text)
    return docstrings
