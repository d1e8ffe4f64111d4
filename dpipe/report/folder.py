"""A folder of results. A manifest says which files are dpipe's, and no other is ever replaced or deleted.

Files come in groups, such as an estimate's or one study's. A new run of a group takes the old one's place at once.
"""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec

from dpipe.errors import InputError, listing
from dpipe.storage import Location
from dpipe.storage.lock import locked
from dpipe.storage.switch import LOCKS, WORK, files_under, is_switching, settle, switch

MANIFEST = ".dpipe.json"
ESTIMATE, DEMO = "estimate", "demo"
TABLES = ["budget.csv", "errors.csv", "hotspots.csv", "hotspots.geojson", "trends.csv", "warnings.csv", "report.html"]
_ZARR_KEY = re.compile(r"([^/]+/)?zarr\.json|[^/]+/c(/\d+)*")


@dataclass(frozen=True)
class Manifest:
    """The contents of `.dpipe.json`."""

    files: list[str] = field(default_factory=list)  # a Zarr store counts as one
    groups: dict[str, dict[str, str]] = field(default_factory=dict)  # each one's files, with their SHA-1 if known
    flags: dict[str, Any] = field(default_factory=dict)  # of the estimate
    made_from: str = ""
    usual_dates: dict[str, Any] = field(default_factory=dict)  # the flags that a refresh's own dates displaced


@dataclass
class Draft:
    """The files of a run, out of sight until they are all there."""

    location: Location
    digests: dict[str, str] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # for the manifest

    def write(self, name: str, data: bytes) -> None:
        (self.location / name).write(data, durable=False)
        self.digests[name] = hashlib.sha1(data).hexdigest()

    def adopt(self) -> None:
        """List the files that something else has written here."""
        self.digests |= {name: _digest(self.location / name) for name in files_under(self.location)}

    def place(self, name: str) -> Location:
        """Where to put a Zarr store."""
        self.digests[name] = ""
        return self.location / name


class Folder:
    """A folder of results, local or remote."""

    def __init__(self, location: Location) -> None:
        if location.is_local and (location.info() or {}).get("type") == "file":
            raise InputError(f"--out {location} is a file, and must be a folder.")
        self.location = location

    def manifest(self) -> Manifest:
        try:
            manifest = msgspec.json.decode((self.location / MANIFEST).read() or b"{}", type=Manifest)
        except (ValueError, msgspec.MsgspecError, RecursionError):
            raise InputError(f"{self.location / MANIFEST} is damaged. Choose another --out.") from None
        names = [*manifest.files, *(name for group in manifest.groups.values() for name in group)]
        if any(not (path := PurePosixPath(name)).parts or path.is_absolute() or ".." in path.parts for name in names):
            raise InputError(f"{self.location / MANIFEST} lists files outside its folder. Choose another --out.")
        return manifest if manifest.groups else self._grouped(manifest)

    def settled(self) -> Manifest:
        """The manifest, once any switch that a crash cut short is complete."""
        if is_switching(self.location):
            with locked(self.location, LOCKS):
                settle(self.location)
        return self.manifest()

    def check(self, names: Iterable[str]) -> None:
        """Refuse to go on if any of these names cannot be written, or is taken by a file that dpipe did not write."""
        names = list(names)
        for path in (Path(self.location.url, name) for name in names if self.location.is_local):
            folder = next(parent for parent in path.parents if os.path.lexists(parent))
            if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)) or (
                path.is_dir() and path.suffix != ".zarr"
            ):
                obstacle = f"{path} is a folder" if path.is_dir() else f"{folder} is no folder that can be written to"
                raise InputError(f"The results cannot be written, since {obstacle}. Choose another --out.")
        self._check(names, self.settled())

    def holds(self, group: str) -> bool:
        """Whether every file of a group is still there."""
        names = self.settled().groups.get(group, ())
        return bool(names) and all(self._exists(name + "/zarr.json" * name.endswith(".zarr")) for name in names)

    @contextmanager
    def replacing(self, group: str) -> Iterator[Draft]:
        """One run at a time. If the block fails, the folder stays as it was."""
        with locked(self.location, LOCKS) as lock:
            settle(self.location)
            staged = f"{WORK}/{uuid.uuid4().hex}"
            draft = Draft(self.location / staged)
            try:
                yield draft
                old, new = self._describe(group, draft)
                lock.check()
            except BaseException:
                draft.location.remove()
                raise
            switch(self.location, staged, old, new)

    def _grouped(self, manifest: Manifest) -> Manifest:
        """dpipe 1.0 kept no groups, and listed the demo's folders whole, whatever was put in them later."""
        results = [name for name in manifest.files if name in (*TABLES, "map.png") or name.startswith("maps/")]
        simulated = [
            f"{kind}/{name}"
            for kind in {"orbits", "era5"}.intersection(manifest.files)
            for name in files_under(self.location / kind)
            if name.endswith(".nc") and b"Simulated" in ((self.location / kind / name).read() or b"")
        ]
        groups = {ESTIMATE: dict.fromkeys(results, ""), DEMO: dict.fromkeys(simulated, "")}
        groups = {group: names for group, names in groups.items() if names}
        return replace(manifest, files=manifest.files + simulated, groups=groups)

    def _describe(self, group: str, draft: Draft) -> tuple[list[str], list[str]]:
        """Stage the new manifest, and return the names of the objects that go and come."""
        before = self.manifest()
        self._check(draft.digests, before)
        going = [
            name
            for name, digest in (before.groups.get(group, {}) | dict.fromkeys(draft.digests, "")).items()
            if not digest or _digest(self.location / name) == digest  # or it was edited
        ]
        old = [name for name in going if not name.endswith(".zarr")]
        for store in (name for name in going if name.endswith(".zarr")):
            old += [f"{store}/{key}" for key in files_under(self.location / store) if _ZARR_KEY.fullmatch(key)]
        others = {g: {n: d for n, d in names.items() if n not in draft.digests} for g, names in before.groups.items()}
        files = sorted(set(before.files).difference(before.groups.get(group, {})).union(draft.digests))
        after = replace(before, files=files, groups=others | {group: draft.digests}, **draft.facts)
        new = files_under(draft.location)
        (draft.location / MANIFEST).write(json.dumps(msgspec.to_builtins(after), indent=1).encode())
        return old, [*new, MANIFEST]

    def _check(self, names: Iterable[str], manifest: Manifest) -> None:
        owned = set(manifest.files)
        if foreign := [name for name in names if name not in owned and self._exists(name)]:
            raise InputError(
                f"{self.location} already holds {listing(foreign)}, which dpipe did not write. Choose another --out."
            )

    def _exists(self, name: str) -> bool:
        """A link that a switch left pointing at nothing does not count, and nor does a store that holds only such."""
        place = self.location / name
        if not place.is_local:
            return place.info() is not None
        return Path(place.url).is_file() or any(entry.is_file() for entry in Path(place.url).rglob("*"))


def _digest(place: Location) -> str:
    return hashlib.sha1(place.read() or b"").hexdigest()


def file_name(text: str) -> str:
    """A user's text as one safe part of a path."""
    return re.sub(r"[^\w.,+ -]", "_", text).strip(". ").encode()[:150].decode(errors="ignore") or "region"
