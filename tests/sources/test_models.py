"""Other models' winds: real MERRA-2 and WRF files, and files built as GFS, HRRR and CF lay them out."""

import json

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dpipe
from tests.builders import BOX, era5, loaded, s5p, save, squares, within
from tests.sources.test_samples import sampled
from tests.sources.test_winds import assert_winds, ingested

BOWEN = "148.3,-23.1,149,-22.6"
LAMBERT = {"proj": "lcc", "lat_1": 38.5, "lat_2": 38.5, "lat_0": 38.5, "lon_0": -20, "R": 6_371_229}


def test_merra_2_is_the_mean_of_three_hourly_means_at_their_true_times(samples, tmp_path):
    paths = sorted(samples.glob("winds/MERRA_tavg1_2d.2015.Europe.*50M.nc4"))
    with netCDF4.Dataset(paths[0]) as east, netCDF4.Dataset(paths[1]) as north:
        series = np.array([east["U50M"][:, 3, 2], north["V50M"][:, 3, 2]])  # at 50.5 N, 6.25 E, from 00:30
    assert series[:, 12] == pytest.approx([4.119, 6.170], abs=1e-3)
    for when, last in (("12:30", 12), ("13:29", 12), ("13:30", 13)):
        found = sampled(paths, "50m", 50.5, 6.25, f"2015-01-01T{when}")
        assert found == pytest.approx(series[:, last - 2 : last + 1].mean(axis=1), rel=1e-6)

    orbit = s5p(tmp_path, "2015-01-02T12:40", corners=squares(6, 50, 2, 2), orbit=1)
    report = dpipe.ingest(tmp_path / "cube", orbit, paths, "6,50,6.5,50.5", resolution=0.5)
    cube = loaded(tmp_path / "cube")
    assert json.loads(cube.dpipe_settings)["wind_height"] == "50m" and cube.earlier_speed.count() == 1
    assert "MERRA-2" in cube.acknowledgement and "ERA5" not in cube.acknowledgement
    assert not any("steps at hand" in note for note in report.notes)


def wrf_by_hand(path, row, col):
    """At one mass point: the wind at 10 m, and its means up to 500 m and to PBLH, by Lambert's own formula."""
    with netCDF4.Dataset(path) as file:
        first, second = np.radians([file.TRUELAT1, file.TRUELAT2])
        cone = np.log(np.cos(first) / np.cos(second)) / np.log(
            np.tan(np.pi / 4 + second / 2) / np.tan(np.pi / 4 + first / 2)
        )
        turn = np.exp(-1j * cone * np.radians(file["XLONG"][0, row, col] - file.STAND_LON))
        faces = (file["PH"][0, :, row, col] + file["PHB"][0, :, row, col]) / 9.80665 - file["HGT"][0, row, col]
        aloft = file["U"][0, :, row, col : col + 2].mean(axis=1) + 1j * file["V"][0, :, row : row + 2, col].mean(axis=1)
        low = file["U10"][0, row, col] + 1j * file["V10"][0, row, col]
        heights, winds = np.append(10, (faces[1:] + faces[:-1]) / 2), np.append(low, aloft)
        tops = {"layer": 500, "pbl": file["PBLH"][0, row, col]}
        means = {
            name: np.interp((np.arange(5000) + 0.5) * top / 5000, heights, winds).mean() for name, top in tops.items()
        }
        place = [float(file[name][0, row, col]) for name in ("XLAT", "XLONG")]
    assert abs(np.degrees(np.angle(turn))) > 6
    return place, {name: wind * turn for name, wind in (means | {"10m": low}).items()}


@pytest.mark.parametrize("node", [(4, 4), (0, 8), (6, 1)])
def test_wrf_is_unstaggered_and_turned_to_east_and_north(samples, node):
    paths = sorted(samples.glob("winds/WRFOUT_d01_2022-07-22T0[34]00Z.nc"))
    (place, early), (_, late) = (wrf_by_hand(path, *node) for path in paths)
    for height, wind in early.items():
        assert complex(*sampled(paths, height, *place, "2022-07-22T03:31")) == pytest.approx(wind, abs=0.005)
        mean = (wind + late[height]) / 2
        assert complex(*sampled(paths, height, *place, "2022-07-22T04:10")) == pytest.approx(mean, abs=0.005)
    for outside in ((-22.8, 149.3), (22.8, -31.3)):
        assert np.isnan(sampled(paths, "10m", *outside, "2022-07-22T03:31")).all()


def test_the_bowen_orbit_takes_wrfs_wind_which_agrees_with_its_own(samples, tmp_path):
    orbit, paths = next(samples.glob("ch4/*24725*")), sorted(samples.glob("winds/WRFOUT_d01_2022-07-22*"))
    report = dpipe.ingest(tmp_path / "files", orbit, paths, BOWEN, resolution=0.1)
    assert report.days == ["2022-07-22"] and "disagrees" not in " ".join(report.notes)
    dpipe.ingest(tmp_path / "own", orbit, "product", BOWEN, resolution=0.1)
    cube, own = (within(tmp_path / name, BOWEN) for name in ("files", "own"))
    assert cube.u.count() == cube.xch4.count() > 15
    ratio = complex(cube.u.mean(), cube.v.mean()) / complex(own.u.mean(), own.v.mean())
    assert 0.9 < abs(ratio) < 2 and abs(np.degrees(np.angle(ratio))) < 45

    dataset = xr.concat([xr.load_dataset(path) for path in paths], "Time", data_vars="minimal")
    dpipe.ingest(tmp_path / "memory", orbit, dataset, BOWEN, resolution=0.1)
    np.testing.assert_allclose(within(tmp_path / "memory", BOWEN).u, cube.u, atol=1e-5)
    for spoilt, cause in ((-1, "reversed"), (3.6, "km/h")):
        wrong = dataset.assign({c: dataset[c].copy(data=spoilt * dataset[c].values) for c in ("U", "V", "U10", "V10")})
        notes = dpipe.ingest(tmp_path / cause[:2], orbit, wrong, BOWEN, resolution=0.1).notes
        assert cause in " ".join(notes)
    with pytest.raises(dpipe.InputError, match="not one longer"):
        dpipe.ingest(tmp_path / "cut", orbit, dataset.isel(west_east=slice(1, 8)), BOWEN)


def renamed(names, attrs=None, own=None):
    """ERA5's linear field under other names, with nothing else of ERA5's."""
    data = era5().drop_vars(["number", "expver"]).rename(valid_time="time", latitude="lat", longitude="lon")
    data = data.rename(dict(zip(("u100", "v100"), names))).assign_attrs(attrs or {})
    for name, way in zip(names, ("eastward", "northward")):
        data[name].attrs |= {key: text.format(way) for key, text in (own or {}).items()}
    return data


def with_heights(data, name, heights):
    """The first height has the field, and the others a wind that would be noticed."""
    levels = xr.DataArray(heights, dims=name, attrs={"units": "m", "standard_name": "height"})
    return xr.concat([data + 20 * n for n in range(len(heights))], levels).transpose("time", ...)


def stamped_at_end(data):
    data = data.assign_coords(time=data.time + pd.Timedelta("30min"))
    data["time_bnds"] = (("time", "nv"), np.column_stack([data.time - pd.Timedelta("1h"), data.time]))
    data.time.attrs["bounds"], data.time.encoding = "time_bnds", {"units": "minutes since 2021-01-01"}
    return data


CF = {"standard_name": "{}_wind"}
THREDDS = [f"{c}-component_of_wind_height_above_ground" for c in "uv"]
LAYOUTS = {
    "GEOS-FP 50m": lambda: renamed(["U50M", "V50M"], {"Filename": "GEOS.fp.asm.tavg1_2d_slv_Nx"}, CF).assign(
        U850=lambda d: d.U50M + 20, V850=lambda d: d.V50M + 20
    ),
    "a model 80m": lambda: renamed(["ua", "va"], own=CF).assign_coords(height=((), 80, {"units": "m"})),
    "a model 120m": lambda: renamed(["a", "b"], own={"standard_name": "{}_wind_at_120_meters"}),
    "GFS 100m": lambda: with_heights(renamed(THREDDS, {"title": "GFS 0.25"}), "height_above_ground2", [100, 80, 10]),
    "a model 10m": lambda: stamped_at_end(renamed(["ugrd10m", "vgrd10m"], own={"cell_methods": "time: mean"})),
    "a model given": lambda: renamed(["east", "north"], own=CF),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("form", ["file", "Dataset"])
def test_a_wind_is_known_by_its_name_or_by_cf_attributes(tmp_path, name, form):
    data = LAYOUTS[name]()
    cube = ingested(tmp_path, save(data, tmp_path / "w.nc") if form == "file" else data.chunk(time=5, lat=7))
    assert_winds(cube, 11)
    settings = json.loads(cube.dpipe_settings)
    assert f"{settings['wind_model']} {settings['wind_height']}" == name
    assert ("at what height" in cube.caveats) == name.endswith("given") and "ERA5" not in cube.acknowledgement


def test_a_height_and_units_can_be_stated_and_a_datasets_days_are_not_made_twice(tmp_path):
    bare, orbit = renamed(["u", "v"]).drop_attrs() * 3.6, s5p(tmp_path)
    notes = " ".join(dpipe.ingest(tmp_path / "bare", orbit, bare, BOX).notes)
    assert "no units" in notes and "at what height" in notes
    for days in (["2021-06-01"], []):
        report = dpipe.ingest(tmp_path / "cube", orbit, bare, BOX, wind_height="100m", wind_facts={"units": "km/h"})
        assert report.days == days and "no units" not in " ".join(report.notes)
    assert_winds(within(tmp_path / "cube", BOX).isel(time=0), 11)
    with pytest.raises(dpipe.InputError, match="has no record of where its winds are"):
        dpipe.refresh(tmp_path / "cube")
    with pytest.raises(dpipe.InputError, match="does not apply to winds on a grid"):
        dpipe.ingest(tmp_path / "zoned", orbit, bare, BOX, wind_facts={"zone": "UTC-7"})


@pytest.mark.parametrize("levels", ["heights", "described heights", "model", "pressures"])
def test_a_sheared_profile_on_any_kind_of_level(tmp_path, levels):
    above = xr.DataArray([2000.0, 900, 400, 200, 0.5], dims="lev")  # from the top down, as GEOS has them
    flat = 0 * renamed(["a", "b"]).a
    fields = {"U": flat + above / 50, "V": flat + 1 + 0 * above, "H": flat + above + 300, "PHIS": flat + 300 * 9.80665}
    units = {"U": "m s-1", "V": "m s-1", "H": "m", "PHIS": "m+2 s-2"}
    data = xr.Dataset({name: field.assign_attrs(units=units[name]) for name, field in fields.items()})
    values, attrs = {
        "heights": (above.values, {"units": "m", "standard_name": "height"}),
        "described heights": (above.values, {"units": "m", "long_name": "height above ground"}),
        "model": ([68, 69, 70, 71, 72], {"units": "layer"}),
        "pressures": ([750, 875, 925, 950, 975], {"units": "hPa"}),
    }[levels]
    data = data.assign_coords(lev=("lev", values, attrs)).drop_vars(["H", "PHIS"] if "heights" in levels else [])
    facts = {"levels": "ground"} if levels == "described heights" else {}
    if facts:
        with pytest.raises(dpipe.InputError, match="above the ground or above sea level.*levels"):
            ingested(tmp_path, data)
    cube = ingested(tmp_path, save(data, tmp_path / "w.nc"), wind_facts=facts)
    np.testing.assert_allclose(cube.u, 5, atol=1e-3)
    np.testing.assert_allclose(cube.v, 1, atol=1e-5)


def on_lambert(lon, lat):
    """A westerly of 5 m/s along a Lambert grid's axes, by the closed form of its meridians' convergence."""
    along = 5 * np.exp(1j * np.sin(np.radians(38.5)) * np.radians(lon - LAMBERT["lon_0"])) + 0 * lat
    return along.real, along.imag


def lambert_nodes():
    x, y = (start + 20_000 * np.arange(24) for start in pyproj.Proj(LAMBERT)(9.5, 38.5) - np.array([150_000, 0]))
    return x, y, *pyproj.Proj(LAMBERT)(*np.meshgrid(x, y), inverse=True)


def write_grib(path, grid, fields, hours=(10, 11, 12), process=96, run=("20210601", 6)):
    """GRIB 2 from NCEP. Each field is its category and number, its surface's code and value, and values."""
    started = run[1] + 24 * (pd.Timestamp(run[0]) - pd.Timestamp("2021-06-01")).days
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        for hour in hours:
            for category, number, surface, level, values in fields:
                message = eccodes.codes_grib_new_from_samples("GRIB2")
                keys = {"centre": 7, "generatingProcessIdentifier": process, **grid, "dataDate": int(run[0])}
                keys |= {"dataTime": 100 * run[1], "forecastTime": hour - started, "parameterCategory": category}
                keys |= {"parameterNumber": number, "typeOfFirstFixedSurface": surface, "bitsPerValue": 24}
                keys |= {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": level}
                for key, value in keys.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, np.broadcast_to(values, (24, 24)).ravel().astype(float))
                eccodes.codes_write(message, stream)
                eccodes.codes_release(message)
    return path


GFS_GRID = {"Ni": 24, "Nj": 24, "iDirectionIncrementInDegrees": 0.25, "jDirectionIncrementInDegrees": 0.25}
for end, lat, lon in (("First", 44, 8), ("Last", 38.25, 13.75)):
    GFS_GRID |= {f"latitudeOf{end}GridPointInDegrees": lat, f"longitudeOf{end}GridPointInDegrees": lon}


def test_of_gfs_runs_that_share_an_hour_the_shortest_lead_is_used(tmp_path):
    for run, hours, u in ((("20210527", 6), (10, 11, 12), 20), (("20210601", 6), (11, 12), 2)):
        for hour in hours:
            lead = hour - 6 + 120 * (u == 20)
            path = tmp_path / f"noaa/gfs.{run[0]}/06/atmos/gfs.t06z.pgrb2.0p25.f{lead:03}"
            write_grib(path, GFS_GRID, [(2, 2, 103, 100, u), (2, 3, 103, 100, 1)], [hour], run=run)
    np.testing.assert_allclose(ingested(tmp_path, tmp_path / "noaa").u, (20 + 2 + 2) / 3, atol=1e-4)


@pytest.mark.parametrize("form", ["one file", "Dataset", "wgrib2"])
def test_the_shortest_lead_is_also_found_in_netcdf(tmp_path, form):
    starts = pd.to_datetime(["2021-06-01", "2021-05-28"])
    runs = [renamed(["UGRD_100maboveground", "VGRD_100maboveground"]) + error for error in (0, 20)]
    if form == "wgrib2":
        for name, run, start in zip("az", runs, starts):
            run.time.attrs = {"reference_time": start.timestamp(), "reference_time_type": 3}
            winds = save(run, tmp_path / f"runs/{name}.nc").parent
    else:
        reference = ("time", starts.repeat(24), {"standard_name": "forecast_reference_time"})
        winds = xr.concat(runs, "time").assign_coords(reftime=reference)
        winds = winds if form == "Dataset" else save(winds, tmp_path / "w.nc")
    assert_winds(ingested(tmp_path, winds), 11)


@pytest.mark.parametrize("form", ["files", "Datasets"])
def test_merra_2_levels_on_the_hour_take_the_boundary_layer_from_half_past(tmp_path, form):
    above = xr.DataArray([3000.0, 900, 400, 0.5], {"lev": [60, 68, 70, 72]})
    flat = 0 * renamed(["a", "b"]).a
    fields = {"U": flat + above / 100, "V": flat + 1 + 0 * above, "H": flat + above + 300, "PHIS": flat + 300 * 9.80665}
    levels = xr.Dataset(fields)
    for name, units in {"U": "m s-1", "V": "m s-1", "H": "m", "PHIS": "m+2 s-2"}.items():
        levels[name].attrs = {"units": units}
    depth = (flat + 100 * (flat.time.dt.hour + 0.5)).assign_attrs(units="m")
    depth = depth.assign_coords(time=depth.time + pd.Timedelta("30min")).to_dataset(name="PBLH")
    winds = [levels.isel(time=slice(0, 24, 3)), depth]
    winds = [each.assign_attrs(Filename="MERRA2_400") for each in winds]
    winds = winds if form == "Datasets" else [save(each, tmp_path / f"{n}.nc") for n, each in enumerate(winds)]
    cube = ingested(tmp_path, winds)
    assert json.loads(cube.dpipe_settings)["wind_height"] == "pbl"
    np.testing.assert_allclose(cube.u, 6, atol=1e-3)  # at 12:00 the layer is 1,200 m deep, and u is height ÷ 100
    if form == "files":
        save(depth.assign(PBLH=depth.PBLH.copy(data=depth.PBLH.values / 2)).assign_attrs(Filename="MERRA2"), winds[1])
        (path,) = tmp_path.glob("cube*")
        assert dpipe.refresh(path).days == ["2021-06-01"]
        np.testing.assert_allclose(within(path, BOX).u, 3, atol=1e-3)


@pytest.mark.parametrize("axes", [("lon", "lat"), ("x", "y")])
def test_era5_from_earth_engine(tmp_path, axes):
    data = renamed([f"{c}_component_of_wind_100m" for c in "uv"]).drop_attrs().rename(lon=axes[0], lat=axes[1])
    data = data.assign({name: data[name].transpose("time", *axes).assign_attrs(crs="EPSG:4326") for name in data})
    cube = ingested(tmp_path, data if axes[0] == "x" else save(data, tmp_path / "w.nc"))
    assert_winds(cube, 11)
    assert json.loads(cube.dpipe_settings)["wind_height"] == "100m" and "ERA5" in cube.acknowledgement


def test_a_height_in_free_text_is_asked_for_and_not_used(tmp_path):
    data = renamed(["a", "b"], own=CF | {"long_name": "Wind, checked against a 10 m mast"})
    with pytest.raises(dpipe.InputError, match="no height from a description.*height"):
        ingested(tmp_path, data)
    assert json.loads(ingested(tmp_path, data, wind_facts={"height": 120}).dpipe_settings)["wind_height"] == "120m"


def test_gfs_among_hundreds_of_fields_opens_only_those_that_serve(tmp_path, monkeypatch):
    fields = [(3, 5, 1, 0, 300), (3, 196, 1, 0, 1000), (2, 2, 7, 0, 60), (2, 3, 7, 0, 60)]  # the last at the tropopause
    for metres in (10, 80, 100):
        fields += [(2, 2, 103, metres, metres / 100), (2, 3, 103, metres, 1)]
    for pascals, metres in ((100_000, -200), (95_000, 250), (90_000, 700), (80_000, 1700)):
        fields += [(2, 2, 100, pascals, abs(metres) / 100), (2, 3, 100, pascals, 1), (3, 5, 100, pascals, 300 + metres)]
    fields += [(category, number, 1, 0, 7) for category in (1, 4, 5, 6) for number in range(25)]
    path, opened, original = write_grib(tmp_path / "gfs.grib2", GFS_GRID, fields), [], xr.open_dataset
    monkeypatch.setattr(xr, "open_dataset", lambda *a, **k: opened.append(1) or original(*a, **k))
    cube = ingested(tmp_path, path, wind_height="pbl")
    np.testing.assert_allclose(cube.u, 5, atol=2e-3)
    assert "GFS" in cube.acknowledgement and len(opened) < 20
    np.testing.assert_allclose(ingested(tmp_path, path, wind_height="80m").u, 0.8, atol=1e-4)


def test_hrrr_in_grib_is_turned_from_its_grid(tmp_path):
    *_, lon, lat = lambert_nodes()
    grid = {"gridDefinitionTemplateNumber": 30, "shapeOfTheEarth": 6, "Nx": 24, "Ny": 24, "jScansPositively": 1}
    grid |= {"latitudeOfFirstGridPointInDegrees": lat[0, 0], "longitudeOfFirstGridPointInDegrees": lon[0, 0]}
    grid |= {"LoVInDegrees": 340, "DxInMetres": 20_000, "DyInMetres": 20_000, "resolutionAndComponentFlags": 8}
    grid |= {f"{key}InDegrees": 38.5 for key in ("LaD", "Latin1", "Latin2")}
    fields = [(2, 2 + n, 103, 80, values) for n, values in enumerate(on_lambert(lon, lat))]
    cube = ingested(tmp_path, write_grib(tmp_path / "a.grib2", grid, fields, process=83))
    np.testing.assert_allclose(cube.u + 1j * cube.v, 5, atol=0.01)
    assert "HRRR" in cube.acknowledgement and '"wind_height": "80m"' in cube.dpipe_settings
    with pytest.raises(dpipe.InputError, match="other component must be in the same file"):
        ingested(tmp_path, write_grib(tmp_path / "u.grib2", grid, fields[:1], process=83))


@pytest.mark.parametrize(
    ("standard", "placed", "options", "is_unsaid"),
    [
        (("x_wind", "y_wind"), "projection", {}, False),
        (("eastward_wind", "northward_wind"), "nodes", {}, False),
        (("", ""), "nodes", {"wind_facts": {"components": "grid"}}, True),
        (("eastward", "northward"), "nodes", {"wind_facts": {"components": "earth"}}, True),
    ],
)
def test_a_projected_grids_winds_are_turned_unless_they_are_east_and_north(
    tmp_path, standard, placed, options, is_unsaid
):
    x, y, lon, lat = lambert_nodes()
    winds = (5 + 0 * lon, 0 * lon) if "east" in standard[0] else on_lambert(lon, lat)
    data = xr.Dataset(
        {
            name: (("time", "y", "x"), [wind] * 24, {"units": "m/s", "standard_name": said})
            for name, wind, said in zip(("u10", "v10"), winds, standard)
        },
        {"time": pd.date_range("2021-06-01", periods=24, freq="h")},
        {"title": "Downscaled from HRRR"},  # which does not say that its winds follow the grid, as HRRR's do
    )
    if placed == "nodes":
        data = data.assign_coords(latitude=(("y", "x"), lat), longitude=(("y", "x"), lon))
    else:
        for name, metres in (("x", x), ("y", y)):
            data[name] = (name, metres / 1000, {"units": "km", "standard_name": f"projection_{name}_coordinate"})
        data["crs"] = ((), 0, pyproj.CRS(LAMBERT).to_cf())
    if is_unsaid:
        with pytest.raises(dpipe.InputError, match=r"turned grid.*components"):
            ingested(tmp_path, data)
    cube = ingested(tmp_path, save(data, tmp_path / "w.nc"), **options)
    np.testing.assert_allclose(cube.u + 1j * cube.v, 5, atol=0.01)


def test_a_cube_keeps_to_one_model_and_another_may_give_its_pressure(tmp_path):
    save(renamed(["U10M", "V10M"], {"Title": "MERRA2 tavg1_2d_slv_Nx"}) + 20, tmp_path / "winds/z.nc")
    save(era5(u10=1, v10=2, sp=90_000, tcwv=0), tmp_path / "winds/era5.nc")
    cube = ingested(tmp_path, tmp_path / "winds")
    assert cube.u.max() == 1 and "it is from MERRA-2, and the cube's winds are from ERA5" in str(cube.skipped)
    cube = ingested(
        tmp_path, [LAYOUTS["GEOS-FP 50m"](), tmp_path / "winds/era5.nc"], wind_height="50m", pressure="era5"
    )
    assert_winds(cube, 11)
    assert cube.dry_pressure.max() == 90_000 and not cube.skipped


def daily_mean():
    """One step with time bounds and no cell_methods, as GES DISC's subsetter writes it."""
    bounds = [pd.to_datetime(["2021-06-01", "2021-06-02"])]
    return renamed(["U50M", "V50M"]).isel(time=[12]).assign(time_bnds=(("time", "nv"), bounds))


def test_a_named_file_with_no_wind_is_refused_with_what_it_holds(tmp_path):
    with pytest.raises(dpipe.InputError, match="holds no wind.*only zonal, meridional"):
        ingested(tmp_path, save(renamed(["zonal", "meridional"]), tmp_path / "w.nc"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda: renamed(["U50M", "V50M"], {"Filename": "MERRA2_400.tavgU_2d_slv_Nx.202106.nc4"}), "monthly means"),
        (lambda: renamed(["U850", "V850"], own=CF), "holds no wind"),
        (lambda: renamed(["u10", "v10"], own={"long_name": "Wind at 10 hPa"}), "described as"),
        (lambda: renamed(["a", "b"], own=CF).assign(c=lambda d: d.a, d=lambda d: d.b), "several winds"),
        (daily_mean, "mean over 24 hours"),
        (lambda: renamed(["u10", "v10"], own={"cell_methods": "time: maximum"}), "statistic"),
        (lambda: renamed(["u10", "v10"], own={"cell_methods": "time: mean"}).isel(time=[0, 6, 12]), "statistic"),
    ],
)
def test_what_is_no_wind_of_the_hour_is_refused(tmp_path, data, message):
    with pytest.raises(dpipe.InputError, match=message):
        ingested(tmp_path, data())
