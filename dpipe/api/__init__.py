"""The public Python functions.

This module holds the decorators that document their parameters, and that replace command-line flags with argument
names in their error messages.
"""

import difflib
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

from dpipe.errors import InputError, in_callers_words
from dpipe.options import Option, Options, options_of
from dpipe.options.declarations import EmissionsArguments, EstimateArguments

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_SECTION = re.compile(r"(?:^Parameters\n-+\n(?P<own>.*?)\n)?(?=^Returns\n)", re.S | re.M)
_TYPES_IN_WORDS = {
    " | None": ", optional",
    " | ": " or ",
    "Iterable": "list",
    "Sequence": "list",
    "Mapping[str, Any]": "dict",
    "DateLike": "str or date",
    "Features": "path or geometries",
    "InventoryLike": "path or xarray object",
    "Place": "path",
    "RegionLike": "region",
}


def takes(arguments: Callable[Parameters, Options]) -> Callable[[Callable[..., Result]], Callable[Parameters, Result]]:
    """Make a public function whose parameters are the fields of a class of `arguments`.

    mypy and Pyright learn the parameters from this decorator's type. Jedi learns them from the function's body, which
    must therefore pass its `*args` and `**kwargs` to that class, and must leave them unannotated.
    """
    options = options_of(arguments)  # type: ignore[arg-type]
    return lambda function: _documented(function, inspect.signature(arguments), options)


def public(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make a public function that has a signature of its own. Its docstring may leave out any declared option."""
    return _documented(function, inspect.signature(function), options_of(EstimateArguments, EmissionsArguments))


def _documented(
    function: Callable[Parameters, Result], signature: inspect.Signature, options: Mapping[str, Option]
) -> Callable[Parameters, Result]:
    """Complete a function's numpydoc docstring, and have its errors name arguments and not flags."""
    names = [name for name in signature.parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        for name in (name for name in kwargs if name not in names):
            guess = "".join(f" Did you mean '{close}'?" for close in difflib.get_close_matches(name, names, n=1))
            raise TypeError(f"{function.__name__}() has no argument '{name}'.{guess}")
        signature.bind(*args, **kwargs)  # so that a missing argument is not reported against a class
        try:
            return function(*args, **kwargs)
        except InputError as error:
            error.args = (in_callers_words(str(error)),)
            raise

    def parameters_section(section: re.Match[str]) -> str:
        own = {entry.split()[0]: entry for entry in re.findall(r"^\w+ : .*\n(?: .*\n)*", section["own"] or "", re.M)}
        entries = (own.get(name) or _entry(name, options[name]) for name in names)
        return f"Parameters\n----------\n{''.join(entries)}\n"

    # The docstring gives the types in words. Spelt out in full, they would make help()'s first line fill a screen.
    plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    checked.__signature__ = inspect.Signature(plain)  # type: ignore[attr-defined]
    if function.__doc__:  # Python run with -OO keeps none
        checked.__doc__ = _SECTION.sub(parameters_section, inspect.cleandoc(function.__doc__), 1)
    return checked


def _entry(name: str, option: Option) -> str:
    """Return an option's entry in a numpydoc docstring."""
    kind = option.type
    for annotation, words in _TYPES_IN_WORDS.items():
        kind = kind.replace(annotation, words)
    if isinstance(option.default, str | int | float):
        kind += f", default {option.default!r}"
    return f"{name} : {kind}\n{textwrap.indent(textwrap.fill(' '.join(option.help.split()), 96), '    ')}\n"
