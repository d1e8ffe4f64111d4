"""Sources of files: places that the user names, and public archives, which are listed by date."""

import calendar
import os
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dpipe.dates import DAY, DateRange, iso, parse_day
from dpipe.errors import InputError, suggestion
from dpipe.sources.files.search import File, find_files, listed, store_at
from dpipe.storage import Location, options_for

MISSION_START = parse_day("2018-04-30")
_S5P_FOLDERS = {"ch4": "L2__CH4___", "no2": "L2__NO2___", "co": "L2__CO____"}


@dataclass(frozen=True)
class Archive:
    role: str
    root: str
    options: Mapping[str, Any] = field(default_factory=dict)
    months: tuple[str, ...] = ()  # a month's folders under the root; none for a Zarr store
    by_day: bool = False  # a month's folder holds one for each day
    codes: Mapping[str, str] = field(default_factory=dict)  # part of the name of each variable's files
    connections: int | None = None
    delay: int = 30  # days by which it may lag without having ended
    instead: str = ""


ARCHIVES = {
    "meeo": Archive(
        "orbits", "s3://meeo-s5p", {"anon": True},
        months=tuple(stream + "/{product}/{year}/{month}" for stream in ("RPRO", "OFFL", "NRTI")), by_day=True,
        instead="For later dates use the Copernicus Data Space, `--orbits cdse`, which needs free keys.",
    ),
    "cdse": Archive(
        "orbits", "s3://eodata/Sentinel-5P/TROPOMI",
        {"endpoint_url": "https://eodata.dataspace.copernicus.eu", "client_kwargs": {"region_name": "default"}},
        months=("{product}/{year}/{month}",), by_day=True, connections=4,
        instead="The product may have an outage; `--orbits meeo` is the other archive of it.",
    ),
    "blended": Archive(
        "orbits", "s3://blended-tropomi-gosat-methane/data", {"anon": True}, months=("{year}-{month}",), delay=90,
        instead="For later dates use the operational product, `--orbits cdse`, in a cube of its own.",
    ),
    # Over plain HTTPS, so that the default winds need no extra package.
    "arco": Archive("winds", "https://storage.googleapis.com/gcp-public-data-arco-era5/ar/full_37-1h-0p25deg-chunk-1.zarr-v3"),
    "ncar": Archive(
        "winds", "s3://nsf-ncar-era5", {"anon": True},
        months=("e5.oper.an.sfc/{year}{month}", "e5.oper.an.pl/{year}{month}"),
        codes={
            "u10": "128_165_10u", "v10": "128_166_10v", "u100": "228_246_100u", "v100": "228_247_100v",
            "sp": "128_134_sp", "tcwv": "128_137_tcwv", "blh": "128_159_blh", "u": "128_131_u", "v": "128_132_v",
        },
        delay=150, instead="For later dates use `--winds arco`.",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Source:
    location: Location
    archive_name: str | None = None

    @classmethod
    def parse(cls, spec: str | os.PathLike[str], role: str, storage_options: Mapping[str, Any] | None) -> "Source":
        """A place, an archive's name, or NAME=ROOT for a mirror of it.

        An archive's mirror and keys may also be given as DPIPE_<NAME>_ROOT, _KEY and _SECRET.
        """
        options, text = options_for(role, storage_options), os.fspath(spec)
        name, _, root = text.partition("=")
        names = [key for key, archive in ARCHIVES.items() if archive.role == role]
        if name in names and not os.path.exists(text):
            archive = ARCHIVES[name]
            root = root or os.environ.get(f"DPIPE_{name.upper()}_ROOT") or archive.root
            defaults = dict(archive.options) if root.startswith("s3://") else {}
            own = {part: os.environ.get(f"DPIPE_{name.upper()}_{part.upper()}") for part in ("key", "secret")}
            options = (own if all(own.values()) else {}) | options
            if "key" in options:
                defaults.pop("anon", None)
            if root != archive.root:
                defaults.pop("endpoint_url", None)
            return cls(Location.of(root, defaults | options), name)
        if text.isalnum() and not os.path.exists(text):
            raise InputError(f"There is no such file, folder or archive of {role}: {text}. {suggestion(text, names)}")
        return cls(Location.of(text, options))

    def __str__(self) -> str:
        return f"{self.archive_name}={self.location}" if self.archive_name else str(self.location)

    @property
    def archive(self) -> Archive | None:
        return ARCHIVES[self.archive_name] if self.archive_name else None

    def files(self, days: DateRange, gas: str = "ch4", variables: Collection[str] = ()) -> list[File]:
        """Its files. Of an archive, only those near the days, for the gas or the wind variables."""
        archive = self.archive
        if archive is None:
            return find_files(self.location)
        if not archive.months:
            return [store_at(self.location)]
        if self.location.info() is None:
            raise InputError(f"There is no such folder or bucket: {self.location}")
        if gas not in _S5P_FOLDERS:
            raise InputError(f"The archives are known to dpipe for {', '.join(_S5P_FOLDERS)} only. Name the files.")
        folders = _folders(archive, days, _S5P_FOLDERS[gas])
        files = [file for folder in folders for file in listed(self.location / folder)]
        codes = [f".{code}." for name, code in archive.codes.items() if name in variables]
        return [file for file in files if not archive.codes or any(code in file.name for code in codes)]

    def ending(self, days: DateRange, last_day: int | None) -> str | None:
        """A note, if the archive's files stop well before the days do."""
        wanted = min(days.last, _today())
        if (
            not self.archive
            or not self.archive.instead
            or (last_day is not None and wanted - last_day <= self.archive.delay)
        ):
            return None
        holds = (
            f"nothing {days}"
            if last_day is None
            else f"nothing after {iso(last_day)}, and days up to {iso(wanted)} were asked for"
        )
        return f"The archive '{self.archive_name}' holds {holds}. {self.archive.instead}"


def _today() -> int:
    return int(time.time() // DAY)


def _folders(archive: Archive, days: DateRange, product: str) -> Iterator[str]:
    """Orbits are filed by their start in UTC, so a local date draws on the days beside it too."""
    months: dict[tuple[str, str], list[str]] = {}
    for day in range(max(days.first, MISSION_START) - 1, min(days.last, _today()) + 2):
        year, month, date = iso(day).split("-")
        months.setdefault((year, month), []).append(date)
    for (year, month), dates in months.items():
        whole = not archive.by_day or len(dates) == calendar.monthrange(int(year), int(month))[1]
        for template in archive.months:
            folder = template.format(product=product, year=year, month=month)
            yield from [folder] if whole else [f"{folder}/{date}" for date in dates]
