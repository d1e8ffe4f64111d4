"""Every public name that the second release, d6a319b, added. It runs after `commands.sh`. Never edit it to pass."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import dpipe

assert isinstance(dpipe.__version__, str)
report = dpipe.ingest(
    "own.zarr", "demo/orbits", "product", shapely.box(-104, 31, -102, 33), end="2021-01-04", collection=3
)
assert report.days and report.wind_bytes == 0

cube = dpipe.open_cube(Path("demo/cube.zarr"))
inputs = {"zones": "zones.geojson", "zone_field": "name", "inventory": "prior.nc:gas", "inventory_units": "kg m-2 s-1"}
options = {"start": datetime.date(2021, 1, 2), "min_days": np.int64(1), "wind_error": 0.3}
result = dpipe.estimate(cube, "permian", ["robust", "e2"], "all", sites="sites.csv", **inputs, **options)
result.save("saved", "netcdf", None)
for name in ("budget", "errors", "hotspots", "hotspot_sites", "trends", "warnings"):
    assert list(getattr(result, name)) == list(pd.read_csv(f"saved/{name}.csv"))
pd.testing.assert_frame_equal(dpipe.budget(cube, ["permian"], "robust,e2", **inputs, **options), result.budget)
assert "permian" in repr(result) and "<table" in result._repr_html_()
for view in ("raw", "smoothed", "significant", "sigma", "enhancement", "days", "inventory", "difference"):
    assert dpipe.plot_map(result.maps["permian"], "robust", "all", view=view, vmin=-1, vmax=9).images

outline = shapely.box(-104, 31, -102, 33)
streamed = dpipe.estimate(cube, [outline, (-103, 31, -102, 32)], out="streamed", format=["geotiff"], storage_options={})
assert list(streamed.maps) == ["shape_-104_31_-102_33", "box_-103_31_-102_32"] and streamed.hotspot_sites is None
assert "sites_in_reach" in dpipe.hotspots(cube, outline.__geo_interface__, "gradient", sites="sites.csv")
assert "emission_robust_sigma" in dpipe.emissions(cube, outline, "robust", wind_error=0.1)

found = dpipe.plume("demo/orbits", "demo/era5", (-102.68, 32.64), end="2021-01-20", wind_hours=[18, 19], min_qa=0.5)
assert list(found) == list(pd.read_csv("plume/plumes.csv")) and found.attrs["skipped"] is False

try:
    dpipe.budget(cube, min_wind="2")
except TypeError as error:
    assert "min_wind" in str(error)
else:
    raise AssertionError("text was taken for a number")
