"""What `dpipe plume` does and prints."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

import dpipe
from dpipe.analysis import nox
from dpipe.cli.cluster import computing
from dpipe.cli.flags import RunFlags, storage_options
from dpipe.cli.pipeline import DONE, SKIPPED
from dpipe.cli.terminal import show, show_table
from dpipe.errors import listing, plural
from dpipe.plumes.measure import NO_WIND, SLANT
from dpipe.report.bulletin import announcing_plumes
from dpipe.storage import Location, located

MAX_PLUMES = 30


def find_plumes(out: str, arguments: dict[str, Any], run_flags: RunFlags) -> int:
    """Run `dpipe.plume`, print its strongest rows or a search's bulletin, and return the exit status."""
    options = storage_options(run_flags)
    with computing(run_flags):
        table = dpipe.plume(out=out, storage_options=options, **arguments)
    facts, table.attrs = table.attrs, {}
    folder = located("out", out, options)
    if "journal" in facts:
        _show_bulletin(table, facts, folder)
    else:
        _show_rows(table, with_place=False)
        found = f"{plural(int(table.pixels.notna().sum()), 'detection')} in {plural(len(table), 'row')}."
        if windless := int(table["flags"].str.contains(NO_WIND).sum()):
            found += f" The winds do not cover {windless:,} of the rows."
        show(f"{found} The tables and figures are in {folder}")
    return SKIPPED if facts["skipped"] or facts["omissions"] else DONE


def _show_bulletin(table: pd.DataFrame, facts: Mapping[str, Any], folder: Location) -> None:
    """Print only what no earlier run has printed, since a scheduler mails it."""
    with announcing_plumes(folder / facts["journal"], table, facts["sources"]) as (plumes, sources):
        _show_rows(plumes, with_place=True)
        if sources:
            show(f"{plural(len(sources), 'new source')}: {listing(sources, MAX_PLUMES)}.")
        show(
            f"Searched {plural(facts['orbits'], 'orbit')}: {plural(len(plumes), 'new plume')}. In all there are "
            f"{plural(int(table.announced.sum()), 'plume')}, and {plural(int((~table.announced).sum()), 'candidate')} "
            f"that chance could explain. The tables and figures are in {folder}"
        )


def _show_rows(table: pd.DataFrame, with_place: bool) -> None:
    shown = table if len(table) <= MAX_PLUMES else table.sort_values("kg_per_hour", ascending=False).head(MAX_PLUMES)
    if lines := [_line(row, with_place) for row in shown.to_dict("records")]:
        show_table(list(lines[0]), [list(line.values()) for line in lines])
    if len(table) > MAX_PLUMES:
        show(f"and {plural(len(table) - MAX_PLUMES, 'more row')} in plumes.csv")
    if "amf_factor" in table and lines:
        show(_about_nox(table))


def _about_nox(table: pd.DataFrame) -> str:
    """Say what the rates of an NO2 run are of, and which factors they rest on."""
    if table["flags"].str.contains(SLANT).any():
        return (
            "Emission rates cannot be computed from slant columns. To get rates of NOx, give the air-mass correction "
            "with --amf-factor."
        )
    lifetime, ratio, correction = (
        " to ".join(dict.fromkeys(f"{value:.3g}" for value in (table[name].min(), table[name].max())))
        for name in nox.COLUMNS
    )
    return (
        f"Rates are of NOx, counted as NO2, with a lifetime of {lifetime} h, a NOx ratio of {ratio} and an air-mass "
        f"correction of {correction}."
    )


def _line(row: Mapping[str, Any], with_place: bool) -> dict[str, Any]:
    """One row of the terminal's table, by heading."""
    whose = "" if math.isnan(row["shared_kg_per_hour"]) else "shared_"
    rate, low, high = (row[whose + name] for name in ("kg_per_hour", "low", "high"))
    if math.isnan(rate):
        answer = "-" if math.isnan(row["upper_limit"]) else f"under {_rounded(row['upper_limit'])}"
    elif math.isnan(high):
        answer = f"at least {_rounded(low)}"
    else:
        answer = f"{_rounded(rate)} ({_rounded(low)} to {_rounded(high)})"
    time = f"{row['time']:%Y-%m-%d %H:%M}" if row["time"] == row["time"] else "-"
    place = {name: f"{row[name]:.2f}" for name in ("lat", "lon") if with_place}
    rest = {"kg/h (95% interval)": answer, "wind m/s": round(row["wind_speed"], 1), "flags": row["flags"]}
    return {"site": row["site"], "time": time} | place | rest


def _rounded(rate: float) -> str:
    """To three significant figures."""
    return f"{float(f'{rate:.3g}'):,.0f}"
