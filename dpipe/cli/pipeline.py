"""What `run`, `ingest`, `estimate` and `refresh` do and print. Each loads only the code that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import shapely

import dpipe
from dpipe.cli.cluster import computing
from dpipe.cli.flags import DateFlags, EstimateFlags, IngestFlags, RunFlags, given, storage_options
from dpipe.cli.terminal import say, show, show_table
from dpipe.cube.ingest.job import IngestReport, wind_traffic
from dpipe.dates import relative_days
from dpipe.errors import choose, plural
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.regions.region import Region, parse_region
from dpipe.report.folder import Draft, Folder
from dpipe.storage import Location, located

if TYPE_CHECKING:
    from dpipe.results.estimate import Tables
    from dpipe.workflows.estimate import EstimateRequest

DONE, SKIPPED = 0, 3
MOST_ROWS, MOST_STEPS = 60, 10


@dataclass(frozen=True)
class Pipeline:
    """The flags that the commands on a cube share. The method of each command's name returns its exit status."""

    cube: str
    regions: list[str]
    dates: DateFlags
    run_flags: RunFlags
    dry_run: bool = False

    def run(self, ingest: IngestFlags, estimate: EstimateFlags, out: str) -> int:
        request, folder = self.request(estimate, out)
        if ingest.gas:
            request.options.kg_per_mole(choose("gas", ingest.gas, MOLAR_MASS))  # refuses what does not suit the gas
        with computing(self.run_flags):
            status = self.fill_cube(ingest)
            if not self.dry_run:
                _show_estimate(self.write(request, folder), folder.location)
        return status

    def ingest(self, flags: IngestFlags) -> int:
        with computing(self.run_flags):
            return self.fill_cube(flags)

    def estimate(self, flags: EstimateFlags, out: str) -> int:
        request, folder = self.request(flags, out)
        with computing(self.run_flags):
            _show_estimate(self.write(request, folder), folder.location)
        return DONE

    def refresh(self, flags: EstimateFlags, out: str | None) -> int:
        request, folder = self.request(flags, out, renewing=True) if out else (None, None)
        with computing(self.run_flags):
            arguments = {name: value for name, value in self._arguments().items() if name not in self._window}
            status = _show_ingest(dpipe.refresh(self.cube, **arguments), self.dry_run)
            if request and folder and not self.dry_run and not request.is_current(self._opened(), folder):
                _show_estimate(self.write(request, folder), folder.location)
        return status

    def request(self, flags: EstimateFlags, out: str, *, renewing: bool = False) -> tuple["EstimateRequest", Folder]:
        """An estimate's request and its folder, both checked, so that a fault is told before any orbit is read."""
        from dpipe.workflows.estimate import EstimateRequest

        folder = Folder(located("out", out, storage_options(self.run_flags)))
        if renewing:
            request = EstimateRequest.renewing(folder, **given(flags, region=self.regions), **self._window)
        else:
            request = EstimateRequest.of(**given(flags, self.dates, regions=self.regions))
        request.check(folder)
        return request, folder

    def write(self, request: "EstimateRequest", folder: Folder, add: Callable[[Draft], None] | None = None) -> "Tables":
        from dpipe.results.estimate import EstimateGraph

        return request.write(EstimateGraph(self._opened(), request, with_hotspots=True), folder, add=add)

    def fill_cube(self, flags: IngestFlags) -> int:
        """Ingest, on whatever cluster is in use."""
        regions = [parse_region(spec) for spec in self.regions]
        if len(regions) > 1:
            regions = [Region("", shapely.union_all([region.shape for region in regions]))]
        arguments = given(flags, region=regions and regions[0]) | self._arguments()
        return _show_ingest(dpipe.ingest(self.cube, **arguments), self.dry_run)

    @property
    def _window(self) -> dict[str, Any]:
        """A relative start, which in a refresh is the estimate's and holds back no orbit."""
        return {"start": self.dates.start} if relative_days(self.dates.start) else {}

    def _opened(self) -> Any:
        return dpipe.open_cube(self.cube, storage_options(self.run_flags))

    def _arguments(self) -> dict[str, Any]:
        return given(self.dates, dry_run=self.dry_run, storage_options=storage_options(self.run_flags))


def _show_estimate(results: "Tables", out: Location) -> None:
    """Print what has changed, the budget, any steps, and where the results are."""
    from dpipe.analysis.maps import SIGMA_COVERS
    from dpipe.kernels.changes import BIN, FEWEST_BINS
    from dpipe.results.changes import bulletin

    for row in results.changes.head(MOST_ROWS).to_dict("records"):
        show(bulletin(row))
    if len(results.changes) > MOST_ROWS:
        show(f"and {plural(len(results.changes) - MOST_ROWS, 'more change')} in changes.csv")
    table = results.budget.drop(columns=["sigma_propagated", "sigma_total", "daily_coverage"])
    if (table.zone == "").all():
        table = table.drop(columns="zone")
    show_table(list(table), table.head(MOST_ROWS).values.tolist())
    if len(table) > MOST_ROWS:
        show(f"and {plural(len(table) - MOST_ROWS, 'more row')} in budget.csv")
    say(SIGMA_COVERS)
    for row in () if results.sensitivity is None else results.sensitivity.query("region == ''").itertuples():
        show(f"To vary {row.choice} takes another cube: {row.how}")
    if results.trends["mean"].isna().all():
        say(f"No trends: they need data in each of {FEWEST_BINS} runs of {BIN} days.")
    for step in results.trends[results.trends.step_date != ""].head(MOST_STEPS).itertuples():
        what = f"hotspot at {step.lon:g},{step.lat:g}" if step.kind == "hotspot" else step.zone or step.region
        before, after = (f"{float(f'{rate:.3g}'):,g}" for rate in (step.before, step.after))
        show(f"Step on {step.step_date}: {what}, from {before} to {after} {step.units} ({step.method}).")
    show(f"{plural(len(results.hotspots), 'hotspot')}. The report, tables and maps are in {out}")


def _show_ingest(report: IngestReport, dry_run: bool) -> int:
    """Print what an ingest or a refresh did, and return the exit status."""
    read = f"{plural(report.files, 'orbit file')} ({report.bytes / 1e6:,.1f} MB)"
    if dry_run:
        show(f"Would read {read}, and of each only the variables needed. Nothing was written.")
        if report.wind_bytes:
            show(wind_traffic(report.wind_bytes))
    elif report.days:
        kept = f"{plural(report.pixels, 'pixel')} kept and {plural(report.cells, 'cell')} filled"
        show(f"Read {read}: {kept} on {plural(len(report.days), 'day')}, {report.days[0]} to {report.days[-1]}.")
    elif report.files:
        show(f"Read {read}, and wrote no day.")
    else:
        show("Nothing new: no orbit was read, and no day written.")
    return SKIPPED if report.skipped or report.waiting else DONE
