"""Simulated inputs of full size. They are made once, and kept in `benchmarks/.data`."""

import io
import itertools
import os
import shutil
import subprocess
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import dpipe
from dpipe.cube.day_pages import DayPages
from dpipe.cube.entries import OrbitEntry, Visit
from dpipe.cube.ledger import Ledger
from dpipe.cube.store import CubeStore
from dpipe.dates import DAY, HOUR, DateRange, iso, parse_day
from dpipe.grid import Box, Grid
from dpipe.inputs.cached_scans import SavedSource
from dpipe.kernels.physics import standard_pressure
from dpipe.regions.region import BASINS, parse_region
from dpipe.simulate.files import name_of, write_era5, write_orbit
from dpipe.simulate.scene import Scene
from dpipe.simulate.swath import Swath, orbits_between, within
from dpipe.sources.files.search import File
from dpipe.sources.orbits.granules import from_name
from dpipe.storage import Location
from dpipe.studies.validation import through_files

DATA = Path(os.environ.get("DPIPE_BENCH_DATA", Path(__file__).parent / ".data"))
FIRST = parse_day("2021-01-01")
FULL_DAYS = 4  # of whole operational orbits
YEAR = 365
PERMIAN_DAYS = 16  # after which the orbit repeats
CHECKOUT, RELEASE = Path(__file__).parents[1], "3b4585a"
TWELVE = list(BASINS)[:12]


def made(name: str, make: Callable[[Path], object]) -> Path:
    path, done = DATA / name, DATA / f"{name}.done"
    if not done.exists():
        make(path)
        done.touch()
    return path


def smooth(seed: int, size: float) -> np.ndarray:
    """A random field of unit variance on a 1° globe."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(180, 360)), size, mode="wrap")
    return field / field.std()


def land() -> np.ndarray:
    """Made-up continents that hold the built-in basins."""
    lon, lat = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))
    basins = np.any([within(Box(*BASINS[name]).padded(4), lon, lat) for name in TWELVE], axis=0)
    return ((smooth(1, 9) > 0.55) | basins) & (np.abs(lat) < 65)


LAND, TERRAIN = land(), 700 + 300 * smooth(2, 2)


@cache
def model() -> tuple[np.ndarray, ...]:
    """One orbit's centres and corners, and the raggedness of cloud. Every other orbit is the same, turned west."""
    arrays = (*Swath(0).centres(), *Swath(0).corners(), np.random.default_rng(0).normal(0, 0.15, (4172, 215)))
    return tuple(each.astype(np.float32) for each in arrays)


def turned(lon: np.ndarray, swath: Swath) -> np.ndarray:
    lon = lon - np.float32((swath.crossing - Swath(0).crossing) % DAY / DAY * 360)
    return np.where(lon < -180, lon + 360, lon)


def sky(swath: Swath, is_patchy: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which pixels are good, which are retrieved at all, and the altitude under each.

    The good ones lie over land, or if `is_patchy`, as many lie in patches all along the track.
    """
    lon, lat, _, _, ragged = model()
    cell = (lat + 90).astype(np.int32).clip(0, 179) * 360 + (turned(lon, swath) + 180).astype(np.int32).clip(0, 359)
    cloud = smooth(swath.orbit, 1.5) + 0.7 if is_patchy else np.where(LAND, smooth(swath.orbit, 2.5), np.inf)
    cloud = cloud.astype(np.float32).take(cell) + ragged
    return cloud < -1.0, cloud < -0.4, TERRAIN.take(cell)


def operational_orbit(folder: Path, orbit: int, is_patchy: bool = False) -> Path:
    """Pole to pole, with the larger variables that dpipe does not need, so that the file has a real one's size."""
    swath, random = Swath(orbit), np.random.default_rng(orbit)
    good, retrieved, altitude = sky(swath, is_patchy)
    shape, only = good.shape, np.where(retrieved, 1, np.nan).astype(np.float32)
    altitude = altitude + random.normal(0, 20, shape) * (altitude > 0)
    fields = {
        "xch4": only * random.normal(1850, 12, shape),
        "qa": np.where(good, 100, 40 * retrieved),
        "altitude": altitude,
    }
    fields |= {"dry_pressure": standard_pressure(altitude), "albedo": random.uniform(0.1, 0.4, shape)}
    fields |= {name: random.normal(2, 0.1, shape) for name in "uv"} | {"water": random.uniform(10, 20, shape)}
    extras = {
        f"SUPPORT_DATA/GEOLOCATIONS/{body}_{kind}_angle": swath.centres()[0]
        for body in ("solar", "viewing")
        for kind in ("zenith", "azimuth")
    }
    for name in (
        "INPUT_DATA/methane_profile_apriori",
        "DETAILED_RESULTS/column_averaging_kernel",
        "INPUT_DATA/altitude_levels",
    ):
        extras[f"SUPPORT_DATA/{name}"] = only[..., None] * random.random(
            (*shape, 13 if "levels" in name else 12), np.float32
        )
    extras |= {f"SUPPORT_DATA/DETAILED_RESULTS/other_{n}": fields["xch4"] for n in range(30)}
    return write_orbit(folder, swath, fields, extras)


def netcdf4_orbit(folder: Path, orbit: int) -> None:
    """A patchy orbit, as the netCDF4 library writes it when asked only to compress."""

    def copy(source: netCDF4.Group, target: netCDF4.Group) -> None:
        target.setncatts(source.__dict__)
        for name, dimension in source.dimensions.items():
            target.createDimension(name, len(dimension))
        for name, variable in source.variables.items():
            attributes = variable.__dict__
            fill = attributes.pop("_FillValue", None)
            new = target.createVariable(name, variable.dtype, variable.dimensions, zlib=True, fill_value=fill)
            new.setncatts(attributes)
            new.set_auto_maskandscale(False)
            new[:] = variable[:]
        for name, group in source.groups.items():
            copy(group, target.createGroup(name))

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = operational_orbit(Path(scratch), orbit, is_patchy=True)
        with netCDF4.Dataset(path) as source, netCDF4.Dataset(folder / path.name, "w") as target:
            source.set_auto_maskandscale(False)
            copy(source, target)


def blended_orbit(folder: Path, orbit: int) -> None:
    """The good pixels of a full-size orbit, in the Blended product's flat layout."""
    swath, random = Swath(orbit), np.random.default_rng(orbit)
    good, _, altitude = sky(swath)
    line, count = np.nonzero(good)[0], good.sum()
    lon, lat = (each.reshape(-1, 4)[np.flatnonzero(good)] for each in model()[2:4])
    lon = turned(lon, swath)
    dry_air = standard_pressure(altitude[good] + random.normal(0, 20, count)) / (9.80665 * 0.0289644 * 12)
    variables = {
        "methane_mixing_ratio_blended": (random.normal(1850, 12, count), "1e-9"),
        "longitude_bounds": (lon, ""),
        "latitude_bounds": (lat, ""),
        "dry_air_subcolumns": (np.repeat(dry_air[:, None], 12, axis=1), "mol m-2"),
        "surface_altitude": (altitude[good], "m"),
        "surface_albedo_SWIR": (random.uniform(0.1, 0.4, count), "1"),
    }
    start, end = (time.strftime("%Y%m%dT%H%M%S", time.gmtime(swath.crossing + n * 3045)) for n in (-1, 1))
    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(folder / f"S5P_BLND_L2__CH4____{start}_{end}_{orbit:05}_03_020400_{end}.nc", "w") as file:
        file.attrs["source"] = np.bytes_("Simulated by dpipe: no real observation")
        for name, (values, units) in variables.items():
            file.create_dataset(name, data=values.astype(np.float32)).attrs["units"] = np.bytes_(units or "degrees")
        file.create_dataset("qa_value", data=np.full(count, 100, np.uint8)).attrs["scale_factor"] = np.float32(0.01)
        file["time_utc"] = (1000 * swath.seconds).astype("datetime64[ms]").astype("S27")[line]


def wind_file(folder: Path, first: int) -> None:
    seconds = np.arange(first * DAY, (first + 8) * DAY, HOUR)
    pattern = np.vstack([smooth(first, 8), np.zeros(360)]).astype(np.float32)
    swing = np.sin(seconds / (2.1 * DAY)).astype(np.float32)[:, None, None]
    winds = {"u100": np.round(16 * (2 + 3 * swing + pattern)) / 16, "v100": np.round(48 * swing * pattern) / 16}
    write_era5(folder / f"era5_{iso(first)}.nc", seconds, np.arange(90.0, -91, -1), np.arange(360.0), winds)


def each(function: Callable[[Path, int], object], numbers: Iterable[int]) -> Callable[[Path], object]:
    return lambda folder: dask.compute(
        *(dask.delayed(function)(folder, number) for number in numbers), scheduler="processes"
    )


def operational() -> Path:
    return made("operational", each(operational_orbit, orbits_between(FIRST * DAY, (FIRST + FULL_DAYS) * DAY)))


def netcdf4() -> Path:
    return made("netcdf4", each(netcdf4_orbit, orbits_between(FIRST * DAY, (FIRST + FULL_DAYS) * DAY)))


def over_the_permian() -> Path:
    """The whole orbits whose names do not rule it out."""
    box, orbits = parse_region("permian").domain, orbits_between(FIRST * DAY, (FIRST + PERMIAN_DAYS) * DAY)
    named = {orbit: from_name(File(Location(name_of(Swath(orbit))), 0, "")) for orbit in orbits}
    return made("permian", each(operational_orbit, [orbit for orbit in orbits if named[orbit].could_see(box)]))


def released() -> Path:
    """The code of the release with which this is compared, from the checkout's history."""

    def unpack(folder: Path) -> None:
        packed = subprocess.check_output(["git", "archive", "--format=zip", RELEASE, "dpipe"], cwd=CHECKOUT)
        zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)

    return made(RELEASE, unpack)


def blended() -> Path:
    return made("blended", each(blended_orbit, orbits_between((FIRST - 1) * DAY, (FIRST + YEAR + 2) * DAY)))


def winds() -> Path:
    return made("era5", each(wind_file, range(FIRST - 2, FIRST + YEAR + 3, 8)))


def ingest_days(cube: Path, days: int) -> None:
    dpipe.ingest(cube, blended(), winds(), "global", start=iso(FIRST), end=iso(FIRST + days - 1))


def foreign_cube(days: int, chunks: tuple[int, int, int]) -> Path:
    """The globe at 0.2° with 15% of cells observed, in patches, as xarray writes it."""

    def write(path: Path) -> None:
        grid, dates = Grid.covering(Box(-180, -90, 180, 90), 0.2), np.arange(FIRST, FIRST + days)
        seen = da.from_array(dates, 8).map_blocks(_patches, new_axis=(1, 2), chunks=(8, *grid.shape), dtype=bool)
        random, variables = da.random.default_rng(0), {}
        for name, mean, spread in (("xch4", 1850, 12), ("dry_pressure", 9e4, 3e3), ("u", 3, 2), ("v", 0, 2)):
            noise = random.standard_normal(seen.shape, dtype=np.float32, chunks=seen.chunks)
            variables[name] = (("time", "lat", "lon"), da.where(seen, mean + spread * noise, np.nan).rechunk(chunks))
        axes = {"time": dates.astype("M8[D]").astype("M8[s]"), "lat": grid.lat, "lon": grid.lon}
        with warnings.catch_warnings(action="ignore"):
            xr.Dataset(variables, axes).astype(np.float32).to_zarr(path, mode="w")

    return made(f"foreign-{days}-{'x'.join(map(str, chunks))}.zarr", write)


def _patches(dates: np.ndarray) -> np.ndarray:
    return np.array([smooth(date, 2) > 1.04 for date in dates]).repeat(5, axis=1).repeat(5, axis=2)


def year_cube() -> Path:
    return made("year.zarr", lambda cube: ingest_days(cube, YEAR))


def basin_cube() -> Path:
    """A simulated year over the Permian, through its files."""
    return made("basin", lambda folder: through_files(Scene(), folder)) / "cube.zarr"


def long_cube(years: int) -> Path:
    """The year's whole time chunks over and over, as links to the same objects."""

    def link(path: Path) -> None:
        shutil.rmtree(path, ignore_errors=True)
        year, axis = CubeStore.open(Location.of(year_cube())), DateRange(FIRST, FIRST + YEAR * years - 1)
        store, time_chunks = CubeStore(Location.of(path), year.changed(axis).root), YEAR // year.shard[0]
        for time_chunk in range(store.time_chunk_of(axis.last) + 1):
            _link_shards(store, time_chunk, year, time_chunk % time_chunks)
        entries = DayPages.read(year).days
        days = {FIRST + n: entries[FIRST + n % (time_chunks * year.shard[0])] for n in range(YEAR * years)}
        Ledger(days).save(store.location, Ledger())
        store.publish()

    return made(f"{years}-years.zarr", link)


def old_cube() -> Path:
    """The year's cube after seven more of 352 days, with a ledger entry and a linked file for each of their orbits."""

    def link(folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "orbits").mkdir(parents=True)
        year = CubeStore.open(Location.of(year_cube()))
        ledger = Ledger.read(year.location, DayPages.read(year).days)
        chunks = YEAR // year.shard[0]
        length, days, orbits = chunks * year.shard[0], dict(ledger.days), dict(ledger.orbits)
        axis = DateRange(FIRST - 7 * length, year.days.last)
        store = CubeStore(Location.of(folder / "cube"), year.changed(axis).root)
        for time_chunk in range(store.time_chunk_of(year.days.last) + 1):
            _link_shards(store, time_chunk, year, time_chunk - min(time_chunk // chunks, 7) * chunks)
        for back in range(1, 8):
            keys, own = {}, range(FIRST, FIRST + length - 4)  # a gap keeps each year's orbits from the next one's days
            for key, orbit in ledger.orbits.items():
                seen = {day: visit for day, visit in orbit.visits.items() if day in own}
                copy = _earlier(replace(orbit, visits=seen), back * length, 6000 * back, folder / "orbits")
                keys[key], orbits[copy.in_use.orbit] = copy.in_use.orbit, copy
            for day in own:
                labels = {keys[key]: orbits[keys[key]].labels for key in ledger.days[day].orbits}
                days[day - back * length] = replace(ledger.days[day], orbits=labels)
        more = SavedSource(str(folder / "orbits"), {})
        sources = replace(ledger.sources, orbits=(*ledger.sources.orbits, more), start=iso(store.days.first))
        replace(ledger, days=days, orbits=orbits, sources=sources).save(store.location, Ledger())
        store.publish()
        dpipe.refresh(folder / "cube", end=iso(year.days.last))  # which takes in the orbits just before the year

    return made("old", link) / "cube"


def _earlier(orbit: OrbitEntry, days: int, numbers: int, folder: Path) -> OrbitEntry:
    """An orbit as if it had been flown so many days before, under another number."""
    old, seconds = orbit.in_use, days * DAY
    start, end = (time.strftime("%Y%m%dT%H%M%S", time.gmtime(each - seconds)) for each in (old.start, old.end))
    path = folder / f"S5P_BLND_L2__CH4____{start}_{end}_{int(old.orbit[-5:]) + numbers:05}_03_020400_{end}.nc"
    os.link(old.file.location.url, path)
    visits = {day - days: Visit(n, first - seconds, last - seconds) for day, (n, first, last) in orbit.visits.items()}
    return replace(orbit, granules=(from_name(replace(old.file, location=Location.of(path))),), visits=visits)


def _link_shards(store: CubeStore, time_chunk: int, source: CubeStore, own_chunk: int) -> None:
    for name, (shard, old) in itertools.product(
        store.variables, zip(store.shards(time_chunk), source.shards(own_chunk))
    ):
        if source.key(name, old).info():
            (new := Path(store.key(name, shard).url)).parent.mkdir(parents=True, exist_ok=True)
            os.link(source.key(name, old).url, new)
