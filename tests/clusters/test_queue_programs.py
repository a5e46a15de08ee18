"""What a one-node SLURM cannot show: several clusters, hidden jobs, and an sbatch that hangs."""

import json
import os
import threading
from contextlib import ExitStack

import psutil
import pytest

import dkiscale as dk
from dkiscale.clusters import job_queue, jobs
from dkiscale.clusters.queue_file import read_queue_file
from tests.support.cluster import on_path, wait_for


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a queue whose programs are these shell scripts. Each notes its arguments."""

    def started(stack, directives=(), **programs):
        for name, script in {"squeue": "", "scancel": "", **programs}.items():
            note = f'echo {name} "$SQUEUE_STATES$SCANCEL_STATE$*" >> {tmp_path}/calls; {script}'
            environment = on_path(tmp_path, name, ["sh", "-c", note, name])
        monkeypatch.setenv("PATH", environment["PATH"])
        (tmp_path / "calls").touch()
        settings = {"cores": 1, "memory": "1GB", "shared-temp-directory": str(tmp_path)}
        settings |= {"scheduler-options": {"host": "127.0.0.1"}, "job-extra-directives": directives}
        (tmp_path / "q.yaml").write_text(json.dumps({"slurm": settings}))
        return job_queue.start_queue(read_queue_file(tmp_path / "q.yaml"), 1, 1, stack)

    return started


def calls(folder, name):
    return [line for line in (folder / "calls").read_text().splitlines() if line.startswith(name)]


def test_a_job_on_another_cluster_is_asked_for_there_and_may_be_unlisted(
    start, tmp_path, monkeypatch
):
    monkeypatch.setenv("SQUEUE_STATES", "filtered")
    monkeypatch.setenv("SCANCEL_STATE", "filtered")
    with ExitStack() as stack:
        start(stack, ["-M far"], sbatch="echo Submitted batch job 7 on cluster far")
        wait_for(lambda: len(calls(tmp_path, "squeue")) >= 2, pause=0.1)
        assert (len(calls(tmp_path, "sbatch")), calls(tmp_path, "scancel")) == (1, [])
    assert "--clusters=far" in calls(tmp_path, "squeue")[0].split()
    assert "filtered" not in calls(tmp_path, "squeue")[0]
    assert calls(tmp_path, "scancel") == ["scancel --clusters=far 7"]


def test_an_sbatch_that_hangs_is_given_up(start, monkeypatch):
    monkeypatch.setattr(jobs, "_SUBMIT_SECONDS", 0.2)
    with ExitStack() as stack:
        cluster = start(stack, sbatch="sleep 500; true")  # As under a site's wrapper script.
        with pytest.raises(dk.InputError, match=r"sbatch did not take a job \(no answer\)"):
            wait_for(cluster.check, 60)


def test_an_sbatch_that_hangs_does_not_hold_up_the_end(start, tmp_path, monkeypatch):
    monkeypatch.setattr(job_queue, "_STOP_SECONDS", 0.1)
    pid = tmp_path / "pid"
    with ExitStack() as stack:
        start(stack, sbatch=f"echo $$ > {pid}; exec sleep 500")
        sbatch = psutil.Process(int(wait_for(lambda: pid.exists() and pid.read_text())))
    assert sbatch.is_running()
    assert os.getpid() in [parent.pid for parent in sbatch.parents()]
    sbatch.kill()
    wait_for(lambda: "job queue" not in [thread.name for thread in threading.enumerate()])
