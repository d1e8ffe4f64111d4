"""The wind that carried each observed column: which hours, which heights, and their mean."""

from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from dpipe.dates import DAY, HOUR
from dpipe.errors import InputError
from dpipe.kernels.physics import GRAVITY, height_above, standard_pressure, standard_temperature
from dpipe.kernels.profiles import layer_mean
from dpipe.sources.winds.fields import Fields, UnreadableWinds
from dpipe.sources.winds.index import DRY_PRESSURE, HEIGHTS, PROFILE_AIDS, WindIndex

LAYER_TOP = 500.0  # m above the ground
REACH = 3 * HOUR  # a step further from the overpass says too little of it
FEW_HOURS = "On some days the winds lack some of the hours wanted. The steps at hand within three hours are used."


@dataclass(frozen=True)
class WindRecipe:
    height: str
    hours: tuple[int, ...] = ()  # fixed UTC hours, in place of the three up to the overpass
    with_pressure: bool = False

    @property
    def required(self) -> tuple[str, ...]:
        return HEIGHTS[self.height] + (DRY_PRESSURE if self.with_pressure else ())

    @property
    def useful(self) -> tuple[str, ...]:
        return self.required + (PROFILE_AIDS if "u" in self.required else ())

    @property
    def reach(self) -> float:
        return DAY / 2 if self.hours else REACH

    def steps(self, seconds: np.ndarray, held: np.ndarray) -> np.ndarray:
        """For each overpass, the times to average, with NaN for each one wanted that is not `held`."""
        overpass = seconds[:, None]
        if self.hours:
            clock = np.array(self.hours) * HOUR
            wanted = clock + DAY * np.round((overpass - clock) / DAY)
            return np.where(np.isin(wanted, held), wanted, np.nan)
        wanted = (np.floor(overpass / HOUR) - np.arange(3)) * HOUR
        chosen = np.where(np.isin(wanted, held), wanted, np.nan)
        following = np.append(held, np.inf)[np.searchsorted(held, seconds)]
        stranded = np.isnan(chosen).all(axis=1) & (following - seconds <= REACH)
        chosen[stranded, 0] = following[stranded]
        return chosen

    def inputs(self, index: WindIndex, first: float, last: float) -> list[str]:
        """Labels of the files that serve overpasses from `first` to `last`. They change when better winds arrive."""
        near = index.narrowed(self.useful, first - self.reach, last + self.reach)
        overpasses = np.append(np.arange(first, last, HOUR / 2), last)
        steps = self.steps(overpasses, near.times(self.required, first - self.reach, last + self.reach))
        times = np.unique(steps[np.isfinite(steps)])
        labels = set()
        for file, holding in near.entries if len(times) else ():
            if used := np.intersect1d(holding.times(times[0], times[-1]), times).tolist():
                labels.add(f"{file.label}: {len(used)} steps" + (", ERA5T" if holding.is_provisional(used[-1]) else ""))
        return sorted(labels)


@dataclass(frozen=True)
class Points:
    lat: np.ndarray
    lon: np.ndarray
    seconds: np.ndarray
    altitude: np.ndarray  # m, from the orbit; NaN where it has none
    pressure: np.ndarray  # Pa, likewise


@dataclass
class Sampled:
    values: np.ndarray  # (point, 3): u and v in m s-1, and dry pressure in Pa
    blank: np.ndarray  # points that needed an hour which the files list but do not fill
    short: np.ndarray  # points that had fewer hours than were wanted
    unreadable: dict[str, str] = field(default_factory=dict)


def sample_winds(index: WindIndex, recipe: WindRecipe, points: Points) -> Sampled:
    """Each hour and variable is read once, and only if some point needs it."""
    count = len(points.lat)
    held = index.times(recipe.required, points.seconds.min() - recipe.reach, points.seconds.max() + recipe.reach)
    steps = recipe.steps(points.seconds, held)
    order = np.argsort(steps, axis=None, kind="stable")[: np.isfinite(steps).sum()]  # NaN sorts last
    times, starts = np.unique(steps.take(order).astype(np.int64), return_index=True)
    result = Sampled(np.zeros((count, 3)), np.zeros(count, bool), np.isnan(steps).any(axis=1))
    with ExitStack() as stack:
        fields = Fields(index, points.lat, points.lon, times, stack)
        for time, who in zip(times.tolist(), np.split(order // steps.shape[1], starts[1:])):
            some = Points(*(values[who] for values in vars(points).values()))
            try:
                values, blank = _at_hour(fields, recipe, time, some)
            except UnreadableWinds as error:
                result.unreadable[str(error.file.location)] = error.cause
                values, blank = np.full((len(who), 3), np.nan), True
            result.values[who] += values
            result.blank[who] |= blank
    with np.errstate(invalid="ignore"):
        result.values /= np.isfinite(steps).sum(axis=1)[:, None]
    return result


def _at_hour(fields: Fields, recipe: WindRecipe, time: int, points: Points) -> tuple[np.ndarray, bool]:
    """(u, v, dry pressure) at the points, and whether a variable is NaN at all that lie within the files' area."""
    lat, lon = points.lat, points.lon
    east, north = HEIGHTS[recipe.height][:2]
    if east == "u":
        u, v = _profile_mean(fields, recipe, time, points)
    else:
        u, v = fields.at(east, time, lat, lon), fields.at(north, time, lat, lon)
    needed = [u, v]
    if recipe.with_pressure:
        needed.append(fields.at("sp", time, lat, lon) - GRAVITY * fields.at("tcwv", time, lat, lon))
    unfilled = any(np.isnan(values).all() for values in needed)
    blank = unfilled and bool(np.isfinite(fields.nodes(east, time, lat, lon)[2]).any())
    return np.column_stack([*needed, np.zeros(len(lat))][:3]), blank


def _profile_mean(fields: Fields, recipe: WindRecipe, time: int, points: Points) -> list[np.ndarray]:
    """Average each of ERA5's own columns, then interpolate: a level can be underground at one corner alone."""
    lat, lon, weights = (part.reshape(-1) for part in fields.nodes("u", time, points.lat, points.lon))
    heights = _heights(fields, time, lat, lon, np.tile(points.altitude, 4), np.tile(points.pressure, 4))
    top = fields.at("blh", time, lat, lon) if recipe.height == "pbl" else np.full(len(lat), LAYER_TOP)
    means = [layer_mean(heights, fields.at(name, time, lat, lon), np.maximum(top, 1.0)) for name in "uv"]
    return [(mean * weights).reshape(4, -1).sum(axis=0) for mean in means]


def _heights(
    fields: Fields, time: int, lat: np.ndarray, lon: np.ndarray, altitude: np.ndarray, pressure: np.ndarray
) -> np.ndarray:
    """Each level's height in m above the ground. ERA5's own ground comes before the orbit's."""
    levels = fields.pressures(time)
    held = {name for name in PROFILE_AIDS if fields.holds(name, time)}
    if not held & {"sp", "ground"} and np.isnan(altitude).all() and np.isnan(pressure).all():
        raise InputError(
            "Pressure levels need the height of the ground, and neither the orbits nor the winds have it. "
            "Add ERA5's surface pressure, or use --wind-height 100m."
        )
    unknown = np.full(len(lat), np.nan)
    own_pressure = fields.at("sp", time, lat, lon) if "sp" in held else unknown
    own_ground = fields.at("ground", time, lat, lon) if "ground" in held else unknown
    ground = np.where(np.isnan(own_ground) & np.isnan(own_pressure), altitude, own_ground)
    heights = (
        fields.at("z", time, lat, lon) - ground[:, None] if "z" in held else np.full((len(lat), len(levels)), np.nan)
    )

    if (lacking := np.isnan(heights).all(axis=1)).any():
        surface = own_pressure
        for fallback in (standard_pressure(own_ground), pressure, standard_pressure(altitude)):
            surface = np.where(np.isnan(surface), fallback, surface)
        temperature = standard_temperature((levels + surface[:, None]) / 2)
        if "t" in held:
            measured = fields.at("t", time, lat, lon)
            temperature = np.where(np.isnan(measured), temperature, measured)
        heights[lacking] = height_above(surface[:, None], levels, temperature)[lacking]
    return np.where(levels > own_pressure[:, None], np.nan, heights)
