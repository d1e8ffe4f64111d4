"""A folder's catalogue of sources, which its searches and its estimates both renew."""

from dataclasses import dataclass, field

import msgspec

from dpipe.errors import InputError
from dpipe.report.exports import csv, geojson
from dpipe.report.folder import Draft, Folder
from dpipe.results.catalogue import Catalogue

STATE = ".sources.json"
FILES = ["sources.csv", "sources.geojson", STATE]


@dataclass(frozen=True)
class _State:
    """The contents of `.sources.json`."""

    catalogue: Catalogue = field(default_factory=Catalogue)


def read_catalogue(folder: Folder) -> Catalogue:
    """The catalogue that a folder holds, or an empty one."""
    try:
        return msgspec.json.decode((folder.location / STATE).read() or b"{}", type=_State).catalogue
    except msgspec.MsgspecError:
        raise InputError(
            f"{folder.location / STATE} is damaged. Delete it and run again. The sources will then be given new ids."
        ) from None


def write_catalogue(draft: Draft, catalogue: Catalogue) -> None:
    """Write the tables of sources, and the state from which the next run carries on."""
    table = catalogue.table()
    for name, data in zip(FILES, (csv(table), geojson(table), msgspec.json.encode(_State(catalogue), enc_hook=float))):
        draft.write(name, data)
