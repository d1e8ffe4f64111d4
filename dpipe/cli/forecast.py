"""What `--dry-run` prints: the size of a job, and the time, memory and disk that it is expected to need."""

from typing import TYPE_CHECKING

from dpipe.cli.cluster import workers_for
from dpipe.cli.flags import RunFlags
from dpipe.cli.status import status
from dpipe.cli.terminal import duration, show
from dpipe.cost import (
    CUBE_BYTES_PER_OBSERVED_CELL,
    DOWNLOAD_BYTES_PER_SECOND,
    Cost,
    CubeSize,
    Forecast,
    estimate_cost,
    usual_coverage,
)
from dpipe.cube.ingest.job import IngestReport, wind_traffic
from dpipe.cube.store import CubeStore
from dpipe.dates import DateRange
from dpipe.errors import plural
from dpipe.storage import Location

if TYPE_CHECKING:
    from dpipe.analysis.observations import Observations
    from dpipe.results.choices import Choices

ROUGH = "These figures are rough: each may be wrong by a factor of two or three. Nothing was written."
REMOTE_CUBE = "The cube is remote, and the time that it takes to send or fetch its data is not included."


def size_of(observations: "Observations", cube: Location) -> CubeSize:
    """Describe an existing cube without reading its data. Only one that dpipe made has its coverage on record."""
    grid, dates = observations.grid, DateRange(int(observations.days[0]), int(observations.days[-1]))
    if not observations.stored:
        return CubeSize(grid, grid.ny * grid.nx, dates, usual_coverage(observations.gas, grid), is_coverage_known=False)
    cells = CubeStore.open(cube).settings.cell_count
    return CubeSize(grid, cells, dates, status(cube)["daily_coverage"], is_coverage_known=True)


def show_grid(cube: CubeSize) -> None:
    """Print the cube's grid, and the coverage on which the other figures rest."""
    grid = cube.grid
    held = f", of which the regions take {cube.cells:,}" if cube.cells < grid.ny * grid.nx else ""
    source = "as in the existing cube" if cube.is_coverage_known else "which is an assumption"
    _show("Grid", f"{grid.box} at {grid.dlat:g}°, {grid.ny} × {grid.nx} cells{held}")
    _show("Coverage", f"{cube.coverage:.1%} of cells a day, {source}")


def show_ingest_cost(report: IngestReport, forecast: Forecast, run_flags: RunFlags) -> None:
    """Print the cost of an ingest or a refresh, and what the network adds to it."""
    cost = forecast.cost
    _show("Ingest", f"up to {plural(forecast.days, 'day')}, which take about {_size(cost.cube_bytes)} in the cube")
    _show_cost(cost, run_flags)
    lines = [wind_traffic(report.wind_bytes)] if report.wind_bytes else []
    if forecast.remote_bytes:
        lines.append(f"The remote orbit files hold {_size(forecast.remote_bytes)}, of which only a part is fetched.")
    if lines:
        wait = duration((forecast.remote_bytes + report.wind_bytes) / DOWNLOAD_BYTES_PER_SECOND)
        speed = f"{DOWNLOAD_BYTES_PER_SECOND / 1e6:g} MB/s"
        lines.append(f"At {speed}, downloads add up to {wait} to the time above. A slow server adds more.")
    _show("  Network", *lines or ["no orbit or wind file is downloaded"])


def show_estimate_cost(choices: "Choices", cube: CubeSize, run_flags: RunFlags) -> None:
    """Print the cost of an estimate from a cube of this size, which need not exist yet."""
    cells, days, cost = estimate_size(choices, cube)
    _show(
        "Estimate", f"{plural(days, 'day')} of {cells:,} cells, by {', '.join(each.name for each in choices.methods)}"
    )
    _show("  Input", f"up to about {_size(CUBE_BYTES_PER_OBSERVED_CELL * cells * days * cube.coverage)} of the cube")
    _show_cost(cost, run_flags)


def estimate_size(choices: "Choices", cube: CubeSize) -> tuple[int, int, Cost]:
    """Return the cells of an estimate's maps with their margins, its days, and its cost."""
    windows = [cube.grid.locate(region.domain) for region in choices.regions]
    cells = sum(len(rows) * len(columns) for rows, columns in windows) or cube.cells
    days = 0
    if record := cube.dates:
        asked = choices.options.days.until(record.last)
        days = len(DateRange(max(record.first, asked.first), min(record.last, asked.last)).as_range())
    methods, period = [method.name for method in choices.methods], choices.options.period
    return cells, days, estimate_cost(cells, days, cube.coverage, methods, period, sensitivity=choices.sensitivity)


def _show_cost(cost: Cost, run_flags: RunFlags) -> None:
    workers = workers_for(cost.core_seconds, run_flags)
    in_all = f" ({duration(cost.seconds())} of processor time)" if workers > 1 else ""
    _show("  Time", f"about {duration(cost.seconds(workers))} on {plural(workers, 'worker')}{in_all}")
    _show("  Memory", f"about {_size(cost.memory_bytes)} for each worker")
    _show(
        "  Disk",
        f"up to about {_size(cost.working_bytes)} of working files" if cost.working_bytes else "no working files",
    )


def _show(heading: str, *lines: str) -> None:
    for number, line in enumerate(lines):
        show(f"{'' if number else heading:<11}{line}")


def _size(count: float) -> str:
    """Write a number of bytes to two significant figures."""
    rounded = float(f"{max(count, 1e5):.2g}")
    return f"{rounded / 1e9:,g} GB" if rounded >= 1e9 else f"{rounded / 1e6:g} MB"
