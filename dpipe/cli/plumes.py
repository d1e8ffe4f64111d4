"""What `dpipe plume` does and prints."""

from typing import Any

import dpipe
from dpipe.cli.cluster import computing
from dpipe.cli.flags import RunFlags, storage_options
from dpipe.cli.pipeline import DONE, SKIPPED
from dpipe.cli.terminal import show, show_table
from dpipe.errors import plural
from dpipe.storage import located

MOST_PLUMES = 30
PLUME_RATES = ["kg_per_hour", "sigma", "csf_kg_per_hour", "upper_limit"]


def find_plumes(out: str, arguments: dict[str, Any], run_flags: RunFlags) -> int:
    """Run `dpipe.plume`, print its strongest rows, and return the exit status."""
    options = storage_options(run_flags)
    with computing(run_flags):
        table = dpipe.plume(out=out, storage_options=options, **arguments)
    facts, table.attrs = table.attrs, {}
    if is_search := "new" in facts:  # only what is new, since a scheduler mails it
        every, table = table, table.iloc[facts["new"]].query("confidence == 'high'")
    columns = ["site", "time", *(["lat", "lon", *PLUME_RATES[:2]] if is_search else PLUME_RATES), "wind_speed", "flags"]
    shown = table if len(table) <= MOST_PLUMES else table.sort_values("kg_per_hour", ascending=False).head(MOST_PLUMES)
    shown = shown.assign(time=shown.time.dt.strftime("%Y-%m-%d %H:%M").fillna("-"))
    rates = {name: [f"{rate:,.0f}".replace("nan", "-") for rate in shown[name]] for name in PLUME_RATES}
    places = {name: [f"{degrees:.2f}" for degrees in shown[name]] for name in ("lat", "lon")}
    if len(shown):
        show_table(columns, shown.assign(**rates, **places)[columns].values.tolist())
    if len(table) > MOST_PLUMES:
        show(f"and {plural(len(table) - MOST_PLUMES, 'more row')} in plumes.csv")
    found = f"{plural(int(table.pixels.notna().sum()), 'detection')} in {plural(len(table), 'row')}."
    if is_search:
        found = (
            f"Searched {plural(facts['orbits'], 'new orbit')}: {plural(len(table), 'plume')} of high confidence and "
            f"{len(facts['new']) - len(table):,} of low. In all there are {plural(len(every), 'plume')} and "
            f"{plural(len(facts['sources']), 'source')}, of which {len(facts['new_sources']):,} new."
        )
    show(f"{found} The tables and figures are in {located('out', out, options)}")
    return SKIPPED if facts["skipped"] else DONE
