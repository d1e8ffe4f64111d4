"""What `run`, `ingest`, `estimate` and `refresh` do."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import shapely

from dpipe.cli.cluster import computing, storage_options
from dpipe.cli.flags import DateFlags, EstimateFlags, IngestFlags, RunFlags, given
from dpipe.cli.terminal import show
from dpipe.cube.ingest import api
from dpipe.cube.ingest.log import IngestReport, wind_traffic
from dpipe.errors import plural
from dpipe.regions.region import Region, parse_region

if TYPE_CHECKING:  # `ingest` is spared the seconds that the analysis and the report take to load
    from dpipe.cli.estimate import EstimateCommand

DONE, SKIPPED = 0, 3


@dataclass(frozen=True)
class Pipeline:
    """The flags that those commands share. Each method returns an exit status."""

    cube: str
    regions: list[str]
    dates: DateFlags
    run_flags: RunFlags
    dry_run: bool = False

    def run(self, ingest: IngestFlags, estimate: EstimateFlags, out: str) -> int:
        command = self.estimate_command(estimate, out)
        if ingest.gas:
            command.check_gas(ingest.gas)
        with computing(self.run_flags):
            status = self.fill_cube(ingest)
            if not self.dry_run:
                command.show(command.run())
        return status

    def ingest(self, flags: IngestFlags) -> int:
        with computing(self.run_flags):
            return self.fill_cube(flags)

    def estimate(self, flags: EstimateFlags, out: str) -> int:
        command = self.estimate_command(flags, out)
        with computing(self.run_flags):
            command.show(command.run())
        return DONE

    def refresh(self, flags: EstimateFlags, out: str | None) -> int:
        from dpipe.cli.estimate import EstimateCommand

        command = EstimateCommand.renewing(self.cube, out, self.regions, flags, self.run_flags) if out else None
        with computing(self.run_flags):
            status = _show_ingest(api.refresh(self.cube, **self._arguments()), self.dry_run)
            if command and not self.dry_run and not command.is_current():
                command.show(command.run())
        return status

    def estimate_command(self, flags: EstimateFlags, out: str) -> "EstimateCommand":
        from dpipe.cli.estimate import EstimateCommand

        return EstimateCommand(self.cube, out, self.regions, flags, self.dates, self.run_flags)

    def fill_cube(self, flags: IngestFlags) -> int:
        """Ingest, on whatever cluster is in use."""
        regions = [parse_region(each) for each in self.regions]
        if len(regions) > 1:
            boxes = [Region.from_box("", each.cube_box).shape for each in regions]
            regions = [Region("", shapely.union_all(boxes), is_plain_box=True)]
        arguments = given(flags, region=regions and regions[0]) | self._arguments()
        return _show_ingest(api.ingest(self.cube, **arguments), self.dry_run)

    def _arguments(self) -> dict[str, Any]:
        return given(self.dates, dry_run=self.dry_run, storage_options=storage_options(self.run_flags))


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
    else:
        show(
            f"Read {read}, and wrote no day." if report.files else "Nothing new: no orbit was read, and no day written."
        )
    return SKIPPED if report.skipped or report.waiting else DONE
