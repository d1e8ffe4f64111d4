"""Products with no real sample are built here from their documented layouts."""

import zlib
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import xarray as xr

import dpipe
from dpipe.sources.files import hdf5
from dpipe.sources.files.opening import opened
from dpipe.sources.files.search import find_files
from dpipe.sources.files.variable import XarrayVariable
from dpipe.storage import Location
from tests.builders import BOX, DETAIL, DRY_PRESSURE, INPUT, era5, loaded, s5p, same_cube, save, squares, within

LON, LAT = (each.reshape(-1, 4) for each in squares())
GOOD = np.arange(64) < 32  # the southern half
METHANE = ("methane_mixing_ratio_bias_corrected",)
NOON = np.datetime64("2021-06-01T12:30")


def flat(dim, **variables):
    def column(values, units=None):
        values = np.asarray(values) if np.ndim(values) else np.full(64, values)
        return (dim, f"axis{values.shape[-1]}")[: values.ndim], values, {} if units is None else {"units": units}

    return xr.Dataset({name: column(*spec) for name, spec in variables.items()})


def wfmd(path):
    return save(
        flat(
            "sounding_dim",
            xch4=(1850.0, "1e-9"),
            xco=(100.0, "1e-9"),
            xch4_quality_flag=(np.int32(~GOOD),),
            xco_quality_flag=(np.int32(~GOOD),),
            longitude_corners=(LON,),
            latitude_corners=(LAT,),
            time=(float(NOON.astype("datetime64[s]").astype(int)), "seconds since 1970-01-01 00:00:00"),
            pressure_levels=(np.tile(np.linspace(950, 0, 21), (64, 1)), "hPa"),
            h2o_column=(2.0, "g cm-2"),
            altitude=(500.0, "m"),
            apparent_albedo=(0.2, "1"),
            land_fraction=(np.int32(np.where(np.arange(64) < 16, 50, 100)), "1e-2"),
        ),
        path,
    )


def sron(path, value=1850.0):
    groups = {
        "target_product": flat(
            "nobs", xch4_corrected=(value,), xch4_column_averaging_kernel=(np.tile([0.5, 0.7, 1.1], (64, 1)),)
        ),
        "diagnostics": flat("nobs", qa_value=(np.where(GOOD, 1, 9.96921e36),)),
        "instrument": flat(
            "nobs",
            longitude_corners=(LON,),
            latitude_corners=(LAT,),
            time=(np.tile([2021, 6, 1, 12, 30, 0, 0], (64, 1)),),
        ),
        "meteo": flat("nobs", surface_pressure=(950.0,), surface_altitude=(500.0,), u10=(3.0,), v10=(4.0,)),
        "side_product": flat(
            "nobs", h2o_column=(20 / 0.01801528 * 6.02214076e19,), surface_albedo=(np.tile([0.5, 0.2], (64, 1)),)
        ),
    }
    xr.DataTree.from_dict(groups).to_netcdf(path)
    return path


def harp(path, history="harpconvert -o ch4=bias_corrected a.nc b.nc", **more):
    name = "CH4_column_volume_mixing_ratio_dry_air"
    variables = {name: (1.85, "ppmv"), f"{name}_validity": (np.int8(np.where(GOOD, 50, 49)),)}
    variables |= {"longitude_bounds": (LON,), "latitude_bounds": (LAT,), "surface_pressure": (950.0, "hPa")}
    variables |= {
        "H2O_column_number_density": (20 / 0.01801528, "mol/m^2"),
        "surface_altitude": (0.5, "km"),
        "surface_albedo": (0.2, ""),
    }
    variables |= {
        "datetime_start": (
            float((NOON - np.datetime64("2010-01-01")) / np.timedelta64(1, "s")),
            "seconds since 2010-01-01",
        )
    }
    return save(
        flat("time", **(variables | more)).assign_attrs(Conventions="HARP-1.0", history=history),
        path,
        format="NETCDF3_CLASSIC",
    )


def ingested(tmp_path, orbits, name="cube", **options):
    dpipe.ingest(tmp_path / name, orbits, save(era5(), tmp_path / "winds.nc"), BOX, resolution=0.25, **options)
    return within(tmp_path / name, BOX).isel(time=0)


@pytest.mark.parametrize("write", [wfmd, sron, harp])
def test_flat_products_are_known_by_content_and_agree(tmp_path, write):
    cube = ingested(tmp_path, write(tmp_path / "anything.nc"))
    assert cube.time == np.datetime64("2021-06-01")
    assert cube.xch4[:4].notnull().all() and cube.xch4[4:].isnull().all()
    expected = {
        "xch4": 1850,
        "dry_pressure": 95_000 - 20 * 9.80665,
        "altitude": 500,
        "albedo": 0.2,
        "weight": 1,
        "v": -2.75 + 4.05,
    }
    assert {name: float(cube[name].mean()) for name in expected} == pytest.approx(expected, rel=1e-5)


def test_a_mixing_ratio_of_another_gas_becomes_a_column(tmp_path):
    cube = ingested(tmp_path, wfmd(tmp_path / "a.nc"), gas="co", drop_water=True)
    assert cube.column.count() == 16
    assert cube.column.mean() == pytest.approx(100e-9 * (95_000 - 196.133) / 9.80665 / 0.0289644)


@pytest.mark.parametrize(
    ("gas", "variable", "cells"),
    [("no2", "nitrogendioxide_tropospheric_column", 32), ("co", "carbonmonoxide_total_column", 64)],
)
def test_no2_and_co_keep_negative_columns_and_have_their_own_threshold(tmp_path, gas, variable, cells):
    more = {variable: (-2e-5, "mol m-2"), DETAIL + "pressure_levels": (np.linspace(10, 90_000, 12)[None, None], "Pa")}
    without = METHANE + ("surface_pressure",) * (gas == "co")
    path = s5p(
        tmp_path, qa=np.where(GOOD, 75, 74).reshape(8, 8), more=more, without=without, product=gas.upper().ljust(6, "_")
    )
    cube = ingested(tmp_path, path)
    assert (cube.gas, cube.column.count(), cube.column.max()) == (gas, cells, pytest.approx(-2e-5))
    assert cube.dry_pressure.max() == (90_000 if gas == "co" else 95_600)


def test_the_destriped_variable_and_an_unknown_processor(tmp_path):
    name = "methane_mixing_ratio_bias_corrected_destriped"
    cube = ingested(tmp_path, s5p(tmp_path, more={name: (1840.0, "1e-9")}, processor="091100"), variable=name)
    assert (cube.xch4.mean(), cube.dry_pressure.mean()) == (1840, pytest.approx(DRY_PRESSURE))


def test_a_cube_holds_one_product(tmp_path):
    ingested(tmp_path, s5p(tmp_path))
    with pytest.raises(dpipe.InputError, match="it is wfmd, and the cube holds s5p-ch4"):
        dpipe.ingest(tmp_path / "cube", wfmd(tmp_path / "b.nc"))


def test_a_harp_file_without_the_bias_correction_is_used_only_when_its_variable_is_named(tmp_path):
    path, name = harp(tmp_path / "a.nc", history="harpconvert a.nc b.nc"), "CH4_column_volume_mixing_ratio_dry_air"
    with pytest.raises(dpipe.InputError, match=f"without the bias correction.*`variable` {name}"):
        ingested(tmp_path, path)
    assert ingested(tmp_path, path, variable=name).xch4.mean() == pytest.approx(1850)


def test_a_harp_variable_brings_its_own_gas(tmp_path):
    path = harp(tmp_path / "a.nc", SO2_column_number_density=(1e-4, "mol/m^2"))
    assert ingested(tmp_path, path, variable="SO2_column_number_density").gas == "so2"
    with pytest.raises(dpipe.InputError, match="not a variable of no2"):
        ingested(tmp_path, path, "other", variable="SO2_column_number_density", gas="no2")


@pytest.mark.parametrize("raw", [40, 50, 60, 80])
def test_the_quality_threshold_is_inclusive_and_fill_is_not_good(tmp_path, raw):
    qa = np.tile([raw - 1, raw, 100, 255], (8, 2))
    assert (
        ingested(tmp_path, s5p(tmp_path, qa=qa), min_qa=raw / 100).xch4[0].notnull().values.tolist()
        == [False, True, True, False] * 2
    )


@pytest.mark.parametrize(
    ("option", "kept"),
    [
        ({"min_albedo": 0.05}, [1, 2, 3]),
        ({"max_albedo": 0.3}, [0, 1, 2]),
        ({"max_blended_albedo": 0.75}, [2, 3]),
        ({"max_aerosol": 0.1}, [0, 1]),
        ({"drop_water": True}, [0, 3]),
        ({"drop_glint": True}, [0, 2, 3]),
        ({"drop_coast": True}, [0, 1, 2]),
    ],
)
def test_filters_apply_and_are_recorded(tmp_path, option, kept):
    columns = {
        DETAIL + "surface_albedo_SWIR": [0.02, 0.05, 0.3, 0.5],
        DETAIL + "surface_albedo_NIR": [0.4] * 4,
        DETAIL + "aerosol_optical_thickness_SWIR": [0.05, 0.1, 0.2, 0.3],
        INPUT + "surface_classification": [184, 9, 2, 7],
    }
    path = s5p(tmp_path, more={name: (np.tile(values, (8, 2)), "1") for name, values in columns.items()})
    cube = ingested(tmp_path, path, **option)
    assert np.flatnonzero(cube.xch4[0, :4].notnull()).tolist() == kept
    ((name, value),) = option.items()
    assert f'"{name}": {str(value).lower()}' in cube.dpipe_settings


PRODUCT_FILE = """gas = "CH4"
value = { variable = "xch4", units = "ppb" }
longitude-corners = "longitude_corners"
latitude_corners = "latitude_corners"
time = "time"
quality = "xch4_quality_flag"
quality_range = [1, 0]
surface_pressure = { variable = "pressure_levels", index = 0 }
water = "h2o_column"
altitude = "altitude"
albedo = "apparent_albedo"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_product_file_does_what_a_row_does(tmp_path, encoding):
    (tmp_path / "mine.toml").write_bytes(PRODUCT_FILE.replace("\n", "\r\n").encode(encoding))
    path = wfmd(tmp_path / "a.nc")
    same_cube(
        ingested(tmp_path, path, product=tmp_path / "mine.toml"),
        ingested(tmp_path, path, "other").drop_vars("averaging_kernel"),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("albedo =", "albeedo =", "Did you mean 'albedo'"),
        ('time = "time"', "", "needs time"),
        ("index = 0", 'index = 0, units = "Pa"', "units must be wrong"),
        ('"ppb"', '"furlongs"', "neither a mixing ratio nor a column"),
        ('"altitude"', '"altitud"', "lacks altitud"),
        ("[1, 0]", "[" * 500, "nested too deeply"),
        ("[1, 0]", "[1, 0] #" + "x" * 1_000_000, "limit"),
    ],
    ids=range(7),
)
def test_a_bad_product_file_is_named(tmp_path, old, new, message):
    (tmp_path / "mine.toml").write_text(PRODUCT_FILE.replace(old, new))
    with pytest.raises(dpipe.InputError, match=message):
        ingested(tmp_path, wfmd(tmp_path / "a.nc"), product=tmp_path / "mine.toml")


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u1"])
@pytest.mark.parametrize("chunks", [(1, 7, 5, 3), (1, 20, 9, 4)])
@pytest.mark.parametrize(
    "filters",
    [{"compression": "gzip"}, {"compression": "gzip", "shuffle": True, "fletcher32": True}, {"compression": "lzf"}, {}],
)
@pytest.mark.parametrize("large", [0, hdf5.LARGE_CHUNK])
def test_the_fast_path_reads_what_h5py_does(tmp_path, monkeypatch, dtype, chunks, filters, large):
    monkeypatch.setattr(hdf5, "LARGE_CHUNK", large)
    monkeypatch.setattr(hdf5, "PIECE", 37)
    values = np.random.default_rng(0).uniform(0, 200, (1, 20, 9, 4)).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=values, chunks=chunks, **filters)
    rows = np.array([0, 4, 5, 71, 100, 179])
    with opened(find_files(Location.of(tmp_path / "a.h5"))[0]) as (file,):
        for elements in (slice(None), slice(1, 2), slice(2, 4), slice(3, 4)):
            found = file.get("a").raw_rows(rows, 4, elements)
            np.testing.assert_array_equal(found, values.reshape(-1, 4)[rows, elements])


@pytest.mark.parametrize("large", [0, hdf5.LARGE_CHUNK])
@pytest.mark.parametrize("harm", ["none", "flipped", "cut", "short", "long"])
def test_a_chunk_of_many_pieces_is_whole_or_refused(tmp_path, monkeypatch, large, harm):
    monkeypatch.setattr(hdf5, "LARGE_CHUNK", large)
    values = np.random.default_rng(0).integers(0, 3, (1000, 400)).astype("<f4")
    values[100:700] = 0
    stored = zlib.compress(values.tobytes())
    harms = {
        "none": stored,
        "flipped": stored[:-1] + bytes([stored[-1] ^ 1]),
        "cut": stored[:-4],
        "short": zlib.compress(values[1:].tobytes()),
        "long": zlib.compress(values.tobytes() + b"more"),
    }
    with h5py.File(tmp_path / "a.h5", "w") as file:
        array = file.create_dataset("a", values.shape, "<f4", chunks=values.shape, compression="gzip")
        array.id.write_direct_chunk((0, 0), harms[harm])
    outcome = nullcontext() if harm == "none" else pytest.raises(dpipe.InputError, match="fails its checksum")
    with outcome, opened(find_files(Location.of(tmp_path / "a.h5"))[0]) as (file,):
        np.testing.assert_array_equal(file.get("a").raw_rows(np.arange(values.size), 1), values.reshape(-1, 1))


def test_a_poor_fit_over_some_water_counts_as_coast(tmp_path):
    columns = {INPUT + "surface_classification": [0, 2, 2, 3], DETAIL + "chi_square_SWIR": [3e4, 3e4, 1e4, 1e4]}
    path = s5p(tmp_path, more={name: (np.tile(values, (8, 2)), "1") for name, values in columns.items()})
    assert np.flatnonzero(ingested(tmp_path, path, drop_coast=True).xch4[0, :4].notnull()).tolist() == [0, 2]


@pytest.mark.parametrize(("ground", "stored"), [(1.08, 1.08), (-999, np.nan)])
def test_the_kernel_is_that_of_the_last_layer_and_a_bad_one_costs_no_pixel(tmp_path, ground, stored):
    kernel = np.append(np.linspace(0.6, 1, 11), ground)[None, None]
    cube = ingested(tmp_path, s5p(tmp_path, more={DETAIL + "column_averaging_kernel": (kernel, "1")}))
    assert cube.xch4.count() == 64
    np.testing.assert_allclose(cube.averaging_kernel, np.full((8, 8), stored), rtol=1e-6)


def test_real_kernels_at_the_ground(samples, tmp_path):
    (bowen,) = samples.glob("ch4/*24725*")
    winds = save(era5("2018-04-30", 72, (0, 350), (-90, 90), step=10), tmp_path / "w.nc")
    dpipe.ingest(tmp_path / "bowen", bowen, "product", "140,-30,155,-15")
    dpipe.ingest(tmp_path / "blended", sorted(samples.glob("blended/*20180501T0*")), winds, "global", resolution=1)
    assert loaded(tmp_path / "bowen").averaging_kernel.mean() == pytest.approx(1.10, abs=0.01)
    assert 1.03 < loaded(tmp_path / "blended").averaging_kernel.mean() < 1.08


def test_srons_versions_are_not_mixed_and_its_kernel_and_wind_are_read(tmp_path):
    sron(tmp_path / "s5p_l2_ch4_0014_18826.nc", 1830.0), sron(tmp_path / "s5p_l2_ch4_0446_18826.nc")
    sron(tmp_path / "s5p_l2_ch4_0014_18827.nc", 1830.0)
    report = dpipe.ingest(tmp_path / "cube", sorted(tmp_path.glob("*.nc")), "product", BOX)
    cube = loaded(tmp_path / "cube")
    assert [cube[name].mean() for name in ("xch4", "averaging_kernel", "v")] == pytest.approx([1850, 1.1, 4])
    assert "uses only collection 0446. Left out: 1 orbit of collection 0014" in " ".join(report.notes)


def test_the_coast_filter_uses_the_land_fraction(tmp_path):
    land = np.array([0, 0.3, 0.79, 0.8, 1, 1, 1, 1])
    more = {INPUT + "surface_classification": (0, "1"), INPUT + "land_fraction": (land, "1")}
    assert dpipe.ingest(tmp_path / "cube", s5p(tmp_path, more=more), "product", BOX, drop_coast=True).pixels == 48


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int16([4, -1, -2]), {"_FillValue": -1, "missing_value": -2, "scale_factor": 0.5}, [2, np.nan, np.nan]),
        (np.int8([-56, 7, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, 7, np.nan]),
        (
            np.int16([1, 30001]),
            {"scale_factor": np.float32(1), "add_offset": np.float32(2**30)},
            2**30 + np.array([1, 30001]),
        ),
        (np.float32([1, 9.96921e36, np.inf]), {"missing_value": "none"}, [1, np.nan, np.nan]),
        (np.int32([1, -2147483647]), {}, [1, np.nan]),
    ],
)
def test_packed_values_are_decoded_in_double_precision(stored, attrs, expected):
    np.testing.assert_array_equal(XarrayVariable("a", xr.Variable("x", stored, attrs)).read(), expected)
