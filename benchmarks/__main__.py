"""python -m benchmarks [NAME ...]"""

import logging
import sys
import time
import traceback
import warnings

from benchmarks import (
    analysis,
    basins,
    first_run,
    forecast,
    gridding,
    grids,
    hundred,
    layouts,
    memory,
    plume,
    renewal,
    scaling,
    tables,
    traffic,
)
from dpipe import DpipeWarning

BENCHMARKS = (
    gridding.kernel,
    gridding.ingest,
    grids.grids,
    scaling.days,
    scaling.workers,
    analysis.e2,
    analysis.foreign,
    renewal.estimate,
    analysis.sensitivity,
    analysis.working_files,
    analysis.cuts,
    analysis.basins,
    basins.many_basins,
    scaling.refresh,
    renewal.renewal,
    renewal.global_renewal,
    forecast.forecast,
    tables.tables,
    tables.levels,
    traffic.cube_bytes,
    traffic.s3_bytes,
    analysis.graph,
    memory.memory,
    memory.worker_memory,
    hundred.hundred,
    hundred.hundred_by_default,
    first_run.first_run,
    first_run.demo,
    first_run.status,
    layouts.layouts,
    plume.matimba,
    plume.search,
    plume.night,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", DpipeWarning)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    named = {each.__name__: each for each in BENCHMARKS}
    print("| what | measured | ratio | target | |\n| --- | --- | --- | --- | --- |")
    failed = []
    for name, part in [(name, named[name]) for name in sys.argv[1:] or named]:
        start = time.perf_counter()
        try:
            for row in part():
                print(row, flush=True)
        except Exception:  # one part's failure should not cost the hour that the others took
            traceback.print_exc()
            failed.append(name)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
