"""Build the lazy dask graph that turns a cube into emission maps.

The emission methods are in `methods/`. The code that divides the data among tasks is in `chunks/`.
"""
