"""The sources of input files: locations that the user names, and public archives, which are listed by date.

A local folder that has an archive's name is taken as the folder. An archive keeps its own endpoint, whatever
AWS_ENDPOINT_URL says, and a public server never receives the keys of the user's own storage.
"""

import calendar
import os
import re
import time
from collections.abc import Collection, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import xarray as xr
from dask.base import tokenize

from dpipe import engine
from dpipe.dates import DAY, DateRange, iso, parse_day
from dpipe.errors import InputError, expect, suggestion
from dpipe.instrument import ARCHIVE_FOLDERS, MISSION_START
from dpipe.sources.files.repository import snapshot_of
from dpipe.sources.files.search import TABLE_SUFFIXES, TIFF_SUFFIXES, File, find_files, listed, store_at
from dpipe.storage import Location, Place, options_for

LISTINGS_AT_ONCE = 16
_ENVIRONMENT = ("root", "endpoint", "key", "secret")
_SECRET_OPTION = re.compile(r"key|secret|token|profile|username|password|auth|headers|cookies|aws_\w+")


@dataclass(frozen=True)
class Archive:
    """A public archive of orbits or winds (its `role`): where it is, how it is laid out, and what it allows."""

    role: str
    root: str
    endpoint: str = ""  # of its S3 server, which no setting for the user's own store may replace
    region: str = ""
    is_open: bool = True  # it needs no keys
    months: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # see ARCHIVES; none for a Zarr store
    by_day: bool = False  # a month's folder holds one for each day
    connections: int | None = None
    requests_per_minute: int | None = None  # for one account, over all its connections
    delay: int = 30  # days by which it may lag without having ended
    advice: str = ""  # what to do when the requested dates run past its end
    is_repository: bool = False  # Icechunk's
    heights: tuple[str, ...] = ("100m",)  # of its wind by default, best first: levels mostly cost forty times the bytes

    @property
    def request_seconds(self) -> float:
        """What one request on one connection must take, to stay a tenth under the limit."""
        return 66 * (self.connections or 1) / self.requests_per_minute if self.requests_per_minute else 0


# `months` gives a month's folders under the root. Where each variable has its own files, a folder maps the variables
# that it holds to a part of their files' names.
ARCHIVES = {
    "meeo": Archive(
        "orbits", "s3://meeo-s5p", "https://s3.eu-central-1.amazonaws.com", "eu-central-1",
        months={stream + "/{product}/{year}/{month}": {} for stream in ("RPRO", "OFFL", "NRTI")}, by_day=True,
        advice="The mirror may be late or have a gap. Try again later, or use `--orbits cdse`, which needs free keys.",
    ),
    "cdse": Archive(
        "orbits", "s3://eodata/Sentinel-5P/TROPOMI", "https://eodata.dataspace.copernicus.eu", "default", is_open=False,
        months={"{product}/{year}/{month}": {}}, by_day=True, connections=4, requests_per_minute=2000,
        advice="The product may have an outage; `--orbits meeo` is the other archive of it.",
    ),
    "blended": Archive(
        "orbits", "s3://blended-tropomi-gosat-methane/data", "https://s3.us-west-2.amazonaws.com", "us-west-2",
        months={"{year}-{month}": {}}, delay=90,
        advice="For later dates use the operational product, `--orbits cdse`, in a cube of its own.",
    ),
    # Over plain HTTPS, so that the default winds need no extra package.
    "arco": Archive(
        "winds", "https://storage.googleapis.com/gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3"
    ),
    "earthmover": Archive(
        "winds", "s3://earthmover-icechunk-era5/icechunkV2", "https://s3.us-east-1.amazonaws.com", "us-east-1",
        is_repository=True, heights=("pbl", "layer"), delay=0,
        # ARCO's pressure levels cost 3 GB a day, so continuing a cube of `pbl` or `layer` winds from it is no remedy.
        advice="It grows each quarter, and a refresh then adds the days that are waiting. For recent days now, make a "
        "separate cube with `--winds arco --wind-height 100m`.",
    ),
    "ncar": Archive(
        "winds", "s3://nsf-ncar-era5", "https://s3.us-west-2.amazonaws.com", "us-west-2",
        months={
            "e5.oper.an.sfc/{year}{month}": {
                "u10": ".128_165_10u.", "v10": ".128_166_10v.", "u100": ".228_246_100u.", "v100": ".228_247_100v.",
                "sp": ".128_134_sp.", "tcwv": ".128_137_tcwv.", "blh": ".128_159_blh.",
            },
            "e5.oper.an.pl/{year}{month}": {"u": ".128_131_u.", "v": ".128_132_v."},
        },
        delay=150,
        advice="It grows each month. For recent days use `--winds arco --wind-height 100m`, in a separate cube if this "
        "one has another height.",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Source:
    """One value of --orbits or --winds: a file, folder, glob or URL, an archive, or a Dataset."""

    location: Location
    archive_name: str | None = None
    facts: Mapping[str, str] = field(default_factory=dict, compare=False)  # that the user has stated of its files
    dataset: xr.Dataset | None = field(default=None, compare=False, repr=False)

    @classmethod
    def parse(cls, spec: Place | xr.Dataset, role: str, storage_options: Mapping[str, Any] | None) -> "Source":
        """A place, an archive's name, or NAME=ROOT for a mirror of it.

        An archive's mirror and keys may also be given as DPIPE_<NAME>_ROOT, _ENDPOINT, _KEY and _SECRET.
        """
        if isinstance(spec, xr.Dataset):
            expect(xr.Dataset if role == "winds" else str, "paths", **{role: spec})
            return cls(Location(f"xarray://Dataset-{tokenize(spec)[:12]}"), dataset=spec)
        options = options_for(role, storage_options)
        text = os.fspath(spec)
        name, _, root = text.partition("=")
        names = [key for key, archive in ARCHIVES.items() if archive.role == role]
        if name in names and not os.path.exists(text):
            return cls(_archive_location(name, root, storage_options or {}), name)
        if text.isalnum() and not os.path.exists(text):
            raise InputError(f"There is no such file, folder or archive of {role}: {text}. {suggestion(text, names)}")
        return cls(Location.of(text, options))

    def __str__(self) -> str:
        return f"{self.archive_name}={self.location}" if self.archive_name else str(self.location)

    @property
    def archive(self) -> Archive | None:
        return ARCHIVES[self.archive_name] if self.archive_name else None

    @property
    def is_listed_by_date(self) -> bool:
        return bool(self.archive and self.archive.months)

    def files(
        self, days: DateRange, gas: str = "ch4", variables: Collection[str] = (), unwanted: Set[int] = frozenset()
    ) -> list[File]:
        """Its files. Of an archive, only those near the days that are not `unwanted`, for the gas or the variables."""
        files = self._files(days, gas, variables, unwanted)
        return [replace(file, facts=self.facts) for file in files] if self.facts else files

    def _files(self, days: DateRange, gas: str, variables: Collection[str], unwanted: Set[int]) -> list[File]:
        archive = self.archive
        if self.dataset is not None:
            return [File(self.location, 0, "", is_named=True, dataset=self.dataset)]
        if archive is None:
            return find_files(self.location)
        if archive.is_repository:
            return [File(self.location, -1, snapshot_of(self.location, self.facts.get("snapshot")))]
        if not archive.months:
            return [store_at(self.location)]
        is_anonymous = self.location.options.get("anon") and self.location.url == archive.root
        if is_anonymous and not archive.is_open and not self._misdirected():
            prefix = f"DPIPE_{str(self.archive_name).upper()}"
            raise InputError(f"The archive '{self.archive_name}' needs its own keys: {prefix}_KEY and {prefix}_SECRET.")
        if self.location.info() is None:
            raise InputError(f"There is no such folder or bucket: {self.location}{self._misdirected()}")
        if archive.role == "orbits" and gas not in ARCHIVE_FOLDERS:
            raise InputError(
                f"dpipe can search the archives only for {', '.join(ARCHIVE_FOLDERS)}. Give the files with --orbits."
            )
        folders = []
        for template, codes in archive.months.items():
            wanted = [code for name, code in codes.items() if name in variables] if codes else [""]
            near = _folders(template, archive.by_day, days, unwanted, ARCHIVE_FOLDERS.get(gas, "")) if wanted else ()
            folders += [(self.location / folder, wanted) for folder in near]
        # Listing waits on the network, so the client's own threads do it, as many at a time as the archive allows.
        tasks = [engine.task(listed, folder=folder) for folder, _ in folders]
        listings = dask.compute(*tasks, scheduler="threads", num_workers=archive.connections or LISTINGS_AT_ONCE)
        files = [f for (_, wanted), found in zip(folders, listings) for f in found if any(c in f.name for c in wanted)]
        return [
            file
            for file in files
            if _could_hold(file, days) and not file.name.lower().endswith(TABLE_SUFFIXES + TIFF_SUFFIXES)
        ]

    def _misdirected(self) -> str:
        endpoint = self.location.public_options.get("endpoint_url")
        if not self.archive or endpoint in (None, self.archive.endpoint):
            return ""
        return (
            f", at {endpoint}. If that endpoint is meant for your own store, give it as cube.endpoint_url and "
            "out.endpoint_url."
        )

    def ending(self, days: DateRange, last_day: int | None) -> str | None:
        """A note, if the archive's files stop well before the days do."""
        wanted = min(days.last, today())
        if (
            not self.archive
            or not self.archive.advice
            or (last_day is not None and wanted - last_day <= self.archive.delay)
        ):
            return None
        holds = f"nothing {days}"
        if last_day is not None:
            holds = f"nothing after {iso(last_day)}, and days up to {iso(wanted)} were asked for"
        return f"The archive '{self.archive_name}' holds {holds}. {self.archive.advice}"


def today() -> int:
    return int(time.time() // DAY)


def _archive_location(name: str, root: str, storage_options: Mapping[str, Any]) -> Location:
    """Where an archive is, with its keys and endpoint. The user's options override the environment's.

    A secret with no prefix is for the user's own storage, and so are AWS's variables. The public server gets neither.
    """
    archive = ARCHIVES[name]
    environment = {part: os.environ.get(f"DPIPE_{name.upper()}_{part.upper()}") for part in _ENVIRONMENT}
    root = root or environment["root"] or archive.root
    options = options_for(archive.role, storage_options)
    endpoint = (options | options.get("client_kwargs", {})).get("endpoint_url") or environment["endpoint"]
    if is_public := root == archive.root and endpoint in (None, archive.endpoint):
        options = options_for(archive.role, _without_plain_secrets(storage_options))
    own: dict[str, Any] = {}
    if root.startswith("s3://"):
        if environment["key"] and environment["secret"]:
            own = {"key": environment["key"], "secret": environment["secret"]}
        elif (archive.is_open or is_public) and not options.keys() & {"key", "profile"}:
            own = {"anon": True}
        if root == archive.root:
            own |= {"endpoint_url": archive.endpoint, "client_kwargs": {"region_name": archive.region}}
        if environment["endpoint"]:
            own["endpoint_url"] = environment["endpoint"]
        if "endpoint_url" in options.get("client_kwargs", {}):
            own.pop("endpoint_url", None)
    location = Location.of(root, own | dict(options))
    return location if location.is_local else replace(location, request_seconds=archive.request_seconds)


def _without_plain_secrets(options: Mapping[str, Any]) -> dict[str, Any]:
    """Storage options less the secrets that have no prefix, also among their `client_kwargs`."""
    kept = {key: value for key, value in options.items() if not _SECRET_OPTION.fullmatch(key)}
    return kept | ({"client_kwargs": _without_plain_secrets(kept["client_kwargs"])} if "client_kwargs" in kept else {})


def _folders(template: str, by_day: bool, days: DateRange, unwanted: Set[int], product: str) -> Iterator[str]:
    """Files are filed by their start in UTC, so a local date draws on the days beside it too."""
    months: dict[tuple[str, str], list[str]] = {}
    for day in range(max(days.first, MISSION_START) - 1, min(days.last, today()) + 2):
        if day not in unwanted:
            year, month, date = iso(day).split("-")
            months.setdefault((year, month), []).append(date)
    for (year, month), dates in months.items():
        folder = template.format(product=product, year=year, month=month)
        whole = not by_day or len(dates) == calendar.monthrange(int(year), int(month))[1]
        yield from [folder] if whole else [f"{folder}/{date}" for date in dates]


def _could_hold(file: File, days: DateRange) -> bool:
    """False for an NCAR file whose name gives other days. A month of levels is sixty files, each slow to open."""
    span = re.search(r"\.(\d{8})\d\d_(\d{8})\d\d\.nc$", file.name)
    return not span or DateRange(parse_day(span[1]) - 1, parse_day(span[2]) + 1).overlaps(days)
