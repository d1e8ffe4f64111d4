"""A folder of results. A manifest says which files are dpipe's, and no other is ever replaced."""

import json
import re
from collections.abc import Iterable
from typing import Any

from dpipe.errors import InputError, listing
from dpipe.storage import Location

MANIFEST = ".dpipe.json"


class Folder:
    def __init__(self, location: Location) -> None:
        if location.is_local and (location.info() or {}).get("type") == "file":
            raise InputError(f"--out {location} is a file, and must be a folder.")
        self.location = location
        try:
            self.manifest: dict[str, Any] = {"files": []} | json.loads((location / MANIFEST).read() or "{}")
        except ValueError:
            raise InputError(f"{location / MANIFEST} is damaged. Choose another --out.") from None

    def check(self, names: Iterable[str]) -> None:
        if foreign := [name for name in names if name not in self.manifest["files"] and (self.location / name).info()]:
            raise InputError(
                f"{self.location} already holds {listing(foreign)}, which dpipe did not write. Choose another --out."
            )

    def claim(self, names: list[str]) -> None:
        """Before writing, so that a run that is cut short can be run again."""
        self.check(names)
        self.remember(files=sorted({*self.manifest["files"], *names}))

    def write(self, name: str, data: bytes) -> None:
        self.claim([name])
        (self.location / name).write(data)

    def remember(self, **entries: Any) -> None:
        if self.manifest | entries != self.manifest:
            self.manifest |= entries
            (self.location / MANIFEST).write(json.dumps(self.manifest, indent=1).encode())


def file_name(text: str) -> str:
    """A user's text as one safe part of a path."""
    return re.sub(r"[^\w.,+ -]", "_", text).strip(". ").encode()[:150].decode(errors="ignore") or "region"
