"""`--storage-option`, and the places that it reaches."""

import json
from typing import Any

from dpipe.cli.flags import RunFlags
from dpipe.errors import InputError
from dpipe.storage import Location, options_for


def storage_options(flags: RunFlags) -> dict[str, Any]:
    options = {}
    for number, pair in enumerate(flags.storage_option, 1):
        key, equals, value = pair.partition("=")
        if not equals:  # it may be a secret, so it is not repeated
            raise InputError(f"Storage option {number} is not of the form KEY=VALUE.")
        try:
            parsed = json.loads(value.lower() if value.lower() in ("true", "false") else value)
        except ValueError:
            parsed = value
        options[key.strip()] = value if key.endswith(("key", "secret", "password")) else parsed
    return options


def located(place: str, role: str, flags: RunFlags) -> Location:
    return Location.of(place, options_for(role, storage_options(flags)))
