"""What `run`, `ingest`, `estimate` and `refresh` do."""

import os
import shlex
from dataclasses import asdict, dataclass, replace
from typing import Any

import shapely
from dask.base import tokenize

from dpipe.analysis.estimate import Estimate, Results
from dpipe.analysis.inventory import split_spec
from dpipe.analysis.maps import SIGMA_COVERS, kg_per_mole
from dpipe.analysis.methods import parse_methods
from dpipe.analysis.options import Options
from dpipe.cli.cluster import computing, storage_options
from dpipe.cli.flags import DateFlags, EstimateFlags, IngestFlags, RunFlags
from dpipe.cli.terminal import say, show, show_table
from dpipe.cube import api
from dpipe.cube.ledger import read_page
from dpipe.cube.outcome import IngestReport
from dpipe.cube.reader import open_cube
from dpipe.errors import choose, plural
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.regions.region import Region, parse_region, read_zones
from dpipe.report.exports import FORMATS
from dpipe.report.folder import Folder
from dpipe.report.page import Provenance
from dpipe.report.results import TABLES, map_stem, write_results
from dpipe.storage import Location, options_for

DONE, SKIPPED = 0, 3
MOST_ROWS = 60


@dataclass(frozen=True)
class Pipeline:
    cube: str
    regions: list[str]
    dates: DateFlags
    where: RunFlags

    def run(
        self, ingest: IngestFlags | None, estimate: EstimateFlags | None, out: str | None, dry_run: bool = False
    ) -> int:
        status = DONE
        if estimate and out:
            self._check(estimate, self.folder(out))
            if ingest and ingest.gas:
                kg_per_mole(choose("gas", ingest.gas, MOLAR_MASS), self._options(estimate))
        with computing(self.where):
            if ingest:
                status = self.ingest(ingest, dry_run)
            if estimate and out and not dry_run:
                self._show(self.estimate(estimate, self.folder(out)), out)
        return status

    def refresh(self, flags: EstimateFlags, out: str | None, dry_run: bool) -> int:
        folder = self.folder(out) if out else None
        earlier = folder.manifest.get("flags", {}) if folder else {}
        asked = earlier | _given(asdict(flags) | {"region": self.regions})
        renewal = replace(
            self, regions=asked.pop("region", []), dates=DateFlags(asked.pop("start", None), asked.pop("end", None))
        )
        flags = EstimateFlags(**asked)
        if folder:
            renewal._check(flags, folder)
        with computing(self.where):
            report = api.refresh(
                self.cube, **asdict(self.dates), dry_run=dry_run, storage_options=storage_options(self.where)
            )
            status = _show_ingest(report, dry_run)
            if folder and out and not dry_run and folder.manifest.get("made_from") != renewal._state(flags):
                self._show(renewal.estimate(flags, folder), out)
        return status

    def ingest(self, flags: IngestFlags, dry_run: bool = False) -> int:
        regions = [parse_region(each) for each in self.regions]
        if len(regions) > 1:
            boxes = [Region.from_box("", each.cube_box).shape for each in regions]
            regions = [Region("", shapely.union_all(boxes), is_plain_box=True)]
        arguments = _given(asdict(flags) | asdict(self.dates) | {"region": regions and regions[0]})
        return _show_ingest(
            api.ingest(self.cube, **arguments, dry_run=dry_run, storage_options=storage_options(self.where)), dry_run
        )

    def estimate(self, flags: EstimateFlags, folder: Folder) -> Results:
        state, cube = self._state(flags), open_cube(self.cube, storage_options(self.where))
        estimate = Estimate(
            cube, self.regions, flags.method or "e2", self._options(flags), flags.zones, flags.inventory
        )
        remembered, location = self._remembered(flags), self._location
        words = [
            f"--{key.replace('_', '-')}={each}"
            for key, value in remembered.items()
            for each in (value if isinstance(value, list) else [value])
        ]
        sources = read_page(location / "ledger/sources.json")
        inputs = {
            role: ", ".join(each["source"] for each in sources.get(role, [])) or "product"
            for role in ("orbits", "winds")
        }
        command = shlex.join(["dpipe", "estimate", str(location), *words, f"--out={folder.location}"])
        results = write_results(estimate, folder, flags.format, Provenance(command, {"cube": str(location)} | inputs))
        folder.remember(flags=remembered, made_from=state)
        return results

    def folder(self, out: str) -> Folder:
        return Folder(Location.of(out, options_for("out", storage_options(self.where))))

    @property
    def _location(self) -> Location:
        return Location.of(self.cube, options_for("cube", storage_options(self.where)))

    def _options(self, flags: EstimateFlags) -> Options:
        chosen = asdict(flags) | asdict(self.dates)
        return Options(
            **{key: value for key, value in chosen.items() if key in Options.__annotations__ and value is not None}
        )

    def _check(self, flags: EstimateFlags, folder: Folder) -> None:
        """Whatever can be wrong with an estimate's flags, found before any orbit is read."""
        parse_methods(flags.method or "e2", self._options(flags))
        for name in flags.format:
            choose("format", name, FORMATS)
        if flags.zones:
            read_zones(flags.zones)
        if flags.inventory:
            split_spec(flags.inventory)
        folder.check([*TABLES, *(map_stem(parse_region(each).name) + ".zarr" for each in self.regions)])

    def _remembered(self, flags: EstimateFlags) -> dict[str, Any]:
        """The flags as they would be given from any folder."""
        files = {
            "region": [_absolute(each) for each in self.regions],
            "zones": _absolute(flags.zones),
            "inventory": _absolute(flags.inventory),
        }
        return _given(asdict(flags) | asdict(self.dates) | files)

    def _state(self, flags: EstimateFlags) -> str:
        """Changes when the cube's whole days do, or the flags."""
        return str(tokenize(open_cube(self.cube, storage_options(self.where)).u.data.name, self._remembered(flags)))

    def _show(self, results: Results, out: str) -> None:
        table = results.budget.drop(columns=["sigma_propagated"] + ["zone"] * (results.budget.zone == "").all().item())
        show_table(list(table), table.head(MOST_ROWS).values.tolist())
        if len(table) > MOST_ROWS:
            show(f"and {plural(len(table) - MOST_ROWS, 'more row')} in budget.csv")
        say(SIGMA_COVERS)
        show(f"{plural(len(results.hotspots), 'hotspot')}. The report, tables and maps are in {Location.of(out)}")


def _show_ingest(report: IngestReport, dry_run: bool) -> int:
    read = f"{plural(report.files, 'orbit file')} ({report.bytes / 1e6:,.1f} MB)"
    if dry_run:
        show(f"Would read {read}, and of each only the variables needed. Nothing was written.")
    elif report.days:
        kept = f"{plural(report.pixels, 'pixel')} kept and {plural(report.cells, 'cell')} filled"
        show(f"Read {read}: {kept} on {plural(len(report.days), 'day')}, {report.days[0]} to {report.days[-1]}.")
    else:
        show(
            f"Read {read}, and wrote no day." if report.files else "Nothing new: no orbit was read, and no day written."
        )
    return SKIPPED if report.skipped or report.waiting else DONE


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None and value != []}


def _absolute(spec: str | None) -> str | None:
    return os.path.join(os.getcwd(), spec) if spec and os.path.isfile(spec.partition(":")[0]) else spec
