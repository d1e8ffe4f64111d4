"""What `run`, `ingest`, `estimate` and `refresh` do and print. Each loads only the code that it needs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import dpipe
from dpipe.cli import forecast
from dpipe.cli.cluster import computing
from dpipe.cli.flags import RunFlags, storage_options
from dpipe.cli.terminal import show
from dpipe.cost import CubeSize
from dpipe.cube.ingest.job import IngestReport
from dpipe.dates import relative_days
from dpipe.errors import choose, plural
from dpipe.kernels.physics import MOLAR_MASS
from dpipe.options import Options
from dpipe.options.declarations import EstimateOptions, IngestArguments, RefreshArguments
from dpipe.report.folder import Draft, Folder
from dpipe.storage import Location, located

if TYPE_CHECKING:
    from dpipe.results.tables import Tables
    from dpipe.workflows.estimate_request import EstimateRequest

DONE, SKIPPED = 0, 3
MAX_LINES = 10  # of each kind, in the terminal


@dataclass(frozen=True)
class Pipeline:
    """One command on a cube. The method of each command's name returns its exit status."""

    cube: str
    flags: Mapping[str, Any]  # only those that the user gave
    run_flags: RunFlags

    def run(self, out: str) -> int:
        request, folder = self.request(out)
        if gas := self.flags.get("gas"):
            request.options.kg_per_mole(choose("gas", gas, MOLAR_MASS))  # refuses what does not suit the gas
        with computing(self.run_flags):
            status = self.show_ingest(report := self.fill_cube(), request)
            if not report.forecast:
                status = max(status, _show_estimate(self.write(request, folder), folder))
        return status

    def ingest(self) -> int:
        with computing(self.run_flags):
            return self.show_ingest(self.fill_cube())

    def estimate(self, out: str) -> int:
        request, folder = self.request(out)
        if self.flags.get("dry_run"):
            return self._forecast_estimate(request)
        with computing(self.run_flags):
            return _show_estimate(self.write(request, folder), folder)

    def refresh(self, out: str | None) -> int:
        request, folder = self.request(out, renewing=True) if out else (None, None)
        with computing(self.run_flags):
            arguments = self._given(RefreshArguments)
            if relative_days(arguments.get("start")):  # it is the results' moving window, and holds back no orbit
                del arguments["start"]
            status = self.show_ingest(report := dpipe.refresh(self.cube, **arguments), request)
            if request and folder and not report.forecast:
                if request.is_current(self._opened(), folder):
                    _show_news(folder)  # of a run that was killed after it had written its results
                else:
                    status = max(status, _show_estimate(self.write(request, folder), folder))
        if request and request.options.end and not self.flags.get("end"):
            show(
                f"The results still use the --end of the original estimate, {request.options.end}. Use `dpipe "
                "estimate` to change it."
            )
        return status

    def request(self, out: str, *, renewing: bool = False) -> tuple["EstimateRequest", Folder]:
        """An estimate's request and its folder, both checked, so that a fault is told before any orbit is read."""
        from dpipe.workflows.estimate_request import EstimateRequest

        options = storage_options(self.run_flags)
        folder = Folder(located("out", out, options), self.flags.get("overwrite", False))
        given = self._given(EstimateOptions)
        request = EstimateRequest.renewing(folder, **given) if renewing else EstimateRequest.of(**given)
        request.check(folder, self._location)
        return request, folder

    def write(self, request: "EstimateRequest", folder: Folder, add: Callable[[Draft], None] | None = None) -> "Tables":
        from dpipe.results.estimate_graph import EstimateGraph

        return request.write(EstimateGraph(self._opened(), request, scope="everything"), folder, add=add)

    def fill_cube(self) -> IngestReport:
        """Ingest, on whatever cluster is in use. One cube holds all the regions."""
        return dpipe.ingest(self.cube, region=self.flags.get("region"), **self._given(IngestArguments))

    def show_ingest(self, report: IngestReport, request: "EstimateRequest | None" = None) -> int:
        """Print what an ingest did, and return the exit status. After a dry run, also forecast any estimate."""
        files = f"{plural(report.files, 'observation file')} ({report.bytes / 1e6:,.1f} MB)"
        if report.forecast:
            show(f"Would read {files}. Only the variables that are needed are read from each.")
            forecast.show_grid(report.forecast.cube)
            forecast.show_ingest_cost(report, report.forecast, self.run_flags)
            self._end_forecast(request, report.forecast.cube)
        elif report.days:
            kept = f"{plural(report.pixels, 'pixel')} kept and {plural(report.cells, 'cell')} filled"
            days = f"{plural(len(report.days), 'day')}, {report.days[0]} to {report.days[-1]}"
            show(f"Read {files if report.files else 'the source cube'}: {kept} on {days}.")
        elif report.files:
            show(f"Read {files}, and wrote no day.")
        else:
            show("Nothing new: no orbit was read, and no day written.")
        return SKIPPED if report.skipped or report.waiting or report.omissions else DONE

    def _forecast_estimate(self, request: "EstimateRequest") -> int:
        from dpipe.results.estimate_graph import EstimateGraph

        # Building the graph checks the request against the cube. Inside `computing` it could start a cluster.
        graph = EstimateGraph(self._opened(), request, scope="everything")
        size = forecast.size_of(graph.observations, self._location)
        with computing(self.run_flags):
            forecast.show_grid(size)
            self._end_forecast(request, size)
        return DONE

    def _end_forecast(self, request: "EstimateRequest | None", size: CubeSize) -> None:
        if request:
            forecast.show_estimate_cost(request, size, self.run_flags)
            if request.is_refresh:
                show("The cost of the estimate is for the whole record. A refresh may compute less than that.")
        if not self._location.is_local:
            show(forecast.REMOTE_CUBE)
        show(forecast.ROUGH)

    @property
    def _location(self) -> Location:
        return located("cube", self.cube, storage_options(self.run_flags))

    def _opened(self) -> Any:
        return dpipe.open_cube(self.cube, storage_options(self.run_flags))

    def _given(self, group: type[Options]) -> dict[str, Any]:
        """Return the given flags that belong to a group of options, under their names in Python."""
        given = {"regions" if name == "region" else name: value for name, value in self.flags.items()}
        given["storage_options"] = storage_options(self.run_flags)
        return {field.name: given[field.name] for field in fields(group) if field.name in given}


def _show_estimate(results: "Tables", folder: Folder) -> int:
    """Print each region's budget, what has changed and where the rest is, and return the exit status."""
    from dpipe.report.wording import of_nox, stated

    headline = results.headline
    by = ", by {method}" * (set(headline.method) != {"robust"})
    lines = (f"{row['region']}{by.format(**row)}: {stated(row)}. {of_nox(row)}" for row in headline.to_dict("records"))
    _show_some("budget", [line.rstrip() for line in lines])
    _show_some("region", list(_sensitivity_lines(results)))
    _show_news(folder)
    counts = f"{plural(len(results.budget), 'row')} in budget.csv, {plural(len(results.hotspots), 'hotspot')}"
    show(f"The report, the maps and the tables ({counts}) are in {folder.location}")
    return SKIPPED if results.omissions else DONE


def _sensitivity_lines(results: "Tables") -> Iterator[str]:
    """Yield the range of each region's whole-record budget over the variations of `--sensitivity`."""
    from dpipe.report.wording import rounded

    table = (results.whole or results).sensitivity
    if table is None:
        return
    table = table[(table.zone == "") & (table.choice != "none") & table.tg_per_year.notna()]
    listed = "sensitivity.csv lists them" + " for each period" * bool(results.whole)
    for row in results.headline.drop_duplicates("region").to_dict("records"):  # the leading method's rows
        is_comparable = (table.method == row["method"]) | (table.choice == "method")
        budgets = table.tg_per_year[(table.region == row["region"]) & is_comparable]
        if len(budgets):
            _, span = rounded(budgets.max(), budgets.min(), budgets.max())
            variations = plural(len(budgets), "variation")
            yield f"Sensitivity of {row['region']}: the budget ranges from {span} Tg/yr over {variations}. {listed}."


def _show_news(folder: Folder) -> None:
    """Print the changes and steps in a folder's results that no earlier run has printed."""
    from dpipe.report.bulletin import announcing_changes

    with announcing_changes(folder) as news:
        for kind in ("change", "step"):
            _show_some(kind, [item.text for item in news if item.kind == kind])


def _show_some(kind: str, lines: list[str]) -> None:
    for line in lines[:MAX_LINES]:
        show(line)
    if len(lines) > MAX_LINES:
        show(f"And {plural(len(lines) - MAX_LINES, f'more {kind}')}.")
