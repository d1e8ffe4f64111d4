"""From an orbit's files to the pixels of its best version, and what a run's tasks need for that."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from dpipe import engine
from dpipe.dates import DAY
from dpipe.errors import InputError
from dpipe.inputs.request import InputSettings
from dpipe.inputs.survey import attempt
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.pixels import Pixels
from dpipe.sources.orbits.reader import StagedSoundings
from dpipe.sources.tables.by_day import RowsByDay
from dpipe.sources.winds.index import WindIndex
from dpipe.storage import Location

SECONDS_PER_FILE, SECONDS_PER_BYTE = 0.03, 2e-9  # rough, to judge whether a cluster pays
# Orbits share a task, since each task costs the scheduler as much as reading a tenth of a small one.
MOST_ORBITS_PER_TASK, MOST_BYTES_PER_TASK = 16, 750_000_000
TASKS_PER_THREAD = 4  # at least, so that the workers finish together


def core_seconds(granules: Iterable[Granule]) -> float:
    return sum(SECONDS_PER_FILE + SECONDS_PER_BYTE * granule.size for granule in granules)


def task_groups(orbits: Mapping[str, Sequence[Granule]]) -> list[list[str]]:
    """The orbits' keys, in consecutive groups that each suit one task."""
    largest = max((sum(granule.size for granule in granules) for granules in orbits.values()), default=0)
    fitting = min(MOST_ORBITS_PER_TASK, MOST_BYTES_PER_TASK // max(largest, 1))
    return engine.in_groups(list(orbits), fitting, TASKS_PER_THREAD)


def best_version(
    granules: Sequence[Granule], staged: Mapping[File, StagedSoundings | str], settings: InputSettings
) -> tuple[dict[Granule, Pixels], dict[str, str]]:
    """The files of the best version that can be read and that reaches the grid, and why any was skipped."""
    parts: dict[Granule, Pixels] = {}
    skipped = {}
    ranks = sorted({granule.rank for granule in granules}, reverse=True)
    # Of two files that share a pixel, the one whose name sorts last gives it, whatever order they came in.
    ordered = sorted(granules, key=lambda each: (each.file.name, each.file.location.url), reverse=True)
    for rank in ranks:
        found = {}
        for granule in (granule for granule in ordered if granule.rank == rank):
            pixels = attempt(action=partial(_read, granule, staged.get(granule.file), settings), file=granule.file)
            if isinstance(pixels, str):
                skipped[str(granule.file.location)] = pixels
            else:
                found[granule] = pixels
        parts |= found
        reaches = partial(settings.orbit_reader.reaches, selection=settings.selection)
        if any(map(len, found.values())) or (rank != ranks[-1] and any(map(reaches, found))):
            break
    return parts, skipped


def _read(granule: Granule, staged: StagedSoundings | str | None, settings: InputSettings, file: File) -> Pixels:
    if isinstance(staged, str):
        raise InputError(staged)
    if not granule.content and file.is_gone and file.location.info():
        raise InputError("it has changed since it was listed; run `dpipe refresh`")
    return settings.orbit_reader.read(granule, settings.selection, staged)


class StagedTables:
    """Tables cannot be read a day at a time, so a run sorts the days that it needs into scratch space, once.

    Files that can be read a day at a time, such as orbits and ERA5, pass through it untouched.
    """

    def __init__(self, settings: InputSettings, winds: WindIndex, days: Iterable[int], folder: Location) -> None:
        """Every worker must be able to see the `folder`."""
        self.settings, self.index, self.folder = settings, winds, folder
        self.days = {day + near for day in days for near in range(-2, 3)}
        self._orbits: dict[File, StagedSoundings | str] = {}
        self._winds: dict[File, RowsByDay] = {}

    def stage_orbits(self, granules: Iterable[Granule]) -> None:
        """Sort the tables that these granules come from, unless that has been done."""
        if (reader := self.settings.orbit_reader).stages:
            files = list({granule.file for granule in granules} - self._orbits.keys())
            stage = partial(reader.stage, selection=self.settings.selection, days=self.days, scratch=self.folder)
            tasks = [engine.task(attempt, action=stage, file=file) for file in files]
            self._orbits |= zip(files, engine.compute("Sorting soundings by day", tasks))

    def orbits_for(self, granules: Iterable[Granule]) -> dict[File, StagedSoundings | str]:
        """Each staged file with only the days that these granules need, or why it could not be staged."""
        box = self.settings.box
        own = [granule for granule in granules if granule.file in self._orbits]
        days = {day for granule in own for day in granule.days(box).as_range()}
        staged = {granule.file: self._orbits[granule.file] for granule in own}
        return {file: rows if isinstance(rows, str) else rows.only(days) for file, rows in staged.items()}

    def winds(self, first_day: int, last_day: int) -> WindIndex:
        """The part of the wind index that these days need, with any station tables in it sorted by day."""
        index = self.index
        recipe = self.settings.recipe
        span = ((first_day - 1) * DAY, (last_day + 2) * DAY)
        if recipe and recipe.reader.stages:
            near = index.narrowed(recipe.reader.heights[recipe.height], *span)
            files = list({file for file, _ in near.entries} - self._winds.keys())
            stage = partial(recipe.reader.stage, days=self.days, scratch=self.folder)
            tasks = [engine.task(attempt, action=stage, file=file) for file in files]
            for file, rows in zip(files, engine.compute("", tasks)):
                if isinstance(rows, str):
                    raise InputError(f"Cannot use {file.location}: {rows}.")
                self._winds[file] = rows
        return replace(index, staged=self._winds).narrowed(recipe.useful if recipe else (), *span)

    def clear(self) -> None:
        if self._orbits or self._winds or self.folder.is_local:
            self.folder.remove()
