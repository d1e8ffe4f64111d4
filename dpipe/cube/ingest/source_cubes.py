"""A cube as the source of another, which then gets other winds or a smaller region without reading an orbit.

The new cube takes over the source's record of orbits. A day is made from the source's cells whenever the source knows
the same orbit files for it, and from the orbit files otherwise. So no overpass counts twice, and the new cube can go on
from the source's own archive.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpipe.caveats import ESTIMATED_TIMES
from dpipe.cube.entries import DayEntry, OrbitEntry, Visit
from dpipe.cube.ingest.gridding import DayCells, GriddedOrbit, ReadResult
from dpipe.cube.ledger import Ledger, shown
from dpipe.cube.reader import Snapshot, read_snapshot
from dpipe.cube.store import ROOT, CubeStore
from dpipe.dates import DAY, DateRange
from dpipe.errors import InputError
from dpipe.grid import Box, Grid
from dpipe.inputs.cached_scans import SavedSources
from dpipe.inputs.listing import SourceList
from dpipe.inputs.request import InputRequest
from dpipe.inputs.settings import TIMES, InputSettings
from dpipe.instrument import usual_overpass
from dpipe.regions.basins import held_part
from dpipe.regions.region import Region
from dpipe.regions.sphere import shape_of
from dpipe.sources.files.search import DATA_SUFFIXES, TABLE_SUFFIXES
from dpipe.sources.winds.heights import PRODUCT_WINDS
from dpipe.storage import Location

WINDS = ("u", "v", "earlier_speed", "overpass_speed")
# The settings that decide a cell's value and weight, which therefore cannot change without the orbits.
FIXED = ("resolution", "product", "gas", "variable", "min_qa", "filters", "pressure", "reader")


@dataclass(frozen=True, eq=False)
class SourceCube:
    """A cube that is among a run's --orbits, as it stood when the run began."""

    snapshot: Snapshot
    ledger: Ledger

    @property
    def location(self) -> Location:
        return self.snapshot.store.location

    @property
    def settings(self) -> InputSettings:
        return self.snapshot.store.settings

    def can_give(self, day: int, ledger: Ledger) -> bool:
        """Whether it holds a day, and the `ledger` knows no other orbit files for that day than it does."""
        entry, keys = self.ledger.days.get(day), ledger.orbits_by_day.get(day, ())
        if not (entry and entry.is_shown and keys):
            return False
        return all(
            key in self.ledger.orbits and self.ledger.orbits[key].labels == ledger.orbits[key].labels for key in keys
        )

    def entry_for(self, day: int, made: DayEntry) -> DayEntry:
        """The entry of a day that was `made` from it. In a smaller region, the pixels are shared out by the cells."""
        source = self.ledger.days[day]
        pixels = math.ceil(source.pixels * made.cells.get("weight", 0) / source.cells["weight"])
        return replace(made, orbits=source.orbits, pixels=pixels)

    def for_task(self, days: Sequence[int]) -> "SourceDays":
        """What a task needs to read some days, which are in order."""
        first = self.snapshot.first
        visits = {day: [self.ledger.orbits[key].visits[day] for key in self.ledger.orbits_by_day[day]] for day in days}
        # The caveats on its winds do not apply to the new winds.
        caveats = {day: [text for text in self.ledger.days[day].caveats if "wind" not in text] for day in days}
        return SourceDays(self.snapshot.only(slice(days[0] - first, days[-1] + 1 - first)), visits, caveats)


@dataclass(frozen=True)
class SourceDays:
    """Some days of a source cube, with the orbits' visits and the caveats of each."""

    snapshot: Snapshot
    visits: Mapping[int, Sequence[Visit]]
    caveats: Mapping[int, Sequence[str]]


def find_source_cubes(cube: Location, request: InputRequest, saved: SavedSources) -> list[SourceCube]:
    """The cubes among the orbit sources that a run is given, or else among those that it remembers."""
    sources = SourceList.of("orbits", request.orbits, saved.orbits, request.storage_options, {})
    found = []
    for place in (source.location for source in sources.given or sources.remembered if not source.archive):
        if _is_cube(place):
            if place == cube:
                raise InputError(f"{cube} cannot be its own source. Choose a new path for the new cube.")
            snapshot, days = read_snapshot(CubeStore.open(place))
            found.append(SourceCube(snapshot, Ledger.read(place, days)))
    return found


def inherited(source: SourceCube, request: InputRequest) -> tuple[InputRequest, InputSettings, SavedSources]:
    """A new cube's request, settings and sources, with all that the user has left open taken from its source.

    The survey of the winds has yet to settle the height and the model in these settings.
    """
    old, sources = source.settings, source.ledger.sources
    request.check_against_source(old, source.location)
    if request.winds or request.wind_height == PRODUCT_WINDS:
        sources = replace(sources, winds=())
    else:
        hours = request.wind_hours or old.wind_hours
        request = replace(request, wind_height=request.wind_height or old.wind_height, wind_hours=hours)
    start = DateRange.parse(sources.start, None).first
    request = replace(request, days=DateRange(max(request.days.first, start), request.days.last))
    settings = replace(old, wind_model="", **request.wind_settings(old.gas))
    if request.regions:  # their margins end where the source does
        box = Box.spanning(held_part(region.domain, old.boxes) for region in request.regions)
        grid = Grid.covering(box, old.resolution)
        basins = tuple(replace(basin, box=held_part(basin.box, old.boxes)) for basin in request.basins(grid))
        settings = replace(settings, box=grid.box, basins=basins)
    return request, settings, sources


def check_compatible(source: SourceCube, settings: InputSettings) -> None:
    """Refuse a source whose cells are not what the orbits would have given to a cube with these settings."""
    theirs = source.settings
    differences = [name.replace("_", " ") for name in FIXED if getattr(theirs, name) != getattr(settings, name)]
    if differences:
        raise InputError(
            f"{source.location} differs from this cube in its {' and '.join(differences)}, and cannot be its source."
        )
    # Past the antimeridian, cells of a size that does not divide 360° may be shifted against the source's.
    is_aligned = all(
        tuple(map(len, theirs.grid.locate(box))) == tuple(map(len, settings.grid.locate(box))) for box in settings.boxes
    )
    if not (is_aligned and Region("", shape_of(settings.boxes)).lies_in(*theirs.boxes)):
        raise InputError(
            f"{source.location} covers {theirs.area_in_words}, and so lacks some cells of this cube, which covers "
            f"{settings.area_in_words}. Give the orbit files instead."
        )
    if settings.wind_height == PRODUCT_WINDS != theirs.wind_height:
        raise InputError(
            f"{source.location} does not store the 10 m winds of the orbit files. Choose another source with --winds."
        )


def adopt(ledger: Ledger, source: SourceCube, days: DateRange) -> Ledger:
    """The ledger with the source's record of orbits on some days, and of what it lacks. Better versions stay."""
    theirs, box = source.ledger, source.settings.box
    orbits = {
        key: orbit
        for key, orbit in theirs.orbits.items()
        if orbit.in_use.days(box).overlaps(days) and _supersedes(orbit, ledger.orbits.get(key))
    }
    return replace(ledger, orbits={**ledger.orbits, **orbits}, omitted={**theirs.omitted, **ledger.omitted})


def unrecorded_days(source: SourceCube, days: DateRange) -> list[int]:
    """The source's days that cannot be taken over, because its ledger has lost their orbits."""
    return [day for day in shown(source.ledger.days) if day in days and day not in source.ledger.orbits_by_day]


def read_days(*, source: SourceDays, grid: Grid, boxes: Sequence[Box]) -> dict[str, GriddedOrbit]:
    """A source's cells in some boxes of a grid. Each day stands in for one gridded orbit, under `key_of` the day."""
    settings = source.snapshot.store.settings
    # The orbit files' own wind serves as it does in an orbit: as the wind itself, or as a check on another.
    unwanted = WINDS[2:] if settings.wind_height == PRODUCT_WINDS else WINDS
    names = ["weight", *(name for name in source.snapshot.store.variables if name not in ("weight", *unwanted))]
    day, index, values = _cells_within(source.snapshot, names, grid, boxes)
    found = {}
    for date, visits in source.visits.items():
        own = np.flatnonzero(day == date)
        fields = {"value" if name == "xch4" else name: row[own] for name, row in zip(names, values)}
        cells, caveats = DayCells(index[own], fields), set(source.caveats[date])
        if np.isnan(cells.get("overpass_time")).any():
            fields["overpass_time"] = _estimated_times(date, cells.index, grid, visits) - date * DAY
            caveats.add(ESTIMATED_TIMES)
        days = {date: _by_overpass(cells, date)} if len(own) else {}
        found[key_of(date)] = GriddedOrbit(ReadResult(), days, frozenset(caveats))
    return found


def key_of(day: int) -> str:
    return f"cube {day}"


def _is_cube(place: Location) -> bool:
    if place.name.lower().endswith(DATA_SUFFIXES + TABLE_SUFFIXES) or "*" in place.url:
        return False
    return (place / ROOT).info() is not None and b'"dpipe_format"' in ((place / ROOT).read() or b"")


def _supersedes(theirs: OrbitEntry, ours: OrbitEntry | None) -> bool:
    if ours is None or theirs.in_use.rank > ours.in_use.rank:
        return True
    return theirs.labels != ours.labels and set(ours.labels) <= theirs.replaced.union(theirs.labels)


def _cells_within(
    snapshot: Snapshot, names: Sequence[str], grid: Grid, boxes: Sequence[Box]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The day and the flat index in `grid` of each observed cell in the boxes, and a row of each variable's values."""
    store = snapshot.store
    whole, offset = store.settings.grid, snapshot.first - store.days.first
    stored_days = slice(offset, offset + len(snapshot.digests))
    pieces = []
    for number, box in enumerate(boxes):
        (rows, cols), (new_rows, new_cols) = whole.locate(box), grid.locate(box)
        # A box that crosses the seam of a global cube goes on at the cube's first column.
        sides = [slice(cols.start, min(cols.stop, whole.nx))]
        sides += [slice(0, cols.stop - whole.nx)] * (cols.stop > whole.nx)
        for time, row, col in (
            part for side in sides for part in store.split((stored_days, slice(rows.start, rows.stop), side))
        ):
            places, values = snapshot.cells(names, (slice(time.start - offset, time.stop - offset), row, col))
            new_row = new_rows.start + places[1] + row.start - rows.start
            new_col = new_cols.start + (places[2] + col.start - cols.start) % whole.nx
            index = new_row * grid.nx + new_col % grid.nx
            own = grid.box_numbers(boxes, index) == number  # where boxes overlap, the first gives the cell
            pieces.append((places[0][own] + time.start + store.days.first, index[own], values[:, own]))
    day, index, values = (np.concatenate(column, axis=-1) for column in zip(*pieces))
    return day, index, values


def _by_overpass(cells: DayCells, day: int) -> DayCells:
    """A day's cells with their times in UTC seconds. A cell that was seen more than once comes twice.

    It comes at its first and its last time, with its weight shared between them so as to give its mean time. That
    restores two overpasses exactly, and the two weights add up to the stored one without rounding.
    """
    mean, first, last = (cells.get(name).astype(np.float64) for name in TIMES)
    weight, several = cells.get("weight"), np.isfinite(last)
    earlier = np.where(several, weight - (weight * (mean - first) / (last - first)).astype(np.float32), weight)
    fields = {name: values for name, values in cells.fields.items() if name not in TIMES}
    at_first = fields | {"weight": earlier, "seconds": day * DAY + np.where(several, first, mean)}
    at_last = fields | {"weight": weight - earlier, "seconds": day * DAY + last}
    at_last = {name: values[several] for name, values in at_last.items()}
    return DayCells.joined([DayCells(cells.index, at_first), DayCells(cells.index[several], at_last)])


def _estimated_times(day: int, index: np.ndarray, grid: Grid, visits: Iterable[Visit]) -> np.ndarray:
    """For a day of format 1 or 2, the UTC second within its orbits' visits that is nearest to the usual overpass."""
    row, col = np.divmod(index, grid.nx)
    usual = usual_overpass(np.array(day), grid.lon[col], grid.lat[row])
    possible = np.array([np.clip(usual, visit.first, visit.last) for visit in sorted(visits)])
    return possible[np.abs(possible - usual).argmin(axis=0), np.arange(len(index))]
