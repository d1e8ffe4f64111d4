"""What dpipe raises and warns of, and the wording that its messages share."""

import difflib
import warnings
from collections.abc import Collection, Iterable

SIMULATED = "These data are simulated."


class InputError(ValueError):
    """Input that dpipe cannot use. The message names the cause and the way out."""


class DpipeWarning(UserWarning):
    """A result was made, but there is a reason to doubt it."""


def warn(message: str) -> None:
    warnings.warn(message, DpipeWarning, stacklevel=3)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, choices: Collection[str]) -> str:
    """The closest choice if there is one, and then the choices."""
    lowered = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), lowered, n=1)
    guess = f"Did you mean '{lowered[close[0]]}'? " if close else ""
    return f"{guess}Choices: {listing(choices, 40)}."


def choose(what: str, name: str, choices: Collection[str]) -> str:
    """The choice that `name` spells, in any letter case."""
    for choice in choices:
        if str(name).strip().casefold() == choice.casefold():
            return choice
    raise InputError(f"Unknown {what} '{name}'. {suggestion(str(name), choices)}")


def reason(error: BaseException) -> str:
    """One line from any exception."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
