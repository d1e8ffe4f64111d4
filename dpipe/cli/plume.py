"""What `plume` does."""

from typing import Any

from dpipe.cli.cluster import computing, located, storage_options
from dpipe.cli.flags import RunFlags
from dpipe.cli.pipeline import DONE, SKIPPED
from dpipe.cli.terminal import show, show_table
from dpipe.errors import plural
from dpipe.point_sources.api import TABLE, plume

MOST_ROWS = 30
SHOWN = ["site", "time", "kg_per_hour", "sigma", "csf_kg_per_hour", "upper_limit", "wind_speed", "flags"]


def find_plumes(out: str, arguments: dict[str, Any], run_flags: RunFlags) -> int:
    """Run `dpipe.plume`, print its strongest rows, and return the exit status."""
    with computing(run_flags):
        table = plume(out=out, storage_options=storage_options(run_flags), **arguments)
    shown = table if len(table) <= MOST_ROWS else table.sort_values("kg_per_hour", ascending=False).head(MOST_ROWS)
    shown = shown.assign(time=shown.time.dt.strftime("%Y-%m-%d %H:%M").fillna("-"))[SHOWN]
    rates = {name: [f"{each:,.0f}".replace("nan", "-") for each in shown[name]] for name in SHOWN[2:6]}
    show_table(SHOWN, shown.assign(**rates).values.tolist())
    if len(table) > MOST_ROWS:
        show(f"and {plural(len(table) - MOST_ROWS, 'more row')} in {TABLE}")
    found = plural(int(table.kg_per_hour.notna().sum()), "detection")
    show(f"{found} in {plural(len(table), 'row')}. The table and figures are in {located(out, 'out', run_flags)}")
    return SKIPPED if table.attrs["skipped"] else DONE
