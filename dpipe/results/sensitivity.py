"""Vary an estimate's choices one at a time, and measure how far each moves the budget (`--sensitivity`).

The variations share one reading of the cube. A varied outline is summed over the same map, and so has the same
background. Each other method is compared with `robust` if that was run, and otherwise with the first method. Choices
that are fixed in the cube cannot be varied, so their rows hold only the command that makes another cube.

`sensitivity.csv` has the columns `FIRST`, then those of `budget.csv`, then `LAST`. Its `sigma`, `low` and `high` cover
every error, but `sigma_difference` covers sampling alone. That comes from a paired jackknife: both budgets omit the
same block of days in turn, so the errors that they share cancel. A difference is significant if

    |difference| > t × sigma_difference      for Student's t at the two-sided level `LEVEL`

A season is divided into blocks of its own, as with `--period season`, so it cannot be paired with the whole record.
The error of its difference follows from the season's share of the days.
"""

import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import stdtrit
from shapely.affinity import scale, translate

from dpipe.analysis.cells import Cells, where
from dpipe.analysis.chunks.sparse import Part, Sparse
from dpipe.analysis.means import Replicated
from dpipe.analysis.methods import METHODS
from dpipe.analysis.methods.method import Method
from dpipe.analysis.options import QUANTILES, AnalysisOptions
from dpipe.analysis.periods import SEASONS, seasons
from dpipe.dates import DateRange, iso, runs_of_days
from dpipe.grid import Grid
from dpipe.inputs.cached_scans import SavedSources
from dpipe.regions.extent import MARGIN
from dpipe.regions.region import Region
from dpipe.results.budgets import KEYS
from dpipe.storage.names import without_folders

MIN_WIND = 2  # m s-1
MIN_FILL = 0.5  # of a cell
FIRST, LAST = ["choice", "value"], ["difference", "sigma_difference", "significant", "how"]
LEVEL = 0.01  # of significance
QUARTERS = ("north", "east", "south", "west")
Keep = Callable[[Cells, np.ndarray], np.ndarray]  # which of some cells, given with their dates, are kept


@dataclass(frozen=True)
class Variation:
    """An alternative to one choice. It changes only the options, the methods, the outlines or the cells used."""

    choice: str
    value: str
    how: str  # how to repeat this run by hand
    options: Mapping[str, Any] = field(default_factory=dict)
    methods: tuple[Method, ...] = ()
    grows: int = 0  # cells
    keep: Keep | None = None
    season: int | None = None  # the only season whose days are kept

    def left_out(self, dates: np.ndarray) -> tuple[range, ...]:
        """Return the runs of dates that the jackknife's blocks skip, as in an estimate of that season alone."""
        every = np.arange(dates[0], dates[-1] + 1)
        others = [] if self.season is None else runs_of_days(every[seasons(every) != self.season])
        return tuple(range(run[0], run[-1] + 1) for run in others if len(run))


def variations(options: AnalysisOptions, leading: Method, variables: Sequence[str]) -> Iterator[Variation]:
    """Yield the variations that apply to an estimate with these options, of a cube with these variables."""
    for method in METHODS.values():
        if method is not leading and (method.diffuses or not options.diffusion):
            yield Variation("method", method.name, f"--method {method.name}", methods=(method,))
    others: dict[str, list[Any]] = {
        "background": [name for name in QUANTILES if name != options.background],
        "order": [6 - options.order],
        "min_wind": [0 if options.min_wind else MIN_WIND],
    }
    for name, value in ((name, value) for name, values in others.items() for value in values):
        yield Variation(name, str(value), f"--{name.replace('_', '-')} {value}", {name: value})
    for cells, word in ((-1, "smaller"), (1, "larger")):
        yield Variation("outline", word, f"--zones, with an outline one cell {word}", grows=cells)
    for number, name in enumerate(QUARTERS):
        how = f"cube.where(the wind is from within 45° of {name})"
        yield Variation("wind_from", name, how, keep=partial(_wind_is_from, number))
    for number, name in enumerate(SEASONS):
        how = f'cube.where(cube.time.dt.season == "{name}")'
        yield Variation("season", name, how, keep=partial(_is_in, number), season=number)
    for name, test in (("weekdays", "< 5"), ("weekend", ">= 5")):
        how = f"cube.where(cube.time.dt.weekday {test})"
        yield Variation("weekday", name, how, keep=partial(_is_weekend, name == "weekend"))
    if "weight" in variables:
        yield Variation("min_fill", str(MIN_FILL), f"cube.where(cube.weight >= {MIN_FILL})", keep=_is_filled)


def compared(
    base: tuple[pd.DataFrame, Replicated], varied: Iterable[tuple[Variation, pd.DataFrame, Replicated]],
    leading: str,
) -> pd.DataFrame:  # fmt: skip
    """Make one region's rows of `sensitivity.csv`. Another method is compared with the `leading` one.

    Both sides leave out the same block of days in turn, so what they share cancels in the error of their difference.
    """
    own, budgets = base
    places = pd.MultiIndex.from_frame(own[KEYS])
    tables = [own.assign(choice="none", value="as run", how="", significant=False)]
    for variation, table, others in varied:
        keys = table[KEYS].assign(**({"method": leading} if variation.methods else {}))
        rows = places.get_indexer(pd.MultiIndex.from_frame(keys))
        difference = table.tg_per_year.values - own.tg_per_year.values[rows]
        paired = Replicated(others.value - budgets.value[rows], others.replicates - budgets.replicates[:, rows])
        sigma, _ = paired.jackknife(own.blocks.values[rows])
        blocks = np.minimum(table.blocks.values, own.blocks.values[rows])
        if variation.season is not None:
            sigma = _of_part_less_whole(table, own.iloc[rows])
        sigma = np.where(table.sigma.notna() & np.isfinite(difference), sigma, np.nan)
        is_real = np.abs(difference) > 1e-6 * np.abs(table.tg_per_year.values)  # more than a rounding error
        significant = is_real & (np.abs(difference) > sigma * stdtrit(np.maximum(blocks - 1, 1), 1 - LEVEL / 2))
        figures = {"difference": difference, "sigma_difference": sigma, "significant": significant}
        named = {"choice": variation.choice, "value": variation.value, "how": variation.how}
        tables.append(table.assign(**figures, **named)[table.days > 0])
    return pd.concat(tables, ignore_index=True)


def _of_part_less_whole(part: pd.DataFrame, whole: pd.DataFrame) -> np.ndarray:
    """Return the sampling error of a season's budget minus the whole record's, whose blocks cannot be paired.

    With the share w of the days, the season's error σ adds w σ to the whole's, and the other days add the rest.
    """
    share, own = part.days.values / np.maximum(whole.days.values, 1), part.sigma_sampling.values
    of_others = np.maximum(whole.sigma_sampling.values**2 - (share * own) ** 2, 0)
    return np.sqrt(((1 - share) * own) ** 2 + of_others)


def other_ingests(settings: Mapping[str, Any], sources: SavedSources | None, days: DateRange) -> Iterator[Variation]:
    """Yield the choices that are fixed in a cube, each with the command for a cube that differs in that alone."""
    if "resolution" not in settings:
        return
    names = ("resolution", "min_qa", "wind_height", "pressure", "gas", "variable")
    flags = {name: settings.get(name) for name in names} | settings.get("filters", {})
    flags |= {"region": _less_margin(*settings["box"]), "wind_hours": settings.get("wind_hours")}
    flags |= {"start": iso(days.first)}
    flags |= {"end": iso(days.last)} | ({"product": "PRODUCT.toml"} if isinstance(settings["product"], dict) else {})
    given = {role: [without_folders(s.source) for s in getattr(sources, role, ())] for role in ("orbits", "winds")}
    given["winds"] = ["product"] if flags["wind_height"] == "product" else given["winds"]
    if is_local := flags["wind_height"] in ("product", "station"):
        flags["wind_height"] = None
    others = {
        "resolution": flags["resolution"] / 2,
        "min_qa": 0.3 if flags["min_qa"] > 0.4 else 0.5,
        "wind_height": "100m" if flags["wind_height"] == "pbl" else "pbl",
    }
    for name, value in others.items():
        own = given | ({"winds": ["arco"]} if name == "wind_height" and is_local else {})
        words = [f"--{role}={place}" for role, places in own.items() for place in places or [role.upper()]]
        words += [as_flag(flag, each) for flag, each in (flags | {name: value}).items() if each]
        yield Variation(name, str(value), shlex.join(["dpipe", "ingest", f"{name}.zarr", *words]))


def _less_margin(west: float, south: float, east: float, north: float) -> list[float]:
    """Recover the region whose cube has this box. A box too small to have had a margin stays as it is."""
    sides = MARGIN * (east - west < 360)
    inner = west + sides, south + MARGIN * (south > -90), east - sides, north - MARGIN * (north < 90)
    edges = inner if inner[0] < inner[2] and inner[1] < inner[3] else (west, south, east, north)
    return [round(edge, 9) for edge in edges]


def grown(outline: Region | None, grid: Grid, cells: int) -> Region | None:
    """Move an outline out by a number of cells, or in if that is negative. Return None if nothing is left."""
    if outline is None:
        return None
    wrapped = [translate(outline.shape, turn) for turn in (-360, 0, 360)]  # ±180° is no edge
    shape = shapely.union_all(wrapped) if np.abs(outline.shape.bounds[::2]).max() > 179 else outline.shape
    shape = scale(shape, 1 / grid.dlon, 1 / grid.dlat, origin=(0, 0)).buffer(cells, join_style="mitre", mitre_limit=2)
    shape = shapely.clip_by_rect(scale(shape, grid.dlon, grid.dlat, origin=(0, 0)), -180, -90, 180, 90)
    return Region(outline.name, shape) if shape.area else None


def kept(chunk: Sparse, keep: Keep, dates: np.ndarray) -> Sparse:
    """Filter a chunk of observed cells."""
    tables = ((part, part.read()) for part in chunk.parts)
    parts = [Part.of(part.name, part.extent, where(own, keep(own, dates[own["day"]]))) for part, own in tables]
    return Sparse(chunk.extent, parts)


def as_flag(name: str, value: Any) -> str:
    """Spell an argument as the command line takes it."""
    text = ",".join(map(str, value)) if isinstance(value, list) else value
    return f"--{name.replace('_', '-')}" + ("" if value is True else f"={text}")


def _wind_is_from(quarter: int, cells: Cells, _: np.ndarray) -> np.ndarray:
    return np.asarray((np.degrees(np.arctan2(-cells["u"], -cells["v"])) + 45) % 360 // 90 == quarter)


def _is_in(season: int, _: Cells, dates: np.ndarray) -> np.ndarray:
    return np.asarray(seasons(dates) == season)


def _is_weekend(wanted: bool, _: Cells, dates: np.ndarray) -> np.ndarray:
    return np.asarray(((dates + 3) % 7 >= 5) == wanted)


def _is_filled(cells: Cells, _: np.ndarray) -> np.ndarray:
    return cells["weight"] >= MIN_FILL
