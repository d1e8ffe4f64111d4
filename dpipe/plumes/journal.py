"""What a search has found in each orbit. It stays in the results' folder, so that no orbit is searched twice."""

import hashlib
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from dpipe.cube.ledger import UNREADABLE, decode_survey, encode_survey
from dpipe.dates import DateRange
from dpipe.errors import InputError
from dpipe.grid import Box
from dpipe.inputs.remembered import Remembered
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.pixels import Pixels
from dpipe.storage import Location

FOLDER, SETTINGS, SURVEYS = ".search", "settings.json", "surveys.json"
CELL = 0.25  # degrees
CLEAR = 0.5  # the share of a cell that good pixels must cover, for a plume there to have been seen


@dataclass(frozen=True)
class Searched:
    """One orbit's entry."""

    orbit: str
    labels: list[str]  # of its files. With none it is to be searched again, as when its winds were not yet out.
    days: DateRange
    rows: list[dict[str, Any]]  # with times as text
    clear: bytes  # the steps between its clear cells' numbers, and the wind speed in each in cm s-1, packed

    @classmethod
    def of(
        cls, orbit: str, labels: list[str], days: DateRange, rows: Sequence[dict[str, Any]], cells: np.ndarray,
        speeds: np.ndarray,
    ) -> "Searched":  # fmt: skip
        plain = [row | {"time": None if pd.isna(row["time"]) else row["time"].isoformat()} for row in rows]
        plain = [{key: x.item() if isinstance(x, np.generic) else x for key, x in row.items()} for row in plain]
        clear = np.array([np.diff(cells, prepend=0), np.nan_to_num(100 * speeds.round(1), nan=-1)], "<i4")
        return cls(orbit, labels, days, plain, zlib.compress(clear.tobytes(), 1))

    def winds_if_clear(self, lon: np.ndarray, lat: np.ndarray) -> dict[int, float]:
        """Each place that was clear, by its number, with its wind speed in m s-1, or NaN."""
        steps, speeds = np.frombuffer(zlib.decompress(self.clear), "<i4").reshape(2, -1)
        cells, wanted = steps.cumsum(), _cell_of(lon, lat)
        places = np.flatnonzero(np.isin(wanted, cells))
        found = speeds[np.searchsorted(cells, wanted[places])]
        return dict(zip(places.tolist(), np.where(found < 0, np.nan, found / 100).tolist()))


@dataclass(frozen=True)
class Journal:
    """An object for each orbit, which the workers write."""

    location: Location

    def surveys(self) -> Remembered:
        """The first looks that earlier runs took at files, so that they are not opened again."""
        try:
            tables = msgspec.json.decode((self.location / SURVEYS).read() or b"{}", type=dict[str, Any])
            return Remembered(orbit_files={place: decode_survey(place, table) for place, table in tables.items()})
        except UNREADABLE:
            return Remembered()

    def begin(self, settings: dict[str, Any], known: Remembered) -> None:
        """Refuse to go on with a search that had other settings, whose rows would not mean the same."""
        stored = (self.location / SETTINGS).read()
        before, now = (msgspec.json.decode(text) for text in (stored or b"{}", msgspec.json.encode(settings)))
        if (changed := [name for name in now if before.get(name) != now[name]]) and stored and self._names():
            names = ", ".join(name.replace("_", " ") for name in changed)
            raise InputError(f"That --out holds a search with other settings ({names}). Choose another --out.")
        (self.location / SETTINGS).write(msgspec.json.encode(settings))
        surveys = {place: encode_survey(place, saved) for place, saved in known.orbit_files.items()}
        (self.location / SURVEYS).write(msgspec.json.encode(surveys))

    def days_to_search(
        self, orbits: Mapping[str, Sequence[Granule]], asked: DateRange, box: Box
    ) -> dict[str, DateRange]:
        """The orbits that are new, or have a new file, or are wanted on more days. No day that one had is lost."""
        wanted = {}
        for key, granules in orbits.items():
            spans = [granule.days(box) for granule in granules]
            first, last = min(span.first for span in spans), max(span.last for span in spans)
            wanted[key] = DateRange(max(first, asked.first), min(last, asked.last))
        for entry in (entry for entry in self if entry.orbit in wanted):
            days = wanted.pop(entry.orbit)
            days = DateRange(min(days.first, entry.days.first), max(days.last, entry.days.last))
            if days != entry.days or not {granule.label for granule in orbits[entry.orbit]}.issubset(entry.labels):
                wanted[entry.orbit] = days
        return {key: wanted[key] for key in orbits if key in wanted}

    def clear_overpasses(self, lon: np.ndarray, lat: np.ndarray) -> list[dict[str, float]]:
        """For each place, the orbits that saw it clear, each with the wind speed."""
        found: list[dict[str, float]] = [{} for _ in lon]
        for entry in self if len(lon) else ():
            for place, speed in entry.winds_if_clear(lon, lat).items():
                found[place][entry.orbit] = speed
        return found

    def add(self, entry: Searched) -> None:
        name = hashlib.sha1(entry.orbit.encode()).hexdigest()[:20]
        (self.location / f"{name}.orbit").write(msgspec.msgpack.encode(entry), durable=False)

    def __iter__(self) -> Iterator[Searched]:
        """An entry that a crash cut short is passed over, so its orbit is searched again."""
        for name in self._names():
            try:
                yield msgspec.msgpack.decode((self.location / name).read() or b"", type=Searched)
            except msgspec.MsgspecError:
                continue

    def _names(self) -> list[str]:
        return sorted(name for name in self.location.children() if name.endswith(".orbit"))


def clear_cells(pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the cells that are CLEAR, ascending, and a pixel of each."""
    (ax, bx), (ay, by) = (((axis[:, 2:] - axis[:, :2] + 180) % 360 - 180).T for axis in (pixels.lon, pixels.lat))
    shares = np.abs(ax * by - ay * bx) / 2 / CELL**2
    numbers = _cell_of(pixels.centre_lon, pixels.centre_lat)
    cells, first, which = np.unique(numbers, return_index=True, return_inverse=True)
    is_clear = np.bincount(which, shares, len(cells)) >= CLEAR
    return cells[is_clear], first[is_clear]


def _cell_of(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.asarray(((lat + 90) // CELL * (360 / CELL) + lon % 360 // CELL).astype(np.int64))
