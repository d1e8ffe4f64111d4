"""What an ingest or a refresh did: the log that its steps add to, and the report that a user gets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

from dpipe.cube.entries import DayEntry
from dpipe.dates import date_runs, iso
from dpipe.errors import InputError, in_callers_words, listing, plural, warn
from dpipe.sources.files.search import File


@dataclass
class IngestReport:
    """What `ingest` or `refresh` did. After a dry run, `files` and `bytes` are what would be read."""

    files: int = 0
    bytes: int = 0
    pixels: int = 0  # in the days written
    cells: int = 0
    days: list[str] = field(default_factory=list)  # written
    waiting: dict[str, str] = field(default_factory=dict)  # date: why
    skipped: dict[str, str] = field(default_factory=dict)  # file: why
    notes: list[str] = field(default_factory=list)
    wind_bytes: int = 0  # of remote wind files, roughly, before compression


@dataclass(frozen=True)
class IngestLog:
    """The files that one step read or skipped, and the days that it wrote or left. Logs are joined with `|`."""

    read: frozenset[File] = frozenset()
    written: Mapping[int, DayEntry] = field(default_factory=dict)
    waiting: Mapping[int, str] = field(default_factory=dict)
    skipped: Mapping[str, str] = field(default_factory=dict)
    notes: Mapping[str, None] = field(default_factory=dict)  # a set that keeps its order

    @classmethod
    def noting(cls, *notes: str | None) -> "IngestLog":
        return cls(notes=dict.fromkeys(filter(None, notes)))

    def __or__(self, other: "IngestLog") -> "IngestLog":
        return IngestLog(*(getattr(self, each.name) | getattr(other, each.name) for each in fields(self)))

    def stop_if_skipped(self) -> None:
        for name, cause in self.skipped.items():
            raise InputError(f"Stopped by --strict at {name}: {cause}.")

    def announce(self, wind_bytes: int) -> IngestReport:
        """Warn of each note, skipped file and reason for waiting, once."""
        for note in self.notes:
            warn(note)
        for name, cause in self.skipped.items():
            warn(f"Skipped {name}: {cause}.")
        for why in dict.fromkeys(self.waiting.values()):
            days = [day for day in self.waiting if self.waiting[day] == why]
            warn(f"{plural(len(days), 'day')} waiting ({listing(date_runs(days), 4)}): {why}.")
        return IngestReport(
            files=len(self.read),
            bytes=sum(file.size for file in self.read),
            pixels=sum(entry.pixels for entry in self.written.values()),
            cells=sum(entry.cells.get("weight", 0) for entry in self.written.values()),
            days=[iso(day) for day in sorted(self.written)],
            waiting={iso(day): why for day, why in sorted(self.waiting.items())},
            skipped=dict(self.skipped),
            notes=[in_callers_words(note) for note in self.notes],
            wind_bytes=wind_bytes,
        )


def wind_traffic(size: int) -> str:
    return f"The winds come to about {size / 1e9:,.2f} GB before compression, read from their server as needed."


def unreadable(kind: str, skipped: Mapping[str, str]) -> InputError:
    """The error for a run in which no file of a `kind`, orbit or wind, could be used."""
    name, cause = next(iter(skipped.items()))
    if len(skipped) == 1:
        return InputError(f"Cannot use {name}: {cause}.")
    return InputError(f"None of the {plural(len(skipped), kind + ' file')} can be used. The first is {name}: {cause}.")
