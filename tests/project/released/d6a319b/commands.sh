# Every command of the second release, d6a319b. Never edit this to make it pass.
dpipe demo --out demo --seed 1 --days 45 --workers 1
dpipe inspect demo/era5 --gas ch4 --variable methane_mixing_ratio_bias_corrected
dpipe ingest cube.zarr --orbits demo/orbits --winds demo/era5 --region permian --end 2021-01-09 --collection any --min-albedo 0.01 --strict
dpipe status cube.zarr --json --verify --scheduler-wait 5
dpipe estimate demo/cube.zarr --out results --region permian --zones zones.geojson --zone-field name --sites sites.csv --inventory prior.nc:gas --inventory-units "kg m-2 s-1" --method robust,e2,e1,gradient --wind-error 0.3 --format netcdf geotiff
dpipe refresh demo/cube.zarr --out results --wind-error 0.25
dpipe run --config run.toml --out run --method robust --format png pdf
dpipe plume --orbits demo/orbits --winds demo/era5 --at=-102.68,32.64 --end 2021-01-20 --wind-error 0.3 --out plume
dpipe plume --orbits demo/orbits --winds product --sites sites.csv --end 2021-01-10 --collection 03 --strict --out plumes
dpipe study plumes --out study
dpipe study diffusivity --out study
dpipe study basin --cube demo/cube.zarr --region permian --zones zones.geojson --background all --out study
dpipe study validation --scenes 2 --scenario flat --out study --workers 1
dpipe study recovery --cube demo/cube.zarr --region=-104,31,-102,33 --scenes 2 --emission 2 --weather simulator --out study --workers 1
