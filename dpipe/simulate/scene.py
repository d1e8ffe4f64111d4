"""A simulated basin: known sources under changing weather and over terrain, observed through cloud and noise.

The defaults were fitted to the gaps and the variability of a real year over Colorado. `dpipe study recovery` compares
them with any other cube's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dpipe.caveats import SIMULATED
from dpipe.dates import DAY, HOUR, parse_day
from dpipe.grid import METRES_PER_DEGREE, Box, Grid, cf_coordinates
from dpipe.kernels.physics import GRAVITY, MOLAR_MASS, TG_PER_YEAR, moles_per_area, standard_pressure
from dpipe.regions.extent import MARGIN
from dpipe.simulate.weather import Weather, random_field, winter

# Sources as (km east, km north, share of the emission, radius in km).
LAYOUTS = {
    "mixed": ((-70, -20, 0.33, 30), (60, 35, 0.33, 30), (-15, 85, 0.12, 3), (95, -70, 0.12, 3), (5, -75, 0.10, 3)),
    "spread": ((-45, -25, 0.5, 40), (45, 25, 0.5, 40)),
    "points": ((-80, -30, 0.3, 3), (65, 40, 0.3, 3), (-15, 85, 0.2, 3), (70, -70, 0.2, 3)),
    "single": ((13, -7, 1.0, 3),),
    "city and plant": ((-25, -10, 0.6, 15), (30, 15, 0.4, 1)),
}
HALF_WIDTH = 180_000.0  # m from the basin's centre to its sides
WATER = 15.0  # kg m-2
PIXEL = 0.2 / 3  # degrees, for scenes made straight on the grid
HOLE = 0.2  # degrees
_LASTING = ("terrain", "albedo", "pattern", "difficulty", "holes", "sources")

Rasters = dict[str, np.ndarray]


@dataclass(frozen=True)
class Scene:
    """One simulated record. The `seed` settles everything that is random in it."""

    seed: int = 0
    centre: tuple[float, float] = (-102.6, 31.8)  # degrees east and north
    start: str = "2021-01-01"
    days: int = 365
    emission: float = 3.0  # Tg yr-1, as the mean of a year
    layout: str = "mixed"
    coverage: float = 0.35  # about the share of 0.2° cells that hold a good pixel on a day
    noise: float = 7.0  # ppb in one pixel
    terrain: float = 300.0  # m of standard deviation
    albedo_bias: float = 0.0  # ppb for each standard deviation of albedo
    stripes: float = 0.0  # ppb between detector columns, anew each day
    drift: float = 5.0  # ppb in 1000 km: the background's slope, which changes with the weather
    divergence: float = 0.0  # s-1: the wind's lasting divergence, on top of its passing one
    landscape: int | None = None  # a seed for the ground and the sources, to keep them while the weather changes
    structure: float = 9.0  # ppb of patterns 40 to 1500 km long, anew each day
    pattern: float = 0.0  # ppb of a bias 40 to 800 km long, which stays with the ground and follows nothing known
    holes: float = 0.0  # the share of 0.2° cells that are never seen, one by one
    rough: float = 0.0  # the share of the ground, the highest, that is never seen
    kernel: float = 1.0  # the retrieval's sensitivity to gas near the ground
    swing: float = 0.0  # the share by which emission is higher in January, and lower in July
    summer_seen: float = 1.0  # how often June to August are seen, relative to the other months
    daily_cycle: float = 0.0  # the share by which the wind is faster at night, and slower at the overpass
    wind_error: float = 0.0  # m s-1 of variation that the plume feels, and that the stored wind lacks
    lifetime: float = 0.0  # hours. With one, the gas is NO2, and a ppb stands for a µmol m-2 of its column.

    @property
    def basin(self) -> Box:
        reach = HALF_WIDTH / METRES_PER_DEGREE
        lon, lat = self.centre
        wide = reach / math.cos(math.radians(lat))
        return Grid.covering(Box.of(lon - wide, lat - reach, lon + wide, lat + reach), 0.2).box

    @property
    def domain(self) -> Box:
        return self.basin.padded(MARGIN)

    @cached_property
    def dates(self) -> range:
        return range(first := parse_day(self.start), first + self.days)

    @cached_property
    def weather(self) -> Weather:
        faults = {"divergence": self.divergence, "daily_cycle": self.daily_cycle, "error": self.wind_error}
        return Weather(self.seed, self.centre, self.dates, **faults)  # type: ignore[arg-type]

    @cached_property
    def sources(self) -> np.ndarray:
        return placed(self.layout, self.emission, self.centre, self.random("sources"))

    def random(self, purpose: str, number: int = 0) -> np.random.Generator:
        seed = self.landscape if self.landscape is not None and purpose in _LASTING else self.seed
        return np.random.default_rng([seed, number, *purpose.encode()])

    def ground(self, grid: Grid) -> Rasters:
        """What does not change: `altitude` in m, `albedo`, the retrieval's `bias` in ppb, and its `difficulty`."""
        height = self._waves(grid, self.random("terrain"), 80, 1200)
        brightness = self._waves(grid, self.random("albedo"), 50, 500)
        cells = Grid.covering(self.domain, HOLE)
        holes = self.random("holes").random(cells.shape) < self.holes
        row = np.clip((grid.lat - cells.south) // HOLE, 0, cells.ny - 1).astype(int)
        col = np.clip((grid.lon - cells.west) % 360 // HOLE, 0, cells.nx - 1).astype(int)
        hidden = holes[row[:, None], col] | (height > np.quantile(height, 1 - self.rough))
        return {
            "altitude": 900 + self.terrain * height,
            "albedo": 0.25 + 0.05 * brightness,
            "bias": self.albedo_bias * brightness + self.pattern * self._waves(grid, self.random("pattern"), 40, 800),
            "difficulty": np.where(hidden, np.inf, self._waves(grid, self.random("difficulty"), 60, 600)),
        }

    def plumes(self, grid: Grid, seconds: np.ndarray) -> np.ndarray:
        """The sources' column in kg m-2 on (moment, lat, lon)."""
        return self.weather.plumes(self.sources, grid, seconds, self.swing, self.lifetime and 1 / HOUR / self.lifetime)

    def sky(self, grid: Grid, seconds: float, ground: Rasters, plume: np.ndarray) -> Rasters:
        """What a noiseless instrument would see at one moment: `xch4`, `dry_pressure`, and the `cloud` for `clear`."""
        now = {name: hourly[int(self.weather.hour_of(seconds))] for name, hourly in self.weather.series.items()}
        today = self.random("sky", int((seconds - self.weather.overpass(0) + 12 * HOUR) // DAY))
        pressure = standard_pressure(ground["altitude"]) * (1 + 0.005 * now["highs"]) - GRAVITY * WATER
        x, y = self.weather.metres(grid.lon, grid.lat)
        background = 1930 + 12 * winter(seconds) + 8 * now["level"]
        background = background + self.structure * self._waves(grid, today, 40, 1500)
        background += self.drift * 1e-6 * (now["east_slope"] * x + now["north_slope"] * y[:, None])
        background -= 400 * (15_000 + 1500 * now["tropopause"]) / pressure  # the stratosphere holds less
        per_unit = MOLAR_MASS["no2"] * 1e-6 if self.lifetime else MOLAR_MASS["ch4"] * moles_per_area(1, pressure)
        enhancement = self.kernel * plume / per_unit

        # Cloud comes with the day's weather, more often on a south wind, in large sheets with ragged edges.
        sheets, patches = self._waves(grid, today, 300, 1500), self._waves(grid, today, 40, 200)
        cloud = 0.3 * now["v"] + 0.45 * now["damp"] + 0.67 * sheets + 0.375 * patches + 0.34 * ground["difficulty"]
        if winter(seconds) < -math.sqrt(0.5) and today.random() > self.summer_seen:
            cloud += np.inf
        xch4 = background + enhancement + ground["bias"]
        return {"xch4": xch4, "dry_pressure": pressure, "cloud": cloud - ndtri(self.coverage)}

    def cube(self, resolution: float = 0.2) -> xr.Dataset:
        """The scene straight on the grid, with a cube's variables, as if its orbits had been ingested."""
        grid = Grid.covering(self.domain, resolution)
        pixels = Grid.covering(grid.box, PIXEL)
        days = np.array(self.dates)
        ground = self.ground(pixels)
        random = self.random("pixels")
        overpasses = self.weather.overpass(days)
        track = np.round(np.arange(pixels.nx) + 0.2 * np.arange(pixels.ny)[:, None]).astype(int)
        names = ("weight", "xch4", "dry_pressure", "altitude", "albedo")
        sums = np.empty((self.days, len(names), *grid.shape))
        for today, seconds, plume in zip(sums, overpasses, self.plumes(pixels, overpasses)):
            seen = ground | self.sky(pixels, seconds, ground, plume) | {"weight": np.ones(pixels.shape)}
            seen["xch4"] += random.normal(0, self.noise, pixels.shape)
            seen["xch4"] += random.normal(0, self.stripes, track.max() + 1)[track]
            good = clear(seen["cloud"], random)
            north, east = random.uniform(-PIXEL / 2, PIXEL / 2, 2)
            rows = _overlaps(grid.lat_edges, pixels.lat_edges + north)
            cols = _overlaps(grid.lon_edges, pixels.lon_edges + east)
            today[:] = rows @ np.array([good * seen[name] for name in names]) @ cols.T
        never = rows @ np.isinf(ground["difficulty"]) @ cols.T > 0.5  # a pixel that reaches into a hole is lost too
        weight = np.where((sums[:, 0] > 0) & ~never, sums[:, 0], np.nan)
        values = {name: sums[:, n] / weight for n, name in enumerate(names)} | self.weather.stored_winds(days, grid)
        values |= {"weight": weight, "averaging_kernel": np.full(weight.shape, self.kernel)}
        variables = {
            name: (("time", "lat", "lon"), np.where(weight > 0, field, np.nan).astype(np.float32))
            for name, field in values.items()
        }
        cube = xr.Dataset(variables, cf_coordinates(grid, days, days + 1), {"gas": "ch4", "caveats": SIMULATED})
        if self.lifetime:
            return cube.assign(column=1e-6 * (cube.xch4 - 1800)).drop_vars("xch4").assign_attrs(gas="no2")
        return cube

    def _waves(self, grid: Grid, random: np.random.Generator, shortest: float, longest: float) -> np.ndarray:
        return random_field(*self.weather.metres(grid.lon, grid.lat), random, shortest, longest)


def placed(
    layout: str, emission: float, centre: tuple[float, float], random: np.random.Generator, scale: float = 1
) -> np.ndarray:
    """Sources of `emission` Tg yr-1 in all, as rows of (lon, lat, kg s-1, radius in m), each shifted a little."""
    east, north, share, radius = np.array(LAYOUTS[layout], float).T
    east, north = 1000 * scale * (np.array([east, north]) + random.uniform(-10, 10, (2, len(share))))
    lat = centre[1] + north / METRES_PER_DEGREE
    lon = centre[0] + east / METRES_PER_DEGREE / np.cos(np.radians(lat))
    return np.column_stack([lon, lat, share * emission / TG_PER_YEAR, 1000 * scale * radius])


def clear(cloud: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Which pixels are good. They fail one by one near cloud, which leaves most cells part filled."""
    return cloud + random.normal(0, 0.35, cloud.shape) < -0.67


def _overlaps(cell_edges: np.ndarray, pixel_edges: np.ndarray) -> np.ndarray:
    """Along one axis, the share of each cell that each pixel covers."""
    inside = np.clip(pixel_edges, cell_edges[:-1, None], cell_edges[1:, None])
    return np.diff(inside, axis=1) / np.diff(cell_edges)[:, None]
