"""Cut and corrupted files give a named error or a skipped file: never a hang, a crash or a changed cube."""

import faulthandler
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dpipe
from dpipe.regions.region import parse_region
from tests.builders import BOX, daily_orbits, era5, same_cube, save, snapshot
from tests.regions.test_regions import by_gdal
from tests.sources.test_products import harp
from tests.sources.test_winds import grib, old_layout, zipped

DAMAGE = st.tuples(st.sampled_from(["cut", "flip", "zeros"]), st.integers(0, 999))
CUTS = st.tuples(st.just("cut"), st.integers(0, 999))


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(120, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def damage(path, kind, per_mille):
    data = bytearray(path.read_bytes())
    at = len(data) * per_mille // 1000
    if kind == "cut":
        del data[at:]
    elif kind == "flip":
        data[at] ^= 0xFF
    else:
        data[at : at + 512] = bytes(len(data[at : at + 512]))
    path.write_bytes(data)


def checksummed(data, path):
    return save(data, path, encoding={name: {"zlib": True} for name in (*data, "latitude", "longitude", "valid_time")})


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """Two days of inputs, with a cube of the first and a cube of both."""
    root = tmp_path_factory.mktemp("clean")
    for day in ("2021-06-01", "2021-06-02"):
        daily_orbits(root / day / "orbits", [day])
        checksummed(era5(day), root / day / "winds.nc")
        dpipe.ingest(root / "both", root / day / "orbits", root / day / "winds.nc", BOX)
        if not (root / "first").exists():
            shutil.copytree(root / "both", root / "first")
    return root


def add_second_day(clean, work, spoil):
    shutil.copytree(clean / "first", work / "cube")
    inputs = shutil.copytree(clean / "2021-06-02", work / "inputs")
    spoilt, before = spoil(inputs), snapshot(work / "cube")
    try:
        dpipe.ingest(work / "cube", inputs / "orbits", inputs / "winds.nc")
    except dpipe.InputError as error:
        assert spoilt.name in str(error)
        assert snapshot(work / "cube") == before
    else:  # the damage fell on bytes that are not needed
        same_cube(work / "cube", clean / "both")


@given(DAMAGE)
def test_a_damaged_orbit(clean, tmp_path_factory, how):
    def spoil(inputs):
        damage(path := next(inputs.glob("orbits/*")), *how)
        return path

    add_second_day(clean, tmp_path_factory.mktemp("work"), spoil)


@given(DAMAGE)
def test_damaged_winds(clean, tmp_path_factory, how):
    def spoil(inputs):
        damage(inputs / "winds.nc", *how)
        return inputs / "winds.nc"

    add_second_day(clean, tmp_path_factory.mktemp("work"), spoil)


def test_zeros_in_a_global_heap_do_not_hang(clean, tmp_path):
    def spoil(inputs):
        data = bytearray((inputs / "winds.nc").read_bytes())
        data[data.index(b"GCOL") + 16 : data.index(b"GCOL") + 528] = bytes(512)
        (inputs / "winds.nc").write_bytes(data)
        return inputs / "winds.nc"

    add_second_day(clean, tmp_path, spoil)


# netCDF-3 and GRIB carry no checksum, so a changed byte in their numbers cannot be told from data.
@given(st.sampled_from(["zip", "netcdf3", "grib"]), CUTS)
def test_winds_cut_short_in_other_containers(clean, tmp_path_factory, kind, how):
    def spoil(inputs):
        write = {
            "zip": zipped,
            "grib": grib,
            "netcdf3": lambda data, path: save(old_layout(data), path, format="NETCDF3_64BIT"),
        }[kind]
        damage(write(era5("2021-06-02"), inputs / "winds.nc"), *how)
        return inputs / "winds.nc"

    add_second_day(clean, tmp_path_factory.mktemp("work"), spoil)


@given(CUTS)
def test_a_harp_file_cut_short(clean, tmp_path_factory, how):
    work = tmp_path_factory.mktemp("work")
    damage(harp(work / "a.nc"), *how)
    with pytest.raises(dpipe.InputError, match=r"a\.nc"):
        dpipe.ingest(work / "cube", work / "a.nc", clean / "2021-06-01/winds.nc", BOX)
    assert not (work / "cube").exists()


@given(
    st.sampled_from([("a.shp", "ESRI Shapefile"), ("a.gpkg", "GPKG"), ("a.kml", "KML"), ("a.geojson", "GeoJSON")]),
    DAMAGE,
)
def test_a_damaged_outline(tmp_path_factory, kind, how):
    path = by_gdal(tmp_path_factory.mktemp("work") / kind[0], kind[1])
    area = parse_region(path).area()
    damage(path, *how)
    try:
        found = parse_region(path).area()
    except dpipe.InputError as error:
        assert path.name in str(error)
    else:  # binary coordinates carry no checksum either
        assert found == area or (how[0] != "cut" and path.suffix in (".shp", ".gpkg") and found > 0)
