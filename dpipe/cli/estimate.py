"""One estimate from the command line: its checks, its run, and what its folder remembers of it."""

import json
import os
import shlex
from collections.abc import Callable

import xarray as xr
from dask.base import tokenize

from dpipe.analysis.estimate import EstimatePlan, Tables
from dpipe.analysis.maps import kg_per_mole
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.options import AnalysisOptions
from dpipe.analysis.plan import SIGMA_COVERS
from dpipe.cli.cluster import located
from dpipe.cli.flags import DateFlags, EstimateFlags, RunFlags, given
from dpipe.cli.terminal import say, show, show_table
from dpipe.cube.ledger import SavedSources, read_sources
from dpipe.cube.reader import open_at
from dpipe.errors import InputError, choose, plural
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.regions.region import parse_region, read_zones
from dpipe.report.exports import parse_formats
from dpipe.report.folder import ESTIMATE, FROM_PYTHON, TABLES, Draft, Folder
from dpipe.report.page import Provenance
from dpipe.report.results import map_stems, write_results
from dpipe.sources.inventory import InventoryFile
from dpipe.sources.sites import read_sites

MOST_ROWS, MOST_STEPS = 60, 10


class EstimateCommand:
    """One estimate's flags, with its outlines and sites read and its folder checked."""

    def __init__(
        self, cube: str, out: str, regions: list[str], flags: EstimateFlags, dates: DateFlags, run_flags: RunFlags
    ) -> None:
        """Finds whatever can be wrong with the flags, so that it is told before any orbit is read."""
        self.cube = located(cube, "cube", run_flags)
        self.folder = Folder(located(out, "out", run_flags))
        self.flags = flags
        self.options = AnalysisOptions(
            **{key: value for key, value in given(flags, dates).items() if key in AnalysisOptions.__annotations__}
        )
        self.formats = parse_formats(flags.format)
        parse_methods(flags.method or "e2", self.options)
        self.areas = [parse_region(each) for each in regions]
        self.zones = None if flags.zones is None else read_zones(flags.zones, flags.zone_field)
        self.sites = [] if flags.sites is None else read_sites(flags.sites)
        self.inventory = None if flags.inventory is None else InventoryFile.find(flags.inventory, flags.inventory_units)
        self.folder.check([*TABLES, *(f"{stem}.zarr" for stem in map_stems(area.name for area in self.areas))])
        files = {name: _absolute(getattr(flags, name)) for name in ("zones", "sites", "inventory")}
        self.remembered = given(flags, dates, region=[_absolute(each) for each in regions], **files)

    @classmethod
    def renewing(
        cls, cube: str, out: str, regions: list[str], flags: EstimateFlags, run_flags: RunFlags
    ) -> "EstimateCommand":
        """With the flags that made the results in `out`, unless others are given."""
        requested = Folder(located(out, "out", run_flags)).settled().flags | given(flags, region=regions)
        if FROM_PYTHON in requested:
            raise InputError(f"The results in {out} were saved from Python. Renew them there, or run `dpipe estimate`.")
        regions = requested.pop("region", [])
        dates = DateFlags(requested.pop("start", None), requested.pop("end", None))
        return cls(cube, out, regions, EstimateFlags(**requested), dates, run_flags)

    def check_gas(self, gas: str) -> None:
        kg_per_mole(choose("gas", gas, MOLAR_MASS), self.options)

    def is_current(self) -> bool:
        """Whether the folder's results were made from the cube and the inputs as they are now."""
        return self.folder.holds(ESTIMATE) and self.folder.manifest().made_from == self._state(open_at(self.cube))

    def run(self, add: Callable[[Draft], None] | None = None) -> Tables:
        """`add` may put more files beside the results, before they replace the folder's."""
        with self.folder.replacing(ESTIMATE) as draft:
            cube, flags = open_at(self.cube), self.flags
            requested = self.areas, flags.method or "e2", self.options, self.zones, self.inventory
            estimate = EstimatePlan(cube, *requested, with_hotspots=True, sites=self.sites)
            results = write_results(estimate, draft, self.formats, self._provenance())
            draft.facts = {"flags": self.remembered, "made_from": self._state(cube)}
            if add:
                add(draft)
        return results

    def show(self, results: Tables) -> None:
        """Print the budget, any steps, and where the results are."""
        table = results.budget.drop(columns=["sigma_propagated", "low_total", "high_total"])
        if (table.zone == "").all():
            table = table.drop(columns="zone")
        show_table(list(table), table.head(MOST_ROWS).values.tolist())
        if len(table) > MOST_ROWS:
            show(f"and {plural(len(table) - MOST_ROWS, 'more row')} in budget.csv")
        say(SIGMA_COVERS)
        for step in results.trends[results.trends.step_date != ""].head(MOST_STEPS).itertuples():
            what = f"hotspot at {step.lon:g},{step.lat:g}" if step.kind == "hotspot" else step.zone or step.region
            before, after = (f"{float(f'{each:.3g}'):,g}" for each in (step.before, step.after))
            show(f"Step on {step.step_date}: {what}, from {before} to {after} {step.units} ({step.method}).")
        show(f"{plural(len(results.hotspots), 'hotspot')}. The report, tables and maps are in {self.folder.location}")

    def _state(self, cube: xr.Dataset) -> str:
        """Changes when the cube's whole days do, or the flags, or the outlines, sites or inventory that they name."""
        shapes = [(each.name, each.shape.wkb) for each in (*self.areas, *(self.zones or ()))]
        inventory = self.inventory and os.path.getmtime(self.inventory.path)
        return str(
            tokenize(cube.u.data.name, json.dumps(self.remembered, sort_keys=True), shapes, inventory, self.sites)
        )

    def _provenance(self) -> Provenance:
        """The command that would repeat this estimate from any folder, and its inputs."""
        words = [
            f"--{key.replace('_', '-')}={each}"
            for key, value in self.remembered.items()
            for each in (value if isinstance(value, list) else [value])
        ]
        sources = read_sources(self.cube) or SavedSources()
        inputs = {
            role: ", ".join(each.source for each in getattr(sources, role)) or "product" for role in ("orbits", "winds")
        }
        command = shlex.join(["dpipe", "estimate", str(self.cube), *words, f"--out={self.folder.location}"])
        return Provenance(command, {"cube": str(self.cube)} | inputs)


def _absolute(spec: str | None) -> str | None:
    """As it would be given from any folder."""
    return os.path.join(os.getcwd(), spec) if spec and os.path.exists(spec.partition(":")[0]) else spec
