"""Every real sample file: its right values, or its right message."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dpipe
from dpipe.analysis.methods.gradient import EAST, NORTH, Neighbours
from dpipe.dates import ALWAYS
from dpipe.grid import Box
from dpipe.kernels.overlap import grid_pixels
from dpipe.sources.archives import Source
from dpipe.sources.files.opening import opened_orbit
from dpipe.sources.files.search import find_files
from dpipe.sources.orbits.granules import from_name
from dpipe.sources.orbits.pixels import read_pixels
from dpipe.sources.orbits.products import BLENDED
from dpipe.sources.orbits.selection import Selection
from dpipe.sources.winds.gridded.reader import GriddedWinds
from dpipe.sources.winds.index import WindIndex
from dpipe.sources.winds.reader import Points
from dpipe.sources.winds.recipe import WindRecipe
from dpipe.sources.winds.sampling import sample_winds
from dpipe.storage import Location
from tests import reference
from tests.builders import loaded

INSPECTED = {
    "ch4/*": ["s5p-ch4", "269 good pixels: mean 1834.53, from 1761.5 to 1863.7", "2022-07-22 03:30", "10 m wind"],
    "ch4-edge/*07293*": ["s5p-ch4", "valid, but has no good pixel"],
    "ch4-edge/*07407*": [
        "lacks methane_mixing_ratio_bias_corrected",
        "qa_value",
        "choose from methane_mixing_ratio",
    ],
    "headers/*CH4___*": ["it is s5p-ch4, but lacks"],
    "headers/*CO____*": ["it is s5p-co, but lacks"],
    "headers/*NO2___*": ["it is s5p-no2, but lacks"],
    "headers/*.cdl": ["not netCDF"],
    "blended/*02832*": ["blended", "8,377 good pixels", "2018-05-01 00:47"],
    "blended/*02833*": ["6,957 good pixels"],
    "blended/*02834*": ["11,319 good pixels"],
    "blended/*02844*": ["1,858 good pixels"],
    "blended/*02845*": ["3,063 good pixels"],
    "blended/*02846*": ["8,074 good pixels", "2018-05-02 00:27"],
    "mediterranean/*": ["--variable can choose from", "NO2_slant_column_number_density"],
    "matimba/*S5P*": ["describe a new one with --product"],
    "matimba/*-sl-*": ["u100, v100", "24 steps", "--wind-height 100m"],
    "matimba/*-pl-*": ["12 pressure levels", "--wind-height layer"],
    "era5/euroc_2022*": ["37 pressure levels", "2022-10-13 10:00 to 2022-10-17 17:00"],
    "era5/euroc_2023*": ["37 pressure levels", "2023-10-12 08:00 to 2023-10-15 18:00"],
    "era5/spaceport*": ["It can be used with --wind-height 10m.", "2010-06-15"],
    "era5/LASC*": ["6 pressure levels", "4 steps"],
    "era5/*-lvl-*": ["model levels"],
    "era5/*-sfc-*": ["ground", "no pair of wind components"],
    "era5/*.grib": ["3 pressure levels", "4 steps"],
    "era5/2020_2021.nc": ["monthly means"],
    "era5/era_merapi_jan*": ["holds no wind"],
    "era5/era_merapi.nc": ["ERA5T", "5 pressure levels"],
    "era5/data_stream*": ["ERA5T", "--wind-height 10m"],
    "outlines/Permian*": ["1 feature, 165,3"],
    "outlines/Sedimentary*": ["32 features", "PERMIAN"],
}


@pytest.mark.parametrize("pattern", INSPECTED)
def test_inspect(samples, command, pattern):
    paths = list(samples.glob(pattern))
    assert paths
    for path in paths:
        ran = command("inspect", path)
        assert [phrase for phrase in INSPECTED[pattern] if phrase not in ran.out] == [], ran.out
        assert ran.status == (3 if "Cannot be used" in ran.out else 0)


def test_any_other_sample_gives_a_description_or_a_reason(samples, command):
    for path in set(samples.glob("*/*")) - {path for pattern in INSPECTED for path in samples.glob(pattern)}:
        assert command("inspect", path).status in (0, 2, 3)


def test_two_subsetters_give_one_cube_though_one_has_corrupt_times(samples, tmp_path):
    winds = xr.Dataset(
        {name: (("time", "latitude", "longitude"), np.ones((24, 2, 2))) for name in ("u10", "v10")},
        {"time": pd.date_range("2019-03-11", periods=24, freq="h"), "latitude": [31, 12], "longitude": [13, 21]},
    )
    winds.to_netcdf(tmp_path / "winds.nc")
    paths = sorted(samples.glob("ch4-edge/*07293*"))
    reports = [
        dpipe.ingest(tmp_path / f"{n}", each, tmp_path / "winds.nc", "13,12,21,31", min_qa=0.4)
        for n, each in enumerate([*paths, paths])
    ]
    assert [report.pixels for report in reports] == [3, 3, 3]
    assert "corrupt scanline times" in reports[0].notes[0]
    xr.testing.assert_equal(*(loaded(tmp_path / name).drop_vars("overpass_time") for name in "01"))


def test_mediterranean_quality_is_compared_in_its_own_scale(samples, tmp_path):
    name = "NO2_slant_column_number_density"
    report = dpipe.ingest(
        tmp_path / "cube", samples / "mediterranean", "product", "12,32,21,40", variable=name, min_qa=0.76
    )
    files = [
        xr.load_dataset(path, decode_times=False, decode_timedelta=False) for path in samples.glob("mediterranean/*")
    ]
    good = [(file.tropospheric_NO2_column_number_density_validity > 75) & file[name].notnull() for file in files]
    assert report.pixels == sum(int(each.sum()) for each in good) >= 311_945 - 4


@pytest.mark.long
def test_blended_orbits_equal_polygon_intersection_on_local_solar_dates(samples, tmp_path):
    winds = xr.Dataset(
        {name: (("time", "latitude", "longitude"), np.ones((72, 19, 36))) for name in ("u100", "v100")},
        {
            "time": pd.date_range("2018-04-30", periods=72, freq="h"),
            "latitude": np.arange(90, -91, -10),
            "longitude": np.arange(0, 360, 10),
        },
    )
    winds.to_netcdf(tmp_path / "winds.nc")
    assert dpipe.ingest(tmp_path / "cube", samples / "blended", tmp_path / "winds.nc", "global").pixels == 39_648
    cube = loaded(tmp_path / "cube")
    names = ("longitude_bounds", "latitude_bounds", "methane_mixing_ratio_blended", "longitude", "time_utc")
    files = [h5py.File(path) for path in samples.glob("blended/*")]
    lon, lat, value, centre, utc = (np.concatenate([file[name][:] for file in files]) for name in names)
    dates = (pd.to_datetime(utc.astype(str)).tz_localize(None) + pd.to_timedelta(centre / 15, "h")).normalize()
    assert list(cube.indexes["time"]) == sorted(set(dates)) and len(set(dates)) == 3
    for date in set(dates):
        own, day = dates == date, cube.sel(time=date)
        expected = reference.intersect(lon[own], lat[own], value[own], 0.2)
        (rows, cols), (weights, means) = np.array(list(expected)).T, np.array(list(expected.values())).T
        assert day.xch4.count() == len(expected)
        np.testing.assert_allclose(day.xch4.values[rows, cols], means, atol=0.01)
        np.testing.assert_allclose(day.weight.values[rows, cols], weights, atol=1e-6)


def test_the_remote_reader_gives_a_blended_orbit_as_h5py_does(samples):
    path = min((samples / "blended").glob("*.nc"))
    (remote := Location.of(f"memory://remote/{path.name}")).write(path.read_bytes())
    found = []
    for place in (Location.of(path), remote):
        with opened_orbit(find_files(place)[0]) as container:
            found.append(read_pixels(container, Selection(BLENDED, 0.5)).fields)
    remote.remove()
    assert len(found[0]["value"])
    np.testing.assert_equal(*found)


def test_no_real_pixel_lies_where_an_orbit_is_said_not_to_see(samples):
    for path in [*samples.glob("blended/*"), *samples.glob("ch4-edge/*07407*")]:
        granule = from_name(find_files(Location.of(path))[0])
        with h5py.File(path) as file:
            lon, lat = (file.get("PRODUCT", file)[name][:].ravel() for name in ("longitude", "latitude"))
        assert all(
            granule.could_see(Box.of(x, y, x + 0.1, y + 0.1))
            for x, y in set(zip(np.round(lon[::7]), np.round(lat[::7])))
        )
        assert sum(granule.could_see(Box.of(x, 30, x + 5, 35)) for x in range(-180, 180, 5)) < 18


def sampled(paths, height, lat, lon, when, altitude=np.nan):
    files = [file for path in paths for file in find_files(Location.of(path))]
    point = Points(*(np.array([each], float) for each in (lat, lon, pd.Timestamp(when).timestamp(), altitude, np.nan)))
    return sample_winds(
        WindIndex.of((file, GriddedWinds().survey(file).parts) for file in files),
        WindRecipe(height),
        point,
    ).values[0, :2]


def test_matimba_winds_equal_values_worked_out_by_hand(samples):
    paths = [samples / f"matimba/Matimba_ERA5-{kind}-20210725.nc" for kind in ("sl", "pl")]
    single, levels = (xr.load_dataset(path).isel(valid_time=[9, 10, 11]) for path in paths)
    corners = {
        (-23.7, 27.5): 0.8 * 0.4,
        (-23.7, 27.75): 0.8 * 0.6,
        (-23.45, 27.5): 0.2 * 0.4,
        (-23.45, 27.75): 0.2 * 0.6,
    }
    expected = {"100m": np.zeros(2), "10m": np.zeros(2), "layer": np.zeros(2), "pbl": np.zeros(2)}
    for (lat, lon), weight in corners.items():
        for hour in range(3):
            ground, column = (
                each.sel(latitude=lat, longitude=lon, method="nearest").isel(valid_time=hour)
                for each in (single, levels)
            )
            height = ((column.z - ground.z) / 9.80665).values
            heights = np.append([10, 100], height[height > 0])
            winds = {c: np.append([ground[f"{c}10"], ground[f"{c}100"]], column[c].values[height > 0]) for c in "uv"}
            assert (height[:3] < 0).all()  # 1000, 975 and 950 hPa are underground
            expected["100m"] += weight / 3 * np.array([ground.u100, ground.v100])
            expected["10m"] += weight / 3 * np.array([ground.u10, ground.v10])
            for name, top in (("layer", 500), ("pbl", float(ground.blh))):
                steps = (np.arange(5000) + 0.5) * top / 5000
                expected[name] += [
                    weight / 3 * np.interp(steps, np.sort(heights), winds[c][heights.argsort()]).mean() for c in "uv"
                ]
    for name, wind in expected.items():
        np.testing.assert_allclose(sampled(paths, name, -23.65, 27.65, "2021-07-25T11:44:52"), wind, atol=1e-3)
    # From levels alone, the ground is the orbit's.
    altitude = float(single.z[0].interp(latitude=-23.65, longitude=27.65)) / 9.80665
    np.testing.assert_allclose(
        sampled(paths[1:], "layer", -23.65, 27.65, "2021-07-25T11:44", altitude), expected["layer"], atol=0.2
    )


def with_few_levels(samples, name):
    """A real file's columns from 10 to 16 UTC: their winds from all its levels, and from Earthmover's."""
    paths = sorted(samples.glob(name))
    parts = [xr.load_dataset(p).rename_vars({"z": "z_sfc"} if "-sl-" in p.name else {}) for p in paths]
    data = xr.merge(parts, compat="no_conflicts")
    level, time = ("level", "time") if "level" in data.dims else ("pressure_level", "valid_time")
    times = data[time].values[data[time].dt.hour.isin(range(10, 17))].astype("M8[s]").astype(float)
    seconds, lat, lon = (axis.ravel() for axis in np.meshgrid(times, data.latitude, data.longitude))
    points = Points(np.round(lat, 4), np.round(lon, 4), seconds, 150 + 0 * lat, np.nan * lat)
    for height in ("layer", "pbl") if "blh" in data else ("layer",):
        winds = []
        for levels in (data, data.sel({level: [1000, 925, 850, 700]})):
            (file,) = Source.parse(levels, "winds", None).files(ALWAYS)
            index = WindIndex.of([(file, GriddedWinds().survey(file).parts)])
            u, v, _ = sample_winds(index, WindRecipe(height), points).values.T
            winds.append(u + 1j * v)
        full, few = np.array(winds)[:, np.isfinite(sum(winds))]
        yield height, len(full), np.abs(few).mean() / np.abs(full).mean() - 1, np.sqrt(np.mean(np.abs(few - full) ** 2))


@pytest.mark.parametrize(
    ("name", "stated"),
    [
        ("matimba/*ERA5*", {"layer": (-0.01, 0.12), "pbl": (-0.05, 0.86)}),
        ("era5/euroc_2022_*", {"layer": (-0.10, 0.75)}),
        ("era5/euroc_2023_*", {"layer": (-0.04, 0.61)}),
    ],
)
def test_the_stores_few_levels_miss_the_wind_of_them_all_by_what_the_manual_says(samples, name, stated):
    for height, count, faster, apart in with_few_levels(samples, name):
        assert count > 500 and (faster, apart) == pytest.approx(stated[height], abs=0.006)


def test_real_winds_are_not_carried_across_a_night_or_beyond_their_area(samples):
    for name, day in (("euroc_2022", "2022-10-14"), ("euroc_2023", "2023-10-13")):
        paths = [samples / f"era5/{name}_all_windows.nc"]
        assert np.isfinite(sampled(paths, "layer", 39.5, -8.5, f"{day}T13:30", 100)).all()
        assert np.isnan(sampled(paths, "layer", 39.5, -8.5, f"{day}T02:00", 100)).all()
        assert np.isnan(sampled(paths, "layer", 40.1, -8.5, f"{day}T13:30", 100)).all()


@pytest.mark.parametrize(
    ("name", "lat", "lon", "when", "step"),
    [
        ("spaceport_america_surface_reanalysis_2015_2021.nc", 33, -107, "2015-06-20T19:30", "2015-06-20T18"),
        ("data_stream-oper_stepType-instant.nc", 23, 90, "2025-05-25T07:30", "2025-05-25T09"),
    ],
)
def test_real_single_level_winds_equal_xarrays(samples, name, lat, lon, when, step):
    data = xr.load_dataset(samples / "era5" / name)
    point = data.sel({"latitude": lat, "longitude": lon, "time" if "time" in data.dims else "valid_time": step})
    np.testing.assert_allclose(
        sampled([samples / "era5" / name], "10m", lat, lon, when), [point.u10, point.v10], rtol=1e-5
    )


MATIMBA = """gas = "no2"
value = "NO2"
longitude_corners = "lonc"
latitude_corners = "latc"
time = "time"
surface_pressure = "psurf"
"""


def test_the_matimba_power_stations_are_found_through_a_product_file(samples, tmp_path, command):
    (tmp_path / "ddeq.toml").write_text(MATIMBA)
    ran = command(
        *("run", "--orbits", samples / "matimba", "--winds", samples / "matimba", "--wind-height", "100m"),
        "--method=e2",
        *("--product", tmp_path / "ddeq.toml", "--region", "25.2,-25,28.8,-23", "--resolution", 0.1, "--out", tmp_path),
    )
    assert ran.status == 0, ran.err
    lat, lon = xr.open_zarr(next(tmp_path.glob("maps/*"))).emission_e2[0].to_series().idxmax()
    assert np.hypot(lat + 23.67, lon - 27.61) < 0.15


def test_real_clouds_shorten_the_steps_between_cells_and_the_offsets_make_up_for_it(samples):
    true, taken, precision = [], [], []
    for file in find_files(Location.of(samples / "blended")):
        with opened_orbit(file) as container:
            pixels = read_pixels(container, Selection(BLENDED, 0.5))
        centres = np.column_stack([pixels.centre_lon % 360, pixels.lat.mean(axis=1)]) / 0.2
        index, weight, centroids = grid_pixels(pixels.lon, pixels.lat, centres, (-180, -90), 0.2, (900, 1800))
        neighbours = Neighbours({"day": 0 * index, "row": index // 1800, "col": index % 1800, "weight": weight})
        for direction, centroid in zip((EAST, NORTH), centroids.T):
            faces = neighbours.faces(direction)
            true += list(faces.step(centroid))
            taken += list(neighbours.apart(faces, direction))
            precision += list(faces.precision)
    true, taken, precision = map(np.array, (true, taken, precision))
    # A uniform gradient, as a weighted mean of the steps would find it: without the offsets, and with them.
    assert np.average(true, weights=precision) == pytest.approx(0.906, abs=0.002)
    assert np.average(true / taken, weights=precision * taken**2) == pytest.approx(0.981, abs=0.002)
