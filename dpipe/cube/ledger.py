"""The cube's record of which days are whole and what went into them, as small JSON pages under `ledger/`."""

import json
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from dpipe.dates import DAY, iso, parse_day
from dpipe.errors import InputError
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.winds.index import Holding
from dpipe.storage import Location

T = TypeVar("T")
WHOLE, WRITING, WAITING, DAMAGED = "whole", "writing", "waiting", "damaged"


@dataclass(frozen=True)
class Day:
    state: str
    orbits: dict[str, list[str]] = field(default_factory=dict)  # the labels of each orbit's files
    winds: list[str] = field(default_factory=list)
    pixels: int = 0
    cells: dict[str, int] = field(default_factory=dict)  # filled in each variable
    reason: str = ""


class Visit(NamedTuple):
    """An orbit's good pixels in the grid on one day."""

    pixels: int
    first: float  # UTC seconds
    last: float


@dataclass(frozen=True)
class Orbit:
    granules: tuple[Granule, ...]  # the files used
    visits: dict[int, Visit]

    @property
    def labels(self) -> list[str]:
        return sorted(granule.file.label for granule in self.granules)


class Book(dict[str, T], Generic[T]):
    """A dictionary kept as pages in a folder. Saving writes only the pages that changed."""

    def __init__(
        self, folder: Location, page_of: Callable[[str, T], str], encode: Callable[[T], Any], decode: Callable[[Any], T]
    ) -> None:
        self.folder, self.page_of, self.encode = folder, page_of, encode
        for name in folder.children():
            if name.endswith(".json"):
                self.update({key: decode(value) for key, value in read_page(folder / name).items()})
        self.saved = dict(self)

    def save(self) -> None:
        changed = [key for key in self.keys() | self.saved.keys() if self.get(key) != self.saved.get(key)]
        pages: dict[str, dict[str, Any]] = {
            self.page_of(key, book[key]): {} for key in changed for book in (self, self.saved) if key in book
        }
        for key, value in self.items() if pages else ():
            if (page := self.page_of(key, value)) in pages:
                pages[page][key] = self.encode(value)
        for page, entries in sorted(pages.items()):
            (self.folder / f"{page}.json").write(json.dumps(entries, sort_keys=True).encode())
        self.saved = dict(self)


def read_page(location: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(location.read() or "{}"))
    except ValueError:
        raise InputError(f"The ledger page {location} is damaged. Delete it, and run `dpipe refresh`.") from None


def read_days(cube: Location) -> Book[Day]:
    return Book(cube / "ledger/days", lambda date, _: date[:7], asdict, lambda table: Day(**table))


def whole_days(days: Book[Day]) -> list[int]:
    """Those that hold data."""
    return sorted(parse_day(date) for date, day in days.items() if day.state == WHOLE and day.pixels)


def read_revision(cube: Location) -> bytes | None:
    return (cube / "ledger/revision").read()


def revise(cube: Location) -> None:
    """Tell open readers to look again, before data that they may be showing is changed."""
    (cube / "ledger/revision").write(uuid.uuid4().hex.encode())


class Ledger:
    def __init__(self, cube: Location) -> None:
        self.cube = cube
        self.days = read_days(cube)
        self.orbits = Book(cube / "ledger/orbits", _month_flown, _encode_orbit, _decode_orbit)
        self.winds: Book[tuple[Holding, ...]] = Book(
            cube / "ledger/winds", _month_held, _encode_holdings, _decode_holdings
        )
        self.skipped: Book[str] = Book(cube / "ledger/skipped", lambda *_: "files", str, str)
        self.sources = read_page(cube / "ledger/sources.json")
        self._saved_sources = dict(self.sources)

    def save(self) -> None:
        if self.sources != self._saved_sources:
            (self.cube / "ledger/sources.json").write(json.dumps(self.sources, indent=1).encode())
            self._saved_sources = dict(self.sources)
        for book in (self.winds, self.orbits, self.skipped, self.days):
            book.save()


def _month_flown(_: str, orbit: Orbit) -> str:
    return iso(int(orbit.granules[0].start // DAY))[:7]


def _month_held(_: str, holdings: tuple[Holding, ...]) -> str:
    return iso(holdings[0].runs[0][0] // DAY)[:7] if holdings else "none"


def _encode_orbit(orbit: Orbit) -> dict[str, Any]:
    files = [
        {"url": str(g.file.location), "size": g.file.size, "version": g.file.version}
        | {"orbit": g.orbit, "rank": g.rank, "start": g.start, "end": g.end}
        for g in orbit.granules
    ]
    return {"files": files, "visits": {iso(day): visit for day, visit in orbit.visits.items()}}


def _decode_orbit(table: dict[str, Any]) -> Orbit:
    granules = tuple(
        Granule(File(Location(f["url"]), f["size"], f["version"]), f["orbit"], f["rank"], f["start"], f["end"])
        for f in table["files"]
    )
    return Orbit(granules, {parse_day(date): Visit(*visit) for date, visit in table["visits"].items()})


def _encode_holdings(holdings: tuple[Holding, ...]) -> list[dict[str, Any]]:
    return [asdict(holding) for holding in holdings]


def _decode_holdings(tables: list[dict[str, Any]]) -> tuple[Holding, ...]:
    return tuple(
        Holding(t["part"], tuple(t["variables"]), tuple(map(tuple, t["runs"])), t["provisional_from"]) for t in tables
    )
