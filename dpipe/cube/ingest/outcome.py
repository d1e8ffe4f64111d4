"""What an ingest or a refresh did."""

from dataclasses import dataclass, field

from dpipe.dates import parse_day, spans
from dpipe.errors import listing, plural, warn


@dataclass
class IngestReport:
    """After a dry run, `files` and `bytes` are what would be read."""

    files: int = 0
    bytes: int = 0
    pixels: int = 0  # in the days written
    cells: int = 0
    days: list[str] = field(default_factory=list)  # written
    waiting: dict[str, str] = field(default_factory=dict)  # date: why
    skipped: dict[str, str] = field(default_factory=dict)  # file: why
    notes: list[str] = field(default_factory=list)


def announce(report: IngestReport) -> IngestReport:
    """Warn of each note, skipped file and reason for waiting, once."""
    report.notes = list(dict.fromkeys(report.notes))
    for note in report.notes:
        warn(note)
    for name, cause in report.skipped.items():
        warn(f"Skipped {name}: {cause}.")
    for why in dict.fromkeys(report.waiting.values()):
        days = [parse_day(date) for date in report.waiting if report.waiting[date] == why]
        warn(f"{plural(len(days), 'day')} waiting ({listing(spans(days), 4)}): {why}.")
    return report
