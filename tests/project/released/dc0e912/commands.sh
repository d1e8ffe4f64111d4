# Every command of the first release, dc0e912. Never edit this to make it pass.
dpipe demo --out demo --seed 1 --days 8
dpipe inspect demo/era5 --gas ch4
dpipe ingest cube.zarr --orbits demo/orbits --winds demo/era5 --region -106.6,28,-98.6,35.6 --dry-run
dpipe ingest cube.zarr --orbits demo/orbits --winds demo/era5 --region=-106.6,28,-98.6,35.6 --start 2021-01 --end 2021-01-05 --resolution 0.25 --gas ch4 --variable methane_mixing_ratio_bias_corrected --min-qa 0.5 --wind-height 100m --wind-hours 17,18,19 --pressure product --min-albedo 0.02 --max-albedo 0.9 --strict
dpipe status cube.zarr --json --verify
dpipe estimate cube.zarr --out results --region permian --region demo/basin.geojson --zones demo/basin.geojson --method e2 --method e1 --period month --order 2 --background all --diffusion 100 --min-wind 0.5 --min-days 1 --format netcdf --format geotiff --workers 1
dpipe refresh cube.zarr --out results
dpipe run --config run.toml --out run --storage-option anon=true
dpipe study plumes --out study
