"""Any Dataset as a dask array whose chunks hold only the observed cells."""
