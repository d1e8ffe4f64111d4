"""Every public name of the first release, dc0e912, after `commands.sh`. Never edit this to make it pass."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dpipe

BUDGET = "region zone period method tg_per_year sigma low high sigma_propagated map_coverage daily_coverage days"
for name, columns in {
    "budget": BUDGET,
    "hotspots": "region period method lat lon kg_per_hour sigma days follows",
    "warnings": "region zone period method kind warning",
}.items():
    assert list(pd.read_csv(f"results/{name}.csv"))[: len(columns.split())] == columns.split()
for name in ("report.html", "hotspots.geojson", "maps/permian.nc", "maps/permian_emission_e2.tif"):
    assert Path("results", name).exists()
assert {"emission_e1", "emission_e2_sigma", "enhancement", "days"} <= set(xr.open_zarr("results/maps/permian.zarr"))

report = dpipe.ingest("own.zarr", orbits="demo/orbits", winds=[Path("demo/era5")], region="permian", end="2021-01-06")
assert report.files and report.bytes and report.pixels and report.cells and len(report.days) > 2
assert not report.waiting and not report.skipped and isinstance(report.notes, list)
assert dpipe.refresh("own.zarr", dry_run=True, storage_options={}).files

cube = dpipe.open_cube("own.zarr", None)
options = {"start": "2021-01-01", "order": 2, "background": "all", "diffusion": 0, "min_wind": 0, "min_days": 1}
maps = dpipe.emissions(cube, "permian", ["e2", "gradient"], "month", lifetime=None, nox_ratio=None, **options)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    table = dpipe.budget(cube, regions=[(-104, 31, -102, 33)], method="e2", zones="demo/basin.geojson", **options)
assert list(table)[:12] == BUDGET.split() and table.attrs["warnings"]
assert any(issubclass(each.category, dpipe.DpipeWarning) for each in caught)
for layer in ("e2", "enhancement", "days"):
    assert dpipe.plot_map(maps, layer, "2021-01", None).images

assert dpipe.enhancement(cube, "permian", background="low").dims == ("time", "lat", "lon")
flux = dpipe.flux(cube, "permian", background="all").mean("time")
np.testing.assert_allclose(dpipe.divergence(flux.flux_x, flux.flux_y, order=2), maps.emission_e2[0], rtol=1e-6)

x, y = np.meshgrid(*[np.arange(-600.0, 601, 20)] * 2)
variance = 40**2 + 2 * 60 * np.maximum(x, 0) / 5
column = (x > 0) * 10 / 5 * np.exp(-(y**2) / 2 / variance) / np.sqrt(2 * np.pi * variance)
field, total, coverage = dpipe.scene_emission(
    column, (5, 0), radius=400, pixel_size=20, diffusivity=60, isotropic=False
)
k, sigma, widths = dpipe.estimate_diffusivity(column, (5, 0), source=(0, 0), pixel_size=20, bands=12)
assert abs(total - 10) < 0.5 and abs(k - 60) < 6

for wrong, kind in (({"method": "e3"}, dpipe.InputError), ({"colour": 1}, TypeError)):
    try:
        dpipe.emissions(cube, **wrong)
    except kind:
        continue
    raise AssertionError(wrong)
