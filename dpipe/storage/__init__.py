"""Local and remote storage behind one interface."""

from dpipe.storage.location import Location, options_for, version_of, without_secrets
from dpipe.storage.retry import StorageError

__all__ = ["Location", "StorageError", "options_for", "version_of", "without_secrets"]
