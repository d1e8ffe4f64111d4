"""The short cuts by which fewer of an orbit's bytes are read, against the long way and against real files."""

import h5py
import numpy as np
import pytest
import xarray as xr

import dpipe
from dpipe.instrument import AIR_MOLAR_MASS
from dpipe.kernels.physics import column_gravity
from dpipe.sources.files.hdf5 import Hdf5Variable
from dpipe.sources.orbits import pixels
from tests.builders import BOX, DETAIL, DRY_PRESSURE, loaded, s5p, squares, within


@pytest.fixture
def read(monkeypatch):
    """The names of the variables that are read at some pixels."""
    names, raw_rows = set(), Hdf5Variable.raw_rows
    monkeypatch.setattr(
        Hdf5Variable, "raw_rows", lambda own, *more: names.add(own.name.rsplit("/")[-1]) or raw_rows(own, *more)
    )
    return names


def test_the_real_orbits_air_is_that_of_its_layers_which_are_not_read(samples, tmp_path, read):
    (path,) = samples.glob("ch4/S5P*")
    dpipe.ingest(tmp_path / "weighed", path, "product", "bowen", resolution=0.1)
    assert "water_total_column" in read and "dry_air_subcolumns" not in read
    (tmp_path / path.name).write_bytes(path.read_bytes())
    with h5py.File(tmp_path / path.name, "a") as file:
        del file[f"PRODUCT/{DETAIL}water_total_column"]
    dpipe.ingest(tmp_path / "summed", tmp_path / path.name, "product", "bowen", resolution=0.1)
    ratio = loaded(tmp_path / "weighed").dry_pressure / loaded(tmp_path / "summed").dry_pressure
    assert ratio.count() == 212 and abs(ratio.mean() - 1) < 3e-5 and 0 < ratio.std() < 1.5e-4


def test_gravity_leaves_a_likely_column_of_water_in_real_pixels_from_the_tropics_to_the_arctic(samples):
    """Blended files give no water, so it is what the surface pressure holds beyond their dry air. 1 kg m-2 is 0.01%."""
    files = xr.concat([xr.load_dataset(path) for path in samples.glob("blended/*.nc")], "nobs")
    lat, altitude = files.latitude.values, files.surface_altitude.values
    dry_air = files.dry_air_subcolumns.astype(float).sum("layer").values * AIR_MOLAR_MASS
    water = files.surface_pressure.values / column_gravity(lat, altitude) - dry_air
    assert water.min() > 1 and 2 < np.median(water[lat > 70]) < 6 and 30 < np.median(water[abs(lat) < 10]) < 55


def test_a_pixel_without_water_has_the_air_of_its_layers(tmp_path):
    water = np.where(np.arange(8) < 4, 555.0, np.nan) * np.ones((8, 1))  # 10 kg m-2
    dpipe.ingest(
        tmp_path / "a", s5p(tmp_path, more={DETAIL + "water_total_column": (water, "mol m-2")}), "product", BOX
    )
    pressure = within(tmp_path / "a", BOX).dry_pressure[0]
    np.testing.assert_allclose(pressure[:, -4:], DRY_PRESSURE, rtol=1e-6)
    np.testing.assert_allclose(pressure[:, :4], (95_600 / 9.7787 - 10) * 9.80665 * 28.9644 / 28.97, rtol=1.2e-4)


@pytest.mark.parametrize(("west", "kept"), [(13.95, 8), (14.7, 0), (16, 0), (6.05, 8)])
def test_corners_are_read_only_where_a_good_pixels_centre_is_near_the_basin(tmp_path, monkeypatch, read, west, kept):
    monkeypatch.setattr(pixels, "WHOLE_ORBIT_PIXELS", 0)
    for folder, (lon, lat) in {"in": squares(), "by": squares(west, 40)}.items():
        centres = {"longitude": (lon.mean(axis=-1), "degrees_east"), "latitude": (lat.mean(axis=-1), "degrees_north")}
        s5p(tmp_path / folder, f"2021-06-0{1 + (folder == 'by')}T12:30", corners=(lon, lat), more=centres)
    dpipe.ingest(tmp_path / "cube", tmp_path / "in", "product", BOX)
    read.clear()
    assert dpipe.ingest(tmp_path / "cube", [tmp_path / "in", tmp_path / "by"]).pixels == kept
    assert ("latitude_bounds" in read) == bool(kept)


def test_no_real_pixel_reaches_further_from_its_centre_than_is_allowed_for(samples):
    files = xr.concat([xr.load_dataset(path) for path in samples.glob("blended/*.nc")], "nobs")
    files = files.isel(nobs=abs(files.latitude) < pixels.POLAR + 1)
    for axis in ("latitude", "longitude"):
        assert 0 < abs((files[f"{axis}_bounds"] - files[axis] + 180) % 360 - 180).max() < pixels.PIXEL_REACH / 2
