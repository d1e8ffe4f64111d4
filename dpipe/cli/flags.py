"""How declared options become a command's flags, and the flags that only the command line has."""

import inspect
import json
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import MISSING, dataclass
from functools import cache
from typing import Annotated, Any

from cyclopts import Parameter

from dpipe.errors import InputError
from dpipe.options import Option, Options, options_of

Command = Callable[..., int]

# The heading under which --help shows each group of options. Any other stands under Parameters.
_HEADINGS = {
    "Analysis": ("MethodOption", "PeriodOption", "MapOptions", "ChemistryOptions", "UncertaintyOptions"),
    "Dates": ("DateOptions",),
    "Orbits and winds": ("SourceOptions", "ReadingOptions", "InputOptions", "IngestArguments"),
    "Pixel filters": ("Filters",),
    "Where it runs": ("RunFlags",),
}
_SCALARS = {"bool": bool, "int": int, "float": float}
_MAY_START_WITH_MINUS = {"region", "zones", "at", "search", "start"}


@dataclass(frozen=True, kw_only=True)
class RunFlags(Options):
    workers: int | None = None
    """Start a local cluster of this many processes. By default, a cluster starts only for a large job."""
    scheduler: str | None = None
    """The address of a running dask scheduler."""
    scheduler_wait: float = 10
    """The number of seconds to wait for that scheduler to start."""
    storage_option: list[str] | None = None
    """An option for fsspec, as KEY=VALUE. A key that starts with "orbits.", "winds.", "cube." or "out." applies only to
    that location."""
    config: str | None = None
    """A TOML file that sets any of these flags. A flag on the command line overrides the file."""


@dataclass(frozen=True, kw_only=True)
class StudyFlags(Options):
    cube: str | None = None
    """The cube to use, in the studies basin and recovery."""
    region: str | None = None
    """The region to use, in the studies basin, recovery and transport."""
    zones: str | None = None
    """An outline file of sub-regions, for the studies basin and transport."""
    background: str | None = None
    """The cells that the study basin fits the background to: "low" (the default), "all" (as in the paper) or "none"."""
    scenes: int | None = None
    """The number of simulated scenes in each ensemble. By default 80 for validation, 40 for recovery and 3 for
    transport."""
    scenario: list[str] | None = None
    """Run only these scenarios of the study validation."""
    emission: float | None = None
    """The emission that the study recovery adds, in Tg/yr. By default 3."""
    weather: str | None = None
    """The source of the wind statistics in the study recovery: "cube" (the default) or "simulator"."""
    inventory: str | None = None
    """A gridded inventory that the study transport uses in place of uniform square sources. It is given as for
    dpipe estimate."""
    inventory_units: str | None = None
    """The inventory's units, if those in the file are missing or wrong."""


def with_flags(function: Command, groups: Sequence[type[Options]], only: Collection[str]) -> Command:
    """Give a command a flag for each option of these groups, or for `only` some of them, and for each of `RunFlags`.

    The function receives `run_flags`, and as `**flags` only those others that the user gave. So a refresh can keep the
    rest of a folder's flags. An option that the function names as a parameter keeps its place and gains its help.
    """
    options = {name: option for name, option in options_of(*groups).items() if name in only or not only}
    options |= (run_options := options_of(RunFlags))
    options.pop("storage_options", None)  # The command line has --storage-option, once for each key.
    if "regions" in options:  # Likewise --region.
        options.pop("region", None)
        options = {"region": options.pop("regions")} | options

    parameters = []
    for name, own in inspect.signature(function).parameters.items():
        if name in options:
            parameters.append(own.replace(annotation=_annotation(name, options.pop(name))))
        elif name not in ("run_flags", "flags"):
            parameters.append(own)
    for name, option in options.items():
        if option.default is not MISSING:
            annotation = _annotation(name, option)
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )

    def command(*arguments: Any, **flags: Any) -> int:
        run_flags = RunFlags(**{name: flags.pop(name) for name in run_options if name in flags})
        return function(*arguments, run_flags=run_flags, **{name: flags[name] for name in flags if flags[name] != []})

    command.__name__, command.__doc__ = function.__name__, function.__doc__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command


@cache  # The commands share most of their options, and every command waits for all to be described.
def _annotation(name: str, option: Option) -> Any:
    """Describe an option to the parser. A flag takes a number, or text, or for a list or a mapping several texts."""
    is_list = bool(re.search(r"Iterable|Mapping|list\[", option.type))
    text = " ".join(option.help.partition("\n\n")[0].split())
    text = re.sub(r"`(\w+)`", lambda name: "--" + name[1].replace("_", "-"), text)
    text += " This flag may be repeated." if is_list else ""
    if isinstance(option.default, str | int | float) and option.default is not False:
        text += f" [default: {option.default}]"
    parameter = Parameter(
        help=text,
        allow_leading_hyphen=name in _MAY_START_WITH_MINUS,
        consume_multiple=is_list and name not in (*_MAY_START_WITH_MINUS, "storage_option"),
        show_default=False,
    )
    for heading, groups in _HEADINGS.items():
        if option.group in groups:
            parameter = Parameter.combine(parameter, Parameter(group=heading))
    return Annotated[list[str] if is_list else _SCALARS.get(option.type.removesuffix(" | None"), str), parameter]


def storage_options(flags: RunFlags) -> dict[str, Any]:
    """The values of --storage-option as a dictionary. Each is read as JSON if it can be, but for secrets."""
    options = {}
    for number, pair in enumerate(flags.storage_option or (), 1):
        key, equals, value = pair.partition("=")
        if not equals:  # it may be a secret, so it is not repeated
            raise InputError(f"Storage option {number} is not of the form KEY=VALUE.")
        try:
            parsed = json.loads(value.lower() if value.lower() in ("true", "false") else value)
        except ValueError:
            parsed = value
        options[key.strip()] = value if key.endswith(("key", "secret", "password")) else parsed
    return options
