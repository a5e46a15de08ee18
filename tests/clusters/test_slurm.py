"""On a real one-node SLURM."""

import json
import os
import re
import shlex
import shutil
import signal
import sys

import pytest

from dkiscale.base.kernel_cache import cache_folder
from tests.support import cohorts, files
from tests.support.cluster import on_path, suspended, wait_for
from tests.support.services import slurm_service

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("slurm")]
EXAMPLES = files.ROOT / "deploy" / "slurm"


@pytest.fixture(scope="module")
def service():
    with slurm_service() as running:
        yield running


@pytest.fixture
def slurm(service):
    yield service
    left = service.jobs()
    if left:
        service.run("scancel", *left)
    assert not left, "jobs were left in the queue"
    assert not service.run_folders(), "a TLS key was left"


def queue_file(folder, **settings):
    path = folder / "queue.yaml"
    path.write_text(json.dumps({"slurm": {"cores": 1, "memory": "1GB", **settings}}))
    return path


def test_workers_retire_between_tasks_and_hand_over_their_results(slurm, tmp_path):
    queue = queue_file(tmp_path, walltime="10:00", retire_before="10m")
    log = tmp_path / "started.txt"
    slurm.run(sys.executable, "-m", "tests.support.retiring", queue, log, cwd=files.ROOT)
    started = log.read_text().split()
    assert len(started) == len(set(started)) == 2
    assert sorted(json.loads(log.with_suffix(".json").read_text())) == sorted(started)


@pytest.mark.parametrize(
    ("settings", "code", "phrases"),
    [
        ({"queue": "absent"}, 2, ["sbatch did not take a job", "nvalid partition"]),
        ({"queue": "closed", "start-timeout": "3s"}, 1, ["started no worker", "PENDING"]),
        ({"python": "/no/python"}, 1, ["ended before their workers", "/no/python: No such file"]),
    ],
)
def test_a_queue_that_gives_no_worker_is_explained(
    slurm, scan_files, tmp_path, settings, code, phrases
):
    queue = queue_file(tmp_path, **settings)
    arguments = ["fit", scan_files.dwi, "--out", tmp_path / "out", "--cluster", queue]
    message = slurm.run(*files.DKISCALE, *arguments, expect=code, env={"SQUEUE_PARTITION": "work"})
    assert all(phrase in message for phrase in [str(queue), *phrases]), message
    assert "Traceback" not in message
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A dataset whose name a shell must not read, and the maps of a local run."""
    folder = tmp_path_factory.mktemp("study")
    bids = cohorts.make_dataset(folder / "my $(touch x) 'study'; *", 24)
    files.run("run", bids, folder / "local", "participant", *cohorts.QUICK, "--workers", "1")
    return bids, cohorts.maps_of(folder / "local")


def logs_in(folder):
    return "".join(log.read_text() for log in folder.glob("*.log"))


def test_the_array_example(slurm, study, tmp_path):
    bids, expected = study
    out = tmp_path / "out `touch y`"
    submit = [EXAMPLES / "submit-array.sh", 2, bids, out, *cohorts.QUICK]
    slurm.run(*submit, env=on_path(tmp_path), cwd=tmp_path)
    wait_for(lambda: not slurm.jobs(), 500, pause=0.5)
    assert cohorts.maps_of(out) == expected, logs_in(tmp_path)
    assert logs_in(tmp_path).count("12 to do") == 2
    assert "Error" not in logs_in(tmp_path)
    assert not {"x", "y"} & set(os.listdir(tmp_path))

    for number in (1, 2, 5):
        (out / f"records/sub-0{number}.json").unlink()
    again = ["sbatch", "--parsable", "--array=2,5", EXAMPLES / "array.sbatch"]
    job = slurm.run(*again, 6, bids, out, env=on_path(tmp_path), cwd=tmp_path).strip()
    wait_for(lambda: not slurm.jobs(), pause=0.2)
    rows = json.loads(files.run("status", out, "--json", "--check", expect=1).stdout)["scans"]
    assert [row["scan"] for row in rows if row["status"] != "done"] == ["sub-01"]
    assert [(rows[n]["job"], rows[n]["node"]) for n in (1, 4)] == [
        (f"{job}_{task}", "localhost") for task in (2, 5)
    ]


def test_one_scan_on_the_queue_example_with_its_scheduler_in_a_job(slurm, scan_files, tmp_path):
    fit = ["fit", scan_files.dwi, "--estimator", "wls", "--chunk-size", "25kB", "--out"]
    files.run(*fit, tmp_path / "local")
    job = [*fit, tmp_path / "out", "--cluster", EXAMPLES / "queue.yaml", "--workers", "2"]
    sbatch = ["sbatch", EXAMPLES / "command.sbatch", *job]
    slurm.run(*sbatch, env=on_path(tmp_path), cwd=tmp_path)
    wait_for(lambda: not slurm.jobs(), pause=0.5)
    assert "Wrote" in logs_in(tmp_path)
    assert (tmp_path / "out/mk.nii.gz").read_bytes() == (tmp_path / "local/mk.nii.gz").read_bytes()


def assert_nothing_is_open(slurm):
    """Workers speak TLS, and with the interface `lo` no port is open on any other."""
    workers = slurm.processes_with("distributed.cli.dask_worker")
    assert workers
    assert all(w.info["cmdline"][3].startswith("tls://") for w in workers)
    addresses = [line.split()[3] for line in slurm.run("ss", "-ltnH").splitlines()]
    assert {address.rpartition(":")[0] for address in addresses} == {"127.0.0.1"}
    (folder,) = slurm.run_folders()
    assert [path.stat().st_mode & 0o777 for path in (folder, folder / "key.pem")] == [0o700, 0o600]
    assert list(folder.glob("*.log"))


def test_a_cohort_survives_scancel_and_the_loss_of_the_cache(slurm, study, tmp_path):
    """Nor can the nodes see its scratch. The job that takes over needs the key and a log."""
    bids, expected = study
    out = tmp_path / "out"
    run = [*files.DKISCALE, "run", bids, out, "participant", *cohorts.QUICK, "--workers", "2"]
    options = ["--cluster", EXAMPLES / "queue.yaml", "--scratch", slurm.private / "scratch"]
    cache = tmp_path / "cache"
    cache.mkdir()
    # The kernels are spared, only because compiling them again is slow.
    environment = {"XDG_CACHE_HOME": str(cache), "DKISCALE_CACHE_DIR": str(cache_folder())}
    with slurm.start(*run, *options, env=environment) as process:
        wait_for(lambda: any(out.glob("records/*.json")) or process.poll() is not None)
        process.send_signal(signal.SIGSTOP)  # So that scans are left, however slow this test is.
        assert_nothing_is_open(slurm)
        shutil.rmtree(cache)
        (job,) = slurm.jobs()
        name = re.search(r"jobs are named (\S+)\.", process.stdout.readline())[1]
        assert json.loads(min(out.glob("records/*.json")).read_text())["job"] == job
        slurm.run("scancel", f"--name={name}")
        wait_for(lambda: not slurm.jobs("RUNNING,COMPLETING"), pause=0.2)
        assert len(list(out.glob("records/*.json"))) < 24
        process.send_signal(signal.SIGCONT)
        log = process.communicate(timeout=400)[0]
    assert process.returncode == 0, log
    assert "Traceback" not in log, log
    assert cohorts.maps_of(out) == expected


# Starts Python as a container would. Later jobs wait for a file, and then cannot see the study.
NODE = """
gate=$1 study=$2 && shift 2
mkdir "$gate-first" 2>/dev/null && exec "$@"
until [ -e "$gate" ]; do sleep 0.1; done
mount -t tmpfs tmpfs "$study" && exec "$@"
"""


def test_a_late_worker_that_cannot_see_the_study_is_dropped(slurm, study, tmp_path):
    bids, expected = study
    out, gate, script = tmp_path / "out", tmp_path / "gate", tmp_path / "node.sh"
    script.write_text(NODE)
    python = ["unshare", "--mount", "sh", script, gate, bids, sys.executable]
    queue = queue_file(tmp_path, python=shlex.join(map(str, python)))
    run = ["run", bids, out, "participant", *cohorts.QUICK, "--cluster", queue, "--workers", 2]
    with slurm.start(*files.DKISCALE, *run) as process:
        record = wait_for(lambda: next(out.glob("records/*.json"), None) or process.poll())
        good = json.loads(record.read_text())["job"]
        (bad,) = set(slurm.jobs()) - {good}
        (child,) = slurm.processes_with("dkiscale.cohort.run.child")
        with suspended(child):  # So that scans are left.
            gate.touch()
            said = next(line for line in process.stdout if "Dropped" in line or "failed" in line)
            wait_for(lambda: slurm.jobs() == [good], pause=0.2)
        log = process.communicate(timeout=400)[0]
    assert f"Dropped a worker on localhost (job {bad}). {bids}" in said
    assert "cannot read it" in said
    assert (process.returncode, "Traceback" in log) == (0, False), log
    assert cohorts.maps_of(out) == expected
    assert not list(out.glob("records/*.running"))
