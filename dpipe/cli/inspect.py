"""`dpipe inspect`."""

from collections.abc import Sequence
from pathlib import Path

from dpipe.cli.flags import RunFlags
from dpipe.cli.places import located
from dpipe.cli.terminal import show
from dpipe.errors import InputError, choose
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.sources.describe import describe
from dpipe.sources.files.search import find_files
from dpipe.sources.orbits.product_file import product_from, read_product_file

UNUSABLE = 3


def inspect_files(
    places: Sequence[str], product: str | None, gas: str | None, variable: str | None, where: RunFlags
) -> int:
    if not places:
        raise InputError("Name the files to inspect.")
    row = product_from(read_product_file(Path(product))) if product else None
    gas = gas and choose("gas", gas, MOLAR_MASS)
    status = 0
    for file in [file for place in places for file in find_files(located(place, "orbits", where))]:
        try:
            lines = describe(file, row, gas, variable)
        except InputError as error:
            lines, status = [f"Cannot be used: {str(error).rstrip('.')}."], UNUSABLE
        show("\n  ".join([str(file.location), *lines]))
    return status
