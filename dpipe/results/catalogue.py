"""The rows of `sources.csv`: plumes grouped by place, and hotspots, each source under an id that lasts."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import bdtrc

from dpipe.grid import EARTH_RADIUS, unit_vectors
from dpipe.results.hotspots import with_sites
from dpipe.sources.sites import Site

RATE = ("kg_per_hour", "sigma", "low", "high")
COLUMNS = [
    "id", "lat", "lon", "found_as", "first_seen", "last_seen", "detections", "high_detections", "clear_overpasses",
    *RATE, "hotspot_kg_per_hour", "flags",
]  # fmt: skip
HIGH, LOW = "high", "low"  # a plume's confidence
REACH = 30_000.0  # m within which two sightings are of one source
RECURS = 3  # sightings
BY_CHANCE, UNLIKELY = 0.01, 2e-4  # a false plume within REACH in one clear overpass, and so many that they are a source
PLAIN = 1.1  # the score from which a plume is rarely missed
ARTEFACT, CANDIDATE = "likely artefact", "candidate"
FEWEST_WINDS = 5  # sightings from which their following the wind is judged
LEAST_DRIFT = 3_000.0  # m downwind of its source at which a real plume's centre lies, at the least
NO_LIFETIME = "no lifetime"  # a short-lived gas without one, whose rate is only a lower bound
SURFACE_FLAGS = "albedo pattern|coast"
Row = dict[str, Any]
ClearOverpasses = Callable[[np.ndarray, np.ndarray], Sequence[Mapping[str, float]]]


def with_interval(rate: float, random: float, systematic: float) -> Row:
    """The RATE columns, from a `random` standard error in kg h-1 and a `systematic` one as a share of the rate.

    The systematic error is that of a factor, so its part of the 95% interval is log-normal and reaches further up.
    """
    factor = math.exp(1.96 * systematic)
    below, above = (math.hypot(1.96 * random, rate * share) for share in (1 - 1 / factor, factor - 1))
    low = max(rate - below, 0) if rate > 0 else rate - below
    return dict(zip(RATE, map(float, (rate, math.hypot(random, systematic * rate), low, rate + above))))


def place_name(lon: float, lat: float) -> str:
    """Such as 38.49N-054.20E."""
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):05.2f}{'NS'[bool(lat < 0)]}-{abs(lon):06.2f}{'EW'[bool(lon < 0)]}"


@dataclass(frozen=True)
class Catalogue:
    """The sources of a folder. A search and an estimate each renew their own part, and share the ids."""

    ids: dict[str, tuple[float, float]] = field(default_factory=dict)  # every one ever given, with its last place
    plumes: list[Row] = field(default_factory=list)
    hotspots: list[Row] = field(default_factory=list)

    def renewed(self, part: str, rows: Sequence[Row]) -> "Catalogue":
        """With new rows for `plumes` or `hotspots`.

        A source with the same `founder`, its first plume, keeps its id. Else the nearest within REACH takes it.
        """
        founded = {row["founder"]: row["id"] for row in getattr(self, part) if "founder" in row}
        names = {number: founded[row["founder"]] for number, row in enumerate(rows) if row.get("founder") in founded}
        if (known := list(self.ids)) and rows:
            new = KDTree(_places(*([row[axis] for row in rows] for axis in ("lon", "lat"))))
            pairs = new.sparse_distance_matrix(KDTree(_places(*zip(*self.ids.values()))), REACH, output_type="ndarray")
            taken = set(names.values())
            for row, old, _ in np.sort(pairs, order=["v", "i", "j"]).tolist():
                if row not in names and known[old] not in taken:
                    taken.add(names.setdefault(row, known[old]))
        ids = dict(self.ids)
        for number, row in enumerate(rows):
            if number not in names:
                names[number] = place_name(row["lon"], row["lat"])
                while names[number] in ids:
                    names[number] += "b"
            ids[names[number]] = row["lon"], row["lat"]
        changed: dict[str, Any] = {part: [row | {"id": names[number]} for number, row in enumerate(rows)]}
        return replace(self, ids=ids, **changed)

    def table(self, sites: Sequence[Site] = ()) -> pd.DataFrame:
        """Strongest first. A source that is both keeps its plumes' figures, with the map's rate beside them."""
        rows = {row["id"]: row | {"found_as": "hotspot"} for row in self.hotspots}
        for row in self.plumes:
            if "low" not in row:  # a stored rate without an interval is not shown, nor paired with a hotspot's interval
                row = {name: value for name, value in row.items() if name not in RATE}
            if hotspot := rows.get(row["id"]):
                flags = "; ".join(sorted({*row["flags"].split("; "), hotspot["flags"]} - {"", CANDIDATE}))
                row = hotspot | row | {"flags": flags}
            rows[row["id"]] = row | {"found_as": "both" if hotspot else "plumes"}
        table = pd.DataFrame(list(rows.values()), columns=COLUMNS)
        table = table.astype(
            {"high_detections": "Int64"} | dict.fromkeys(["lat", "lon", *RATE, "hotspot_kg_per_hour"], float)
        )
        table = table.sort_values(["kg_per_hour", "id"], ascending=[False, True], ignore_index=True)
        return with_sites(table, sites, REACH / 1000)[0] if sites else table


def grouped(plumes: pd.DataFrame) -> np.ndarray:
    """The number of each plume's source. In order of time, each joins the nearest source or founds its own.

    So the order in which plumes arrive does not matter, and later ones never regroup the earlier. A source that
    RECURS also takes a plume that starts downwind of it at up to twice the REACH, as when cloud hides the start.
    """
    places, upwind = _places(plumes.lon, plumes.lat), np.radians(plumes.wind_from.values)
    east = np.sin(upwind) / np.cos(np.radians(plumes.lat.values))
    steps = np.degrees(REACH / EARTH_RADIUS) * np.nan_to_num([east, np.cos(upwind)])
    behind = _places(plumes.lon + steps[0], plumes.lat + steps[1])
    sums, means, groups = np.zeros_like(places), np.zeros_like(places), np.empty(len(places), int)
    sizes, count, least = np.zeros(len(places), int), 0, EARTH_RADIUS**2 - REACH**2 / 2
    for plume in plumes.reset_index(drop=True).sort_values(["time", "lat", "lon"]).index:
        near, further = (means[:count] @ each[plume] for each in (places, behind))
        if near.max(initial=0) <= least < (further := further * (sizes[:count] >= RECURS)).max(initial=0):
            groups[plume] = further.argmax()
            continue
        groups[plume] = group = int(near.argmax()) if near.max(initial=0) > least else count
        count = max(count, group + 1)
        sums[group] += places[plume]
        sizes[group] += 1
        means[group] = EARTH_RADIUS * sums[group] / np.linalg.norm(sums[group])
    return groups


def of_plumes(plumes: pd.DataFrame, clear_overpasses: ClearOverpasses) -> Iterator[Row]:
    """A row for each place that had a plume of `high` confidence, or keeps having others. `members` are its plumes.

    `clear_overpasses` takes longitudes and latitudes, and gives each place's clear `orbit`s with their wind speeds.
    """
    numbers = grouped(plumes)
    is_listed = (np.bincount(numbers) >= RECURS) | (np.bincount(numbers, plumes.confidence == HIGH) > 0)
    groups = [own for _, own in plumes[is_listed[numbers]].groupby(numbers[is_listed[numbers]])]
    lon, lat = np.reshape([_middle(own) for own in groups], (-1, 2)).T
    centres = KDTree(_places(plumes.centre_lon, plumes.centre_lat))
    for own, east, north, clear in zip(groups, lon.tolist(), lat.tolist(), clear_overpasses(lon, lat)):
        high, seen = int((own.confidence == HIGH).sum()), set(own.orbit)
        recurs = bdtrc(len(seen) - 1, len(seen | clear.keys()), BY_CHANCE) < UNLIKELY
        if not (high or recurs):
            continue
        near = plumes.iloc[centres.query_ball_point(centres.data[own.index].mean(axis=0), REACH)]
        is_surface = len(own) > 1 and own["flags"].str.contains(SURFACE_FLAGS).mean() > 0.5
        dates = own.time.dropna().dt.strftime("%Y-%m-%d").tolist() or [""]
        rate = _mean_rate(own, clear if recurs else dict.fromkeys(clear, 0))
        flags = [ARTEFACT if is_surface or (recurs and _stays_put(near)) else "" if recurs else CANDIDATE]
        if own["flags"].str.contains(NO_LIFETIME).any():
            rate, flags = rate | {"high": math.nan}, [*flags, NO_LIFETIME]
        yield rate | {
            "lat": round(north, 3), "lon": round(east, 3), "first_seen": min(dates), "last_seen": max(dates),
            "detections": len(seen), "high_detections": high, "clear_overpasses": len(seen | clear.keys()),
            "flags": "; ".join(filter(None, flags)),
            "founder": str(min(zip(own.time.astype(str).fillna(""), own.lat, own.lon))), "members": own.index.tolist(),
        }  # fmt: skip


def _mean_rate(plumes: pd.DataFrame, clear: Mapping[str, float]) -> Row:
    """The mean over a source's overpasses, in which one with no plume counts as zero.

    A strong wind dilutes a plume until it is missed, which is no zero. So the overpasses count only up to the wind in
    which its usual plume is still PLAIN, or up to their median wind if that is more.

    The plumes' `random` errors average down, and their `systematic` ones do not.
    """
    columns = dict.fromkeys(("kg_per_hour", "random", "systematic"), "max") | {"wind_speed": "mean"}
    rates = plumes.groupby("orbit").agg(columns)
    speeds = pd.Series(clear, dtype=float).combine_first(rates.wind_speed)
    is_kept = ~(speeds > np.fmax((plumes.wind_speed * plumes.score).median() / PLAIN, speeds.median()))
    kept = rates.reindex(speeds.index[is_kept], fill_value=0).dropna()
    if not kept.kg_per_hour.any():
        kept = rates.reindex(speeds.index, fill_value=0).dropna()
    if not kept.kg_per_hour.any():
        return {}
    variance = np.fmax(kept.kg_per_hour.var() * len(kept), (kept.random**2).sum())
    systematic = np.average(kept.systematic, weights=kept.kg_per_hour.abs())
    return with_interval(kept.kg_per_hour.mean(), np.sqrt(variance) / len(kept), systematic)


def _stays_put(plumes: pd.DataFrame) -> bool:
    """Whether the enhancement lies in one place whichever way the wind blows. A plume's centre moves downwind."""
    plumes = plumes[plumes.wind_speed >= 2]
    if len(plumes) < FEWEST_WINDS:
        return False
    east = ((plumes.centre_lon - plumes.centre_lon.iloc[0] + 180) % 360 - 180) * np.cos(np.radians(plumes.centre_lat))
    places = EARTH_RADIUS * np.radians([east, plumes.centre_lat])
    toward = -np.array([np.sin(np.radians(plumes.wind_from)), np.cos(np.radians(plumes.wind_from))])
    places, toward = (each - each.mean(axis=1, keepdims=True) for each in (places, toward))
    variety = max((toward**2).sum(), 1e-9)
    drift = (places * toward).sum() / variety
    error = max((places - drift * toward).std(), 1000) / np.sqrt(variety)
    return bool(drift + error < LEAST_DRIFT)


def _places(lon: Any, lat: Any) -> np.ndarray:
    return EARTH_RADIUS * unit_vectors(np.asarray(lon, float), np.asarray(lat, float)).reshape(-1, 3)


def _middle(plumes: pd.DataFrame) -> tuple[float, float]:
    x, y, z = np.median(_places(plumes.lon, plumes.lat), axis=0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
