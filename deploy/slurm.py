"""Run a dpipe command on Slurm workers. It needs the `slurm` extra. Set the queue and the network for your site.

python deploy/slurm.py run --config deploy/global.toml --out /scratch/global
"""

import sys

from dask_jobqueue import SLURMCluster

from dpipe import cli

JOBS = 2
SITE = {
    "queue": None,
    "account": None,
    "interface": None,  # the cluster's inner network, such as "ib0"
    "cores": 8,
    "processes": 8,
    "memory": "32GiB",
    "walltime": "04:00:00",
}


def main(arguments: list[str]) -> int:
    # With `security`, the scheduler takes only workers and clients that hold this run's own certificate.
    with SLURMCluster(**SITE, security=True, scheduler_options={"dashboard_address": "127.0.0.1:8787"}) as cluster:
        cluster.adapt(minimum_jobs=JOBS, maximum_jobs=JOBS)  # replaces jobs that reach their walltime
        with cluster.get_client() as client:
            client.wait_for_workers(1)
            return cli.run(arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
