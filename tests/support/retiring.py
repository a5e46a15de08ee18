"""Run by the SLURM tests, on the login node: tasks that outlast the jobs that they start in."""

import json
import os
import sys
import time
from pathlib import Path

from dkiscale.clusters import jobs
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from tests.support.cluster import wait_for


def outlast_the_job(log):
    """Ends only after its worker has been told to retire."""
    from distributed import get_worker

    with open(log, "a") as file:
        print(os.environ["SLURM_JOB_ID"], file=file)
    while get_worker().status.name == "running":
        time.sleep(0.05)
    time.sleep(1.5)
    return os.environ["SLURM_JOB_ID"]


def main(queue, log):
    jobs._LEAST_SERVICE_SECONDS = 4
    with use_cluster(allocate(Options(RESOURCES, {"cluster": queue, "workers": 1}))) as cluster:
        futures = [cluster.client.submit(outlast_the_job, log, pure=False) for _ in range(2)]
        Path(log).with_suffix(".json").write_text(json.dumps(cluster.client.gather(futures)))
        # Results still wanted when their job is cancelled would be computed again on a spare job.
        cluster.client.cancel(futures)
        wait_for(lambda: not cluster.client.cluster.scheduler.tasks)


if __name__ == "__main__":
    main(*sys.argv[1:])
