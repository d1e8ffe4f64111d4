"""The analysis reads a cube's observed cells by itself. zarr-python's dense read is the oracle."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dpipe
from dpipe.cube import schema
from dpipe.cube.entries import DayEntry
from dpipe.cube.ledger import DAYS
from dpipe.cube.shards import read_cells, write_cells
from dpipe.cube.store import CubeStore
from dpipe.storage import Location
from tests.builders import BOX, daily_orbits, s5p, squares

METHODS = ["robust", "e2", "e1", "gradient"]


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    """A globe of 1° in small chunks, with a patch across the antimeridian, and with two days that are not whole."""
    root = tmp_path_factory.mktemp("shards")
    dates = pd.date_range("2021-06-01", periods=15, freq="3D")
    daily_orbits(root / "orbits", dates, corners=squares(west=172, south=0.4, size=2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schema, "CHUNK", (32, 6, 10))
        patch.setattr(schema, "SHARD", (32, 96, 100))
        dpipe.ingest(root / "cube", root / "orbits", "product", "global", resolution=1)
    days = DAYS.read(place := Location.of(root / "cube")).entries
    DAYS.write(place, days | {date: DayEntry("writing") for date in (min(days), sorted(days)[7])}, days)
    return root / "cube"


def span(low, high):
    return st.lists(st.integers(low, high), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@given(st.tuples(span(0, 32), span(96, 112), span(340, 360)))
def test_the_cells_of_any_window_are_those_that_zarr_reads(cube, window):
    store, days = CubeStore.open(Location.of(cube)), np.arange(window[0].stop - window[0].start) % 4 != 1
    places, values = read_cells(store, ["xch4", "weight"], window, days)
    for name, found in zip(("xch4", "weight"), values):
        dense = np.full((expected := store.read(name, window)).shape, np.nan, np.float32)
        dense[*places], expected[~days] = found, np.nan
        np.testing.assert_array_equal(dense, expected)


@pytest.mark.parametrize("share", [0, 0.001, 0.5])
def test_zarr_reads_the_cells_that_were_written(cube, tmp_path, share):
    store, random = CubeStore.open(Location.of(shutil.copytree(cube, tmp_path / "cube"))), np.random.default_rng(0)
    shard, places = list(store.shards(0))[-1], np.array(np.nonzero(random.random(store.shard) < share), np.int32)
    places = random.permutation(places, axis=1)
    values = np.where(random.random(places.shape[1]) < 0.9, random.normal(size=places.shape[1]), np.nan).astype("f4")
    write_cells(store, "u", shard, [(places[:, :5], values[:5]), (places[:, 5:], values[5:])])
    expected = np.full(store.shard, np.nan, np.float32)
    expected[*places] = values
    np.testing.assert_array_equal(store.read("u", shard), expected)
    assert (store.key("u", shard).info() is None) == (share == 0)


@pytest.mark.parametrize(("region", "start"), [(None, None), ("175,3,-175,12", "2021-06-20")])
def test_an_opened_cube_gives_the_maps_of_its_values_with_no_dense_read(cube, monkeypatch, region, start):
    opened = dpipe.open_cube(cube)
    expected = dpipe.emissions(opened.compute(), region, METHODS, start=start).compute()
    assert expected.emission_gradient.count() > 100
    monkeypatch.setattr(CubeStore, "read", None)
    xr.testing.assert_allclose(dpipe.emissions(opened, region, METHODS, start=start), expected, rtol=1e-7, atol=1e-18)


def test_a_box_cut_from_an_opened_cube_has_no_dense_read_either(cube, monkeypatch):
    def cut(data):
        return data.isel(time=slice(2, None)).sel(lat=slice(2, 15)).sel(lon=slice(170, 179)).isel(time=slice(3, 38))

    opened = dpipe.open_cube(cube)
    expected = dpipe.emissions(cut(opened.compute()), method=METHODS).compute()
    assert expected.emission_e2.count() > 10
    monkeypatch.setattr(CubeStore, "read", None)
    xr.testing.assert_allclose(dpipe.emissions(cut(opened), method=METHODS), expected, rtol=1e-7, atol=1e-18)


def test_a_users_changes_to_an_opened_cube_are_not_passed_over(cube):
    def changes(data):
        assigned = data.copy(deep=True)
        assigned["xch4"][5:9] = np.nan
        yield assigned
        yield data.assign(u=2 * data.u)
        yield data.assign(u=data.v, v=data.u)
        yield data.assign(dry_pressure=data.dry_pressure.assign_attrs(units="hPa"))
        yield data.isel(time=slice(10, None))
        yield data.isel(time=slice(None, None, 2))
        yield data.isel(time=[3, 6, 12, 9])
        yield data.assign(u=data.u.copy(data=data.u.data[::-1]))
        yield data.isel(time=slice(3, None)).assign(u=data.u.variable[:-3])
        yield data.assign(u=data.u.isel(time=3))

    opened = dpipe.open_cube(cube)
    for lazy, eager in zip(changes(opened), changes(opened.compute())):
        found, expected = (dpipe.emissions(each, "175,3,179,12").compute() for each in (lazy, eager))
        xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-18)


@pytest.mark.parametrize("region", [None, "175,3,179,12"])
@pytest.mark.parametrize("harm", ["chunks", "index", "cut", "empty"])
def test_a_damaged_shard_is_named(cube, tmp_path, region, harm):
    shard = shutil.copytree(cube, tmp_path / "cube") / "u/c/0/1/3"
    data, index = shard.read_bytes(), 16 * 160 + 4
    flipped = bytes(byte ^ 1 for byte in data)
    harms = {"chunks": flipped[:-index] + data[-index:], "index": data[:-9] + flipped[-9:], "cut": data[:-30]}
    shard.write_bytes(harms.get(harm, b""))
    with pytest.raises(dpipe.InputError, match="u/c/0/1/3 is damaged"):
        dpipe.budget(dpipe.open_cube(tmp_path / "cube"), region)


def test_a_basin_reads_only_its_own_chunks_of_a_global_cube(tmp_path, monkeypatch):
    value = np.random.default_rng(0).normal(1850, 10, (100, 200))
    dpipe.ingest(
        tmp_path / "cube", s5p(tmp_path, value=value, corners=squares(-20, 20, 200, 100, 0.35)), "product", "global"
    )
    opened, fs, sizes = dpipe.open_cube(tmp_path / "cube"), type(Location.of(tmp_path).fs), []

    def counted(*arguments, read=fs.cat_file, **named):
        sizes.append(len(data := read(*arguments, **named)))
        return data

    monkeypatch.setattr(fs, "cat_file", counted)
    dpipe.emissions(opened, BOX, "e2").compute()
    assert 0 < sum(sizes) < sum(path.stat().st_size for path in tmp_path.glob("cube/xch4/c/*/*/*")) / 4
