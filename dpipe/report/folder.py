"""A folder of results. A manifest says which files are dpipe's, and no other is ever replaced or deleted.

Files come in groups, such as an estimate's or one study's. A new run of a group takes the old one's place at once,
if it was asked for the same thing (`requests.py`), and it keeps any file that the user has edited (`edits.py`).
"""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec

from dpipe.errors import InputError, listing, warn
from dpipe.report.edits import copy_edited, digest_of, is_edited, objects_of
from dpipe.report.requests import ANY, UNKNOWN, Request, differences, recorded
from dpipe.storage import Location
from dpipe.storage.lock import locked
from dpipe.storage.switch import LOCKS, WORK, files_under, is_switching, settle, switch

MANIFEST = ".dpipe.json"
ESTIMATE, PLUMES, DEMO = "estimate", "plumes", "demo"
TABLES = ["budget.csv", "errors.csv", "hotspots.csv", "hotspots.geojson", "trends.csv", "warnings.csv", "report.html"]


@dataclass(frozen=True)
class Manifest:
    """The contents of `.dpipe.json`."""

    files: list[str] = field(default_factory=list)  # a Zarr store counts as one
    groups: dict[str, dict[str, str]] = field(default_factory=dict)  # each one's files, with their SHA-1 if known
    requests: dict[str, dict[str, Any]] = field(default_factory=dict)  # what each group was asked for
    flags: dict[str, Any] = field(default_factory=dict)  # of the estimate
    made_from: str = ""
    usual_dates: dict[str, Any] = field(default_factory=dict)  # the flags that a refresh's own dates displaced


@dataclass
class Draft:
    """The files of a run, out of sight until they are all there."""

    location: Location
    digests: dict[str, str] = field(default_factory=dict)
    unchanged: dict[str, str] = field(default_factory=dict)  # the last run's files that stay, unless they are written
    request: dict[str, Any] = field(default_factory=dict)  # as the manifest will record it
    facts: dict[str, Any] = field(default_factory=dict)  # for the manifest

    def write(self, name: str, data: bytes) -> None:
        (self.location / name).write(data, durable=False)
        self.digests[name] = hashlib.sha1(data).hexdigest()

    def adopt(self) -> None:
        """List the files that something else has written here."""
        self.digests |= {name: digest_of(self.location, name) for name in files_under(self.location)}

    def place(self, name: str) -> Location:
        """Where to put a Zarr store."""
        self.digests[name] = ""
        return self.location / name


class Folder:
    """A folder of results, local or remote. With `overwrite`, a run may replace the results of another request."""

    def __init__(self, location: Location, overwrite: bool = False) -> None:
        if location.is_local and (location.info() or {}).get("type") == "file":
            raise InputError(f"--out {location} is a file, and must be a folder.")
        self.location, self.overwrite = location, overwrite

    def manifest(self) -> Manifest:
        try:
            # msgspec's own decoder would refuse the escapes of a path that is not UTF-8.
            manifest = msgspec.convert(json.loads((self.location / MANIFEST).read() or b"{}"), Manifest)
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

    def check(self, names: Iterable[str], group: str = "", request: Request | None = None) -> None:
        """Refuse to go on if a name cannot be written or is not dpipe's, or if the group is another request's.

        A `request` has every option that shapes the results, defaults included, as JSON. Its `end` is an ISO date or
        None, and a later one is the same request. For the group PLUMES, `search` is None unless it is a search.
        """
        names = list(names)
        for path in (Path(self.location.url, name) for name in names if self.location.is_local):
            folder = next(parent for parent in path.parents if os.path.lexists(parent))
            if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)) or (
                path.is_dir() and path.suffix != ".zarr"
            ):
                obstacle = f"{path} is a folder" if path.is_dir() else f"{folder} is not a writable folder"
                raise InputError(f"The results cannot be written, since {obstacle}. Choose another --out.")
        self._check(names, self.settled())
        self._check_request(group, request, names)

    def compare(self, group: str, earlier: Request, request: Request) -> None:
        """Refuse a request that differs from the one behind a group, unless the user has deleted all its results."""
        if self.overwrite or not (changed := differences(earlier, request)):
            return
        if any(map(self._exists, _visible(_with_one_plume_group(self.manifest()).groups.get(group, ())))):
            raise self._refusal("; ".join(changed))

    def holds(self, group: str) -> bool:
        """Whether every file of a group is still there."""
        names = self.settled().groups.get(group, ())
        return bool(names) and all(self._exists(name + "/zarr.json" * name.endswith(".zarr")) for name in names)

    @contextmanager
    def replacing(self, group: str, request: Request | None = None) -> Iterator[Draft]:
        """One run at a time. If the block fails, the folder stays as it was."""
        with locked(self.location, LOCKS) as lock:
            settle(self.location)
            self._check_request(group, request)
            staged = f"{WORK}/{uuid.uuid4().hex}"
            draft = Draft(self.location / staged, request=dict(request or {}))
            try:
                yield draft
                old, new, copies = self._prepare_switch(group, draft)
                lock.check()
            except BaseException:
                draft.location.remove()
                raise
            switch(self.location, staged, old, new)
        for name, copy in copies.items():
            fresh = f" {name} now holds the new result." if name in draft.digests else ""
            warn(f"You had edited {name} in {self.location}, so your version is kept there as {copy}.{fresh}")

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

    def _prepare_switch(self, group: str, draft: Draft) -> tuple[list[str], list[str], dict[str, str]]:
        """Stage the new manifest and the user's edits.

        Returns the names of the objects that go and of those that come, and the new name of each edited file.
        """
        before = _with_one_plume_group(self.manifest()) if group == PLUMES else self.manifest()
        self._check(draft.digests, before)
        written = {name: digest or digest_of(draft.location, name) for name, digest in draft.digests.items()}
        # A file that two groups share, as they do the catalogue, stays for as long as either of them lists it.
        others = {
            other: {name: written.get(name, digest) for name, digest in names.items()}
            for other, names in before.groups.items()
            if other != group
        }
        dropped = set(before.groups.get(group, ())).difference(written, draft.unchanged, *others.values())
        going = sorted(dropped.union(written))
        digests = {name: digest for names in before.groups.values() for name, digest in names.items()}
        copies = {
            name: copy_edited(self.location, name, draft.location)
            for name in _visible(going)
            if name in digests and is_edited(self.location, name, digests[name], self.location / MANIFEST)
        }
        after = replace(
            before,
            files=sorted(set(before.files).difference(dropped).union(written)),
            groups=others | {group: draft.unchanged | written},
            requests=before.requests | {group: recorded(draft.request)},
            **draft.facts,
        )
        new = files_under(draft.location)
        (draft.location / MANIFEST).write(json.dumps(msgspec.to_builtins(after), indent=1).encode())
        return [key for name in going for key in objects_of(self.location, name)], [*new, MANIFEST], copies

    def _check(self, names: Iterable[str], manifest: Manifest) -> None:
        owned = set(manifest.files)
        if foreign := [name for name in names if name not in owned and self._exists(name)]:
            raise InputError(
                f"{self.location} already holds {listing(foreign)}, which dpipe did not write. Choose another --out."
            )

    def _check_request(self, group: str, request: Request | None, names: Collection[str] = ()) -> None:
        if request is None:
            return
        manifest = _with_one_plume_group(self.manifest())
        self.compare(group, manifest.requests.get(group, {}), request)
        # An estimate shares its catalogue with a search. Other groups may only happen to use the same name.
        rivals = () if group == ESTIMATE or self.overwrite else manifest.groups.keys() - {group, ESTIMATE}
        if taken := [
            name for other in rivals for name in manifest.groups[other] if name in names and self._exists(name)
        ]:
            raise self._refusal(f"{listing(taken)} was written by another command")

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.location} holds the results of another request: {reason}. "
            "Choose another --out, or give --overwrite to replace them."
        )

    def _exists(self, name: str) -> bool:
        """A link that a switch left pointing at nothing does not count, and nor does a store that holds only such."""
        place = self.location / name
        if not place.is_local:
            return place.info() is not None
        return Path(place.url).is_file() or any(entry.is_file() for entry in Path(place.url).rglob("*"))


def _visible(names: Iterable[str]) -> list[str]:
    """The names of results, without those of the hidden files in which dpipe keeps its own state."""
    return [name for name in names if not name.startswith(".")]


def _with_one_plume_group(manifest: Manifest) -> Manifest:
    """dpipe 1 kept the groups "plume" and "search" apart, and recorded the request of neither.

    A search's journal has its settings, so a search may go on. Nothing says which places a "plume" run was for.
    """
    groups = dict(manifest.groups)
    at_sites, searched = groups.pop("plume", {}), groups.pop("search", {})
    if not (at_sites or searched):
        return manifest
    request = {"at": UNKNOWN} if "plumes.csv" in at_sites else {"search": ANY}
    return replace(
        manifest, groups=groups | {PLUMES: at_sites | searched}, requests=manifest.requests | {PLUMES: request}
    )


def file_name(text: str) -> str:
    """A user's text as one safe part of a path."""
    return re.sub(r"[^\w.,+ -]", "_", text).strip(". ").encode()[:150].decode(errors="ignore") or "region"
