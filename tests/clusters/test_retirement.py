"""When a job is let go, on a real scheduler. test_slurm.py has the whole of it on a real queue."""

from distributed import Client, LocalCluster

from dkiscale.clusters.jobs import Jobs, QueueJob, _survey
from dkiscale.clusters.queue_file import read_queue_file
from tests.support.cluster import wait_for


def test_a_result_that_the_scheduler_has_yet_to_hear_of_is_kept(tmp_path, monkeypatch):
    (tmp_path / "queue.yaml").write_text("slurm: {cores: 1, memory: 1GB, walltime: '10:00'}")
    options = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", protocol="tcp", **options) as cluster,
        Client(cluster) as client,
    ):
        jobs = Jobs(read_queue_file(tmp_path / "queue.yaml"), client, 1, run=None, tasks=1)
        job, (worker,), delayed = QueueJob("job-1", None, tmp_path), cluster.workers.values(), []

        def try_to_retire():
            (job.workers,) = client.sync(_survey, cluster.scheduler)[0].values()
            jobs._retire(job, now=0)

        with monkeypatch.context() as patch:
            patch.setattr(jobs, "_cancel", lambda _: None)
            patch.setattr(worker.batched_stream, "send", delayed.append)
            future = client.submit(abs, -1)
            wait_for(lambda: future.key in worker.data)
            try_to_retire()
        assert worker.address in cluster.scheduler.workers

        worker.loop.add_callback(worker.batched_stream.send, *delayed)
        assert future.result() == 1
        try_to_retire()
        assert worker.address in cluster.scheduler.workers
