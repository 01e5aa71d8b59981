"""Run egljax field from a login node, with each Dask worker a Slurm job on one GPU.

    python scripts/slurm_jobqueue.py images/*.fits -o shapes.fits

The arguments are those of `egljax field`. Edit the queue and the resources for your site.
"""

import sys

from dask_jobqueue import SLURMCluster

from egljax.cli import main

WORKERS = 8

#: One job. For CPUs alone, name another queue and drop the request for a GPU.
JOB = {
    "queue": "gpu",
    "job_extra_directives": ["--gres=gpu:1"],
    "cores": 1,
    "processes": 1,
    "job_cpu": 4,
    "memory": "8GB",
    "walltime": "04:00:00",
    "worker_extra_args": ["--no-dashboard"],
}

if __name__ == "__main__":
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with SLURMCluster(**JOB, scheduler_options=no_dashboard) as cluster:
        cluster.scale(jobs=WORKERS)
        status = main(["field", *sys.argv[1:], "--scheduler", cluster.scheduler_address])
    sys.exit(status)
