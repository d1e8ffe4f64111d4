"""numpy and numba: arrays in, arrays out."""

from numba import njit

# Compiled once and cached on disk. Releasing the GIL lets dask's threads run kernels side by side.
kernel = njit(cache=True, nogil=True, error_model="numpy")
inlined = njit(cache=True, nogil=True, error_model="numpy", inline="always")
