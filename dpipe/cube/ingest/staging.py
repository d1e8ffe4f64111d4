"""Tables cannot be read a day at a time, so a run sorts the days that it needs into scratch space, once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from dpipe import engine
from dpipe.cube.ingest.survey.files import attempt
from dpipe.cube.settings import CubeSettings
from dpipe.dates import DAY
from dpipe.errors import InputError
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import Granule
from dpipe.sources.orbits.reader import StagedSoundings
from dpipe.sources.tables.by_day import RowsByDay
from dpipe.sources.winds.index import WindIndex
from dpipe.storage import Location

SCRATCH = "ledger/scratch"  # in the cube


class StagedTables:
    """The tables that a run has sorted by day, and the part of each that a task needs.

    Files that can be read a day at a time, such as orbits and ERA5, pass through it untouched.
    """

    def __init__(self, settings: CubeSettings, winds: WindIndex, days: Iterable[int], folder: Location) -> None:
        """Every worker must be able to see the `folder`."""
        self.settings, self.index, self.folder = settings, winds, folder
        self.days = {day + near for day in days for near in range(-2, 3)}
        self._orbits: dict[File, StagedSoundings | str] = {}
        self._winds: dict[File, RowsByDay] = {}

    def stage_orbits(self, granules: Iterable[Granule]) -> None:
        """Sort the tables that these granules come from, unless that has been done."""
        settings = self.settings
        if settings.orbit_reader.stages:
            files = list({granule.file for granule in granules} - self._orbits.keys())
            stage = partial(
                settings.orbit_reader.stage, selection=settings.selection, days=self.days, scratch=self.folder
            )
            tasks = [engine.task(attempt, action=stage, file=file) for file in files]
            self._orbits |= zip(files, engine.compute("Sorting soundings by day", tasks))

    def orbits_for(self, granules: Iterable[Granule]) -> dict[File, StagedSoundings | str]:
        """Each staged file with only the days that these granules need, or why it could not be staged."""
        box = self.settings.box
        own = [each for each in granules if each.file in self._orbits]
        days = {day for each in own for day in each.days(box).as_range()}
        return {
            g.file: rows.only(days) if isinstance(rows := self._orbits[g.file], StagedSoundings) else rows for g in own
        }

    def winds(self, first_day: int, last_day: int) -> WindIndex:
        """The part of the wind index that these days need, with any station tables in it sorted by day."""
        index = self.index
        recipe = self.settings.recipe
        span = ((first_day - 1) * DAY, (last_day + 2) * DAY)
        if recipe and recipe.reader.stages:
            near = index.narrowed(recipe.reader.heights[recipe.height], *span)
            files = list({file for file, _ in near.entries} - self._winds.keys())
            stage = partial(recipe.reader.stage, days=self.days, scratch=self.folder)
            for file, rows in zip(
                files, engine.compute("", [engine.task(attempt, action=stage, file=f) for f in files])
            ):
                if isinstance(rows, str):
                    raise InputError(f"Cannot use {file.location}: {rows}.")
                self._winds[file] = rows
        return replace(index, staged=self._winds).narrowed(recipe.useful if recipe else (), *span)

    def clear(self) -> None:
        if self._orbits or self._winds or self.folder.is_local:
            self.folder.remove()
