"""`--config FILE.toml`, turned into the flags that it stands for."""

import inspect
import json
from pathlib import Path
from typing import Any

from dpipe.cli.commands import estimate, ingest, plume, refresh, run
from dpipe.errors import InputError
from dpipe.text import read_toml

# One file serves all these commands, and each takes the keys that are its own flags.
KEYS = {
    command.__name__: inspect.signature(command).parameters.keys() - {"cube", "config"}
    for command in (run, ingest, estimate, refresh, plume)
}
_REGIONS = ("region", "search", "zones")
_INPUT_PATHS = ("orbits", "winds", "sites", "product", "inventory")


def with_config(arguments: list[str]) -> list[str]:
    """A command's arguments, with a flag added for each key of its --config file that they do not give."""
    given = {word.partition("=")[0]: n for n, word in enumerate(arguments) if word.startswith("--")}
    if "--config" not in given or arguments[0] not in KEYS:
        return arguments
    place = given["--config"]
    named = arguments[place].partition("=")[2] or "".join(arguments[place + 1 : place + 2])
    path = Path(named).expanduser()
    extra = []
    for key, value in read_toml(path, sorted(KEYS["run"] | KEYS["plume"])).items():
        flag = "--" + key.replace("_", "-")
        if key in KEYS[arguments[0]] and flag not in given and value is not False:
            words = _regions(key, value, path) if key in _REGIONS else _words(key, value, path)
            words = [_beside(path, word) if key in _INPUT_PATHS else word for word in words]
            extra += [flag] if value is True else [f"{flag}={word}" for word in words]
    return arguments + extra


def _regions(key: str, value: Any, path: Path) -> list[str]:
    """The text of a flag for each region. A table gives NAME=REGION for each of its entries."""
    from dpipe.regions.region import anchored

    if not isinstance(value, dict):
        return [anchored(word, path.parent) for word in _words(key, value, path)]
    if not value:
        raise InputError(f"{path}: [{key}] is empty. Give it entries such as north = [W, S, E, N].")
    words = []
    for name, spec in value.items():
        is_box = isinstance(spec, list) and all(isinstance(edge, int | float) for edge in spec)
        if not is_box and name.replace("-", "_").casefold() in KEYS["run"] | KEYS["plume"]:
            raise InputError(
                f"{path}: {name} is under [{key}], where it would be read as the name of a region. Move it above the "
                f"[{key}] line."
            )
        if not (is_box or isinstance(spec, str)):
            raise InputError(
                f"{path}: '{name}' under [{key}] must be a box [W, S, E, N], or a built-in name or a file in quotes. "
                "A name that holds a dot needs quotes too."
            )
        words += [f"{name}={word}" for word in _regions(key, spec, path)]
    return words


def _words(key: str, value: Any, path: Path) -> list[str]:
    """The text of a flag for one key's value, or several for a flag that is repeated."""
    if isinstance(value, dict):
        if key not in ("storage_option", "wind_facts", "orbit_facts"):
            raise InputError(f"{path}: {key} takes a value, not a table.")
        flat = {name: option for name, option in value.items() if not isinstance(option, dict)}
        for role in value.keys() - flat.keys():
            flat |= {f"{role}.{name}": option for name, option in value[role].items()}
        return [f"{name}={option if isinstance(option, str) else json.dumps(option)}" for name, option in flat.items()]
    if not isinstance(value, list):
        return [str(value).strip()]
    if all(isinstance(item, int | float) for item in value):  # a box, or hours
        return [",".join(map(str, value))]
    return [word for item in value for word in _words(key, item, path)]


def _beside(config: Path, word: str) -> str:
    """A relative input lies beside the config file if it is there, and else in the working folder."""
    first = Path(word.partition(":")[0]).parts[:1]
    if not first or "://" in word or word == "product":
        return word
    is_there = any(config.parent.glob(first[0])) if "*" in first[0] else (config.parent / first[0]).exists()
    return str(config.parent / word) if is_there else word
