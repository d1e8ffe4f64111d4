"""The rows of `changes.csv`: the sources, regions and zones whose rate has lately jumped.

A source of a few weeks is lost in a long mean. So every cell's recent days are held against its earlier ones, and the
few that differ most have a plume fitted on each day, as the hotspots do.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import ndimage

from dpipe.analysis.cells import joined, where
from dpipe.analysis.chunks.bands import chunk_ranges, over_bands, sizes
from dpipe.analysis.chunks.sparse import OBSERVED, Sparse
from dpipe.analysis.domain import Domain
from dpipe.dates import DateRange, iso
from dpipe.grid import Grid
from dpipe.kernels.changes import BIN, Jump, Series, jump_in
from dpipe.results.catalogue import ARTEFACT
from dpipe.results.hotspots import cells_apart, centre_of
from dpipe.results.totals import Zones
from dpipe.results.trends import Cell, Listing, Row, by_block, difference_in_words, mean_rate, processor_changes

COLUMNS = [
    "kind", "lat", "lon", "date", "before", "after", "units", "id", "of", "region", "zone", "sigma_before",
    "sigma_after", "method", "processor_change",
]  # fmt: skip
RECENT, BASELINE = 45, 365  # days
SURROUNDINGS = 100_000.0  # m a side of the block whose mean a cell is taken above
SCREEN, MOST_SUSPECTS = 3.5, 150  # standard errors by which a cell must differ, and how many such are followed
FALSE_SOURCES, FALSE_BUDGETS = 0.02, 0.02  # the chance that a steady region has a false change of each
DATES_TRIED = 5  # independent ones in the recent days, roughly
PLUME_REACH = 150_000.0  # m within which one source's change shows in other cells' fits
DETECTED = 3  # standard errors of one day's fit


@dataclass(frozen=True)
class Watch:
    """The last days of a record, in which a change is news."""

    first: int  # of the year before them, with which they are compared
    recent: int  # the first of them
    last: int

    @classmethod
    def of(cls, days: np.ndarray, recent: int) -> "Watch":
        return cls(int(max(days[0], days[-1] - recent - BASELINE)), int(days[-1] - recent + 1), int(days[-1]))

    @property
    def days(self) -> DateRange:
        return DateRange(self.first, self.last)

    def epoch(self, days: np.ndarray) -> np.ndarray:
        """0 before, 1 for the early recent days and 2 for the last third. A short record's first half is before."""
        start = max(self.recent, (self.first + self.last) // 2)
        return np.searchsorted([start, self.last - (self.last - start) // 3], days, side="right")

    def jump(self, series: Series, level: float, fewest_after: int) -> Jump | None:
        """A series' clearest jump, if it is recent and passes the `level`."""
        jump = jump_in(Series(*(field[series.starts >= self.first] for field in series)), fewest_after)
        slack = np.median(series.ends - series.starts) / 2 if jump else 0
        return jump if jump and jump.day >= self.recent - slack and jump.p_value < level / DATES_TRIED else None


def contrasts(cells: da.Array, bands: Sequence[range], domain: Domain, watch: Watch) -> da.Array:
    """Lazily, by row: the count, sum and sum of squares of each cell above its surroundings, in each epoch."""
    block = int(np.clip(round(SURROUNDINGS / domain.grid.dy), 3, min(6, 1 + min(map(len, bands)))))
    first = sum(domain.dates[days[-1]] < watch.first for days in chunk_ranges(cells.chunks[0]))
    cells, in_band = cells.blocks[first:], partial(_contrasts, domain=domain, watch=watch, block=block)
    chunks = ((1,) * cells.numblocks[0], *sizes(bands), (9 * domain.grid.nx,))
    sums = over_bands(in_band, bands, {"cells": cells}, {"cells": block - 1}, chunks)
    return sums.map_blocks(np.asarray, meta=np.empty((0, 0, 0), np.float32)).sum(axis=0, split_every=2)


def _contrasts(band: range, cells: Sparse, domain: Domain, watch: Watch, block: int) -> np.ndarray:
    nx, sums = domain.grid.nx, np.zeros((len(band), 3, 3, domain.grid.nx), np.float32)
    tall = block * max(200_000 // (nx * block * 4), 1)
    for first in range(band.start // block * block, band.stop, tall):
        rows = range(first, min(first + tall, -(-band.stop // block) * block))
        table = joined(cells.tables(OBSERVED, rows))
        table = {name: table[name] for name in ("day", "row", "col", "value")}
        table = where(table, (table["row"] >= rows.start) & (table["row"] < rows.stop) & np.isfinite(table["value"]))
        day, row, col = table["day"] - cells.extent.days.start, table["row"] - first, table["col"]
        square = (day.astype(np.int64) * (tall // block) + row // block) * (nx // block + 1) + col // block
        counts = np.bincount(square)[square]
        above = table["value"] - np.bincount(square, table["value"])[square] / counts
        dates = domain.dates[table["day"]]
        used = (counts >= block + 1) & (dates >= watch.first)
        place, shape = ((row * 3 + watch.epoch(dates)) * nx + col)[used], (len(rows), 3, nx)
        own = slice(max(band.start - first, 0), band.stop - first)
        for power in range(3):
            total = np.bincount(place, above[used] ** power, np.prod(shape)).reshape(shape)[own]
            sums[max(first - band.start, 0) :][: len(total), power] = total
    return sums.reshape(1, len(band), -1)


def suspects(sums: np.ndarray, inside: np.ndarray) -> list[Cell]:
    """The cells `inside` a region whose recent days differ most from their earlier ones, from its `contrasts`."""
    count, total, squares = np.moveaxis(sums.reshape(len(sums), 3, 3, -1), (1, 2), (0, 1))
    with np.errstate(all="ignore"):
        before = total[0] / count[0]
        variance = (squares[0] - total[0] * before) / np.maximum(count[0] - 1, 1)
        usual = np.median(variance[count[0] > 2]) if (count[0] > 2).any() else np.nan
        variance = (variance * count[0] + 5 * usual) / (count[0] + 5) + 1e-12 * squares.max()
        counts = np.array([count[1] + count[2], count[2]])
        rises = np.array([total[1] + total[2], total[2]]) / counts - before
        z = np.nan_to_num(rises / np.sqrt(variance * (1 / counts + 1 / count[0])), posinf=0, neginf=0)
    z *= (counts > 2) * inside
    found = dict[Cell, float]()
    for sign, rise, own in ((sign, *each) for sign in (1, -1) for each in zip(np.nan_to_num(rises), z)):
        rise = np.where(sign * own > SCREEN, sign * rise, 0)
        for row, col in np.argwhere((rise > 0) & (rise == ndimage.maximum_filter(rise, 3))).tolist():
            found[row, col] = max(found.get((row, col), 0), abs(own[row, col]))
    return sorted(found, key=lambda cell: -found[cell])[:MOST_SUSPECTS]


def of_sources(
    series: Mapping[Cell, Series], listed: Sequence[Cell], cells: int, grid: Grid, watch: Watch, processors: str
) -> dict[Cell, Row]:
    """The changes among some places' daily rates. One that is not `listed` as a hotspot was picked from all `cells`."""
    jumps = {}
    for cell, own in series.items():
        jump = watch.jump(own, FALSE_SOURCES / 2 / (len(listed) if cell in listed else max(cells, 1)), fewest_after=3)
        # A source's plume shows in its neighbours' fits, more faintly or upside down.
        if jump and max(jump.before, jump.after) > jump.size / 2:
            jumps[cell] = jump
    rows = dict[Cell, Row]()
    for clearest in sorted(jumps, key=lambda cell: jumps[cell].p_value):
        alike = (cell for cell in listed if cell in jumps and jumps[cell].size > 0.75 * jumps[clearest].size)
        beside = (cell for cell in alike if cells_apart([cell], clearest, grid)[0] <= 1)
        jump = jumps[cell := next(beside, clearest)]  # a hotspot keeps its place, and so its id
        if (cells_apart(list(rows), cell, grid) > max(PLUME_REACH / grid.dy, 3)).all():
            (least, sigma), (most, _) = sorted([(jump.before, jump.sigma_before), (jump.after, jump.sigma_after)])
            is_nothing = least < max(0.2 * most, min(2 * sigma, 0.4 * most))
            kind = (("down", "up"), ("stopped", "new"))[is_nothing][jump.after > jump.before]
            named = {"kind": kind, "of": "source", "zone": "", "units": "kg/h", "method": "daily plumes"}
            rows[cell] = named | centre_of(cell, grid) | _figures(jump, processors)
    return rows


def of_budgets(totals: xr.Dataset, zones: Zones, domain: Domain, watch: Watch, processors: str) -> Iterator[Row]:
    """The changes of a region and its zones, from the blocks of one period's `totals`, by its first method."""
    method = totals.indexes["method"][0]
    by_zone = totals.sel({"method": method}).transpose("zone", "period", ...)
    columns = (by_zone[name].values for name in ("zone", "used", "emission", "replicates", "estimated_area"))
    for outline, zone, *sums in zip(zones.outlines, *columns):
        if jump := watch.jump(by_block(domain, *sums), FALSE_BUDGETS / len(zones.names), fewest_after=2):
            box = domain.grid.box
            middle = outline.shape.point_on_surface().coords[0] if outline else np.reshape(box, (2, 2)).mean(axis=0)
            place = {"lon": round((middle[0] + 180) % 360 - 180, 3), "lat": round(middle[1], 3), "zone": zone}
            named = {"kind": "up" if jump.after > jump.before else "down", "of": "zone" if zone else "region"}
            yield named | place | {"units": "Tg/yr", "method": method} | _figures(jump, processors)


def as_source(cell: Cell, series: Series, grid: Grid, listing: Listing | None) -> Row:
    """A followed place's row in the catalogue. If no one day stands out, it was seen on all of them together."""
    row = centre_of(cell, grid) | {"detections": 0, "clear_overpasses": len(series.rates), "first_seen": ""}
    row |= {"last_seen": "", "flags": ""}
    if listing:
        row |= {"hotspot_kg_per_hour": listing.kg_per_hour, "flags": ARTEFACT if listing.follows else ""}
    if len(series.rates) < 2:
        return row
    roots = np.sqrt(series.weights)
    noise = 1.4826 * np.median(np.abs(np.diff(series.rates) / np.hypot(1 / roots[1:], 1 / roots[:-1])))
    days = series.starts[series.rates * roots > DETECTED * noise]
    seen = days if len(days) else series.starts
    return row | mean_rate(series) | {"detections": len(days), "first_seen": iso(seen[0]), "last_seen": iso(seen[-1])}


def _figures(jump: Jump, processors: str) -> Row:
    figures = {name: getattr(jump, name) for name in ("before", "after", "sigma_before", "sigma_after")}
    switches = processor_changes(processors, jump.day - BIN, jump.day + BIN)
    return figures | {"date": iso(jump.day), "processor_change": switches}


def bulletin(row: Mapping[str, Any]) -> str:
    """A row of `changes.csv` as a sentence."""
    difference = difference_in_words(row, np.hypot(row["sigma_before"], row["sigma_after"]))
    where = f" at {row['lon']:g},{row['lat']:g}" if row["of"] == "source" else ""
    notes = {"Near: ": row.get("sites"), "It may be the change of processor from ": row["processor_change"]}
    return (
        f"{row['kind'].capitalize()} since {row['date']}: {row['of']} {row['id']}{where}, {difference}."
        f"{''.join(f' {lead}{text}.' for lead, text in notes.items() if text)}"
    )
