"""Whether two runs were asked for the same thing, so that the later one may replace the earlier one's results.

A request maps the name of every option that shapes the results to its value, defaults included. An option that the
earlier run did not record is not compared, so that a new release with a new option still renews its folders.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from dpipe.storage import Location

Request = Mapping[str, Any]
ANY = "(any)"  # stands for a value that an earlier release did not record, and matches every value but None
UNKNOWN = "not recorded"  # stands for one that matches nothing
LONGEST = 120  # characters of JSON. A longer value, such as a list of sites, is recorded only as a digest.
_DIGEST, _ALIASES = "sha1:", "aliases"


def recorded(request: Request) -> dict[str, Any]:
    """A request as a manifest keeps it."""
    texts = {name: json.dumps(value, sort_keys=True) for name, value in request.items()}
    return {
        name: json.loads(text) if len(text) <= LONGEST or _aliases(request[name]) else digest(text)
        for name, text in texts.items()
    }


def digest(text: str) -> str:
    """A value that can be compared with another, but that is not shown in a message."""
    return _DIGEST + hashlib.sha1(text.encode()).hexdigest()


def known_by(shown: Any, *aliases: Any) -> dict[str, Any]:
    """A value that can be recognised in several ways, as an outline is by its file's name or by its shape.

    Two such values agree if they have any alias in common. `shown` is only for messages.
    """
    return {"shown": shown, _ALIASES: [digest(json.dumps(alias, sort_keys=True)) for alias in aliases]}


def cube_at(cube: Location, folder: Location) -> dict[str, Any]:
    """A stored cube is the same one at the same place, and also after it has moved together with its results."""
    place, results = (os.path.realpath(each.url) if each.is_local else str(each) for each in (cube, folder))
    return known_by(str(cube), place, os.path.relpath(place, results))


def differences(earlier: Request, request: Request) -> list[str]:
    """A phrase for each option in which a request differs from an earlier, recorded one."""
    now = recorded(request)
    return [_phrase(name, old, now.get(name)) for name, old in earlier.items() if not _agrees(name, old, now.get(name))]


def _agrees(name: str, old: Any, new: Any) -> bool:
    if name == "end":  # an ISO date, or None for no end. A later one only adds days to the results.
        return new is None or (old is not None and new >= old)
    return bool(new == old or _aliases(old) & _aliases(new) or (old == ANY and new is not None))


def _aliases(value: Any) -> set[str]:
    return set(value.get(_ALIASES, ())) if isinstance(value, dict) else set()


def _phrase(name: str, old: Any, new: Any) -> str:
    option = "the cube" if name == "cube" else "--" + name.replace("_", "-")
    before, after = _in_words(old), _in_words(new)
    if name == "end":
        return f"--end is now {after}, and the results run to {old or 'the last day that was available'}"
    if before == after or _DIGEST in before + after:
        return f"{option} differs"
    return f"{option} was {before} and is now {after}"


def _in_words(value: Any) -> str:
    if _aliases(value):
        return _in_words(value["shown"])
    if value is None or value is False or value == []:
        return "not given"
    if isinstance(value, list):
        return ", ".join(map(_in_words, value))
    return "given" if value is True or value == ANY else str(value)
