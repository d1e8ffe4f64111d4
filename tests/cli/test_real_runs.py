"""The main job on real files."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.builders import loaded

BOWEN = ("--winds", "product", "--region", "147,-24,151,-21", "--resolution", 0.1)


def test_real_methane_equals_harp(samples, tmp_path, command):
    ran = command("run", "--orbits", samples / "ch4", *BOWEN, "--out", tmp_path)
    assert ran.status == 0
    assert "269 pixels kept and 212 cells filled" in ran.out and "1 day of data: too few to trust" in ran.err
    cube, (row,) = loaded(tmp_path / "cube.zarr").isel(time=0), pd.read_csv(tmp_path / "budget.csv").itertuples()
    assert cube.weight.sum() == pytest.approx(133.44, abs=0.005)
    assert np.isfinite(row.tg_per_year) and np.isnan([row.sigma, row.low, row.high]).all()
    assert xr.open_zarr(next(tmp_path.glob("maps/*.zarr"))).emission_e2.count() > 0

    if not shutil.which("harpconvert"):
        pytest.skip("HARP is not installed")
    name = "CH4_column_volume_mixing_ratio_dry_air"
    steps = f"{name}_validity>=50;keep(latitude_bounds,longitude_bounds,{name},surface_altitude);"
    steps += "bin_spatial(31,-24,0.1,41,147,0.1)"
    subprocess.run(
        ["harpconvert", "-o", "ch4=bias_corrected", "-a", steps, *samples.glob("ch4/*"), tmp_path / "harp.nc"],
        check=True,
    )
    harp = xr.load_dataset(tmp_path / "harp.nc", decode_times=False).isel(time=0)
    np.testing.assert_allclose(cube.xch4, harp[name], rtol=0, atol=0.01)
    np.testing.assert_allclose(cube.altitude, harp.surface_altitude, rtol=0, atol=0.01)
    np.testing.assert_allclose(cube.weight.fillna(0), harp.weight, atol=1e-5)


def test_the_mediterranean_map_and_hotspots(samples, tmp_path, command):
    ran = command(
        *(
            "run",
            "--orbits",
            samples / "mediterranean",
            "--gas",
            "no2",
            "--variable",
            "NO2_slant_column_number_density",
        ),
        *("--min-qa", 0.75, "--winds", "product", "--region", "14,35.5,16.5,38", "--resolution", 0.1),
        *("--method", "e2", "--method", "gradient", "--out", tmp_path),
    )
    assert ran.status == 0 and "where sources lie, not how strong" in ran.err
    malta, augusta, catania = (35.85, 14.45), (37.15, 15.25), (37.45, 15.15)
    field = xr.open_zarr(next(tmp_path.glob("maps/*.zarr"))).emission_e2[0].compute()
    peaks = (
        field.where(field == field.rolling(lat=3, lon=3, center=True, min_periods=1).max())
        .to_series()
        .nlargest(3)
        .index
    )
    assert peaks[0] == malta and set(peaks[1:]) == {augusta, catania}
    listed = {
        method: list(zip(rows.lat, rows.lon))
        for method, rows in pd.read_csv(tmp_path / "hotspots.csv").groupby("method")
    }
    assert listed["e2"][0] == listed["gradient"][0] == malta
    for place in (augusta, catania):  # Catania lies on the edge between two cells
        assert min(np.abs(np.subtract(spot, place)).max() for spot in listed["gradient"]) < 0.11
