"""Local and remote storage behind one interface."""

from dpipe.storage.location import Location, Place, located, options_for, version_of, without_secrets
from dpipe.storage.retry import StorageError, Unreachable

__all__ = [
    "Location",
    "Place",
    "StorageError",
    "Unreachable",
    "located",
    "options_for",
    "version_of",
    "without_secrets",
]
