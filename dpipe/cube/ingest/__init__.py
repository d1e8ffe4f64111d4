"""From orbit and wind files to whole days in a cube. `job.py` is one run from start to end."""
