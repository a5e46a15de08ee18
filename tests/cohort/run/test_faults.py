"""The short form of the fault drill, and scans that kill or hang their workers."""

import signal
import subprocess

import psutil
import pytest

import dkiscale as dk
from tests.support import cohorts, drill, files
from tests.support.cluster import scheduler_with_workers, wait_for

pytestmark = pytest.mark.services


@pytest.fixture
def prepared(tmp_path, warm):
    return drill.Drill(tmp_path)


def test_kills_lose_nothing(prepared):
    assert set(+prepared.kills(moments=4, seed=0)) == set(drill.KILLS)


def test_two_runs_on_one_output(prepared):
    prepared.race("wls", "wls")


def test_a_full_disk(prepared):
    files.need_program("unshare")
    if subprocess.run([*drill.FULL_DISK, "true"], capture_output=True).returncode:
        pytest.skip("needs a private mount")
    prepared.fill_disk()


def test_the_drill_notices_a_partial_scan(prepared):
    out = cohorts.copy_anew(prepared.home / "wls", prepared.home / "copy")
    cohorts.map_path(out, "sub-02", "mk").write_bytes(b"")
    with pytest.raises(AssertionError, match="sub-02 is marked done"):
        prepared.check_done(out)


def test_scans_that_crash_or_hang_stop_no_other(prepared, out):
    for stem in ("sub-02crash", "sub-03hang"):
        cohorts.add_scan(prepared.bids, stem)
    labels = ["--participant-label", "01", "02crash", "03hang", "04", "--timeout", "10"]
    command = [*files.DKISCALE, *map(str, prepared.arguments(out, "wls", 2)), *labels]
    done = subprocess.run(command, env=drill.with_faults(), capture_output=True, text=True)
    assert done.returncode == 1
    table = cohorts.read_tsv(out / "status.tsv")
    assert list(table.status) == ["done", "failed", "failed", "done"]
    assert "SIGSEGV" in table.reason["sub-02crash"]
    assert "Segmentation fault" in (out / table.log["sub-02crash"]).read_text()
    assert "no progress for 10 s" in table.reason["sub-03hang"]
    assert "its process died: sub-02crash" in done.stdout
    assert not list(prepared.scratch.iterdir())


def test_a_scheduler_that_loses_a_worker(prepared, out, tmp_path, monkeypatch):
    drill.arm(tmp_path, "0", "worker", under=[str(out)], operation=20, victims=["parent", "self"])
    for name in ("PYTHONPATH", "DRILL"):
        monkeypatch.setenv(name, drill.with_faults(DRILL=str(tmp_path))[name])
    with scheduler_with_workers(tmp_path) as address:
        table = dk.run_cohort(prepared.bids, out, cluster=address, estimator="wls", maps="md,mk")
    assert list((tmp_path / "fired").iterdir())
    assert set(table.status) == {"done"}
    prepared.check_complete(out, "wls")


def test_a_queue_s_signal_stops_the_run_and_its_workers(prepared, out):
    cohorts.add_scan(prepared.bids, "sub-02hang")
    run = prepared.start(out, "wls")
    wait_for((out / "records" / "sub-02.json").exists)
    wait_for((out / "records" / ".sub-02hang.running").exists)
    assert "\n  sub-02hang: On " in files.run("status", out).stdout
    workers = psutil.Process(run.pid).children()
    run.send_signal(signal.SIGTERM)
    code, output = prepared.finish(run)
    assert code == 1
    assert "run the same command again" in output
    assert workers
    assert not any(worker.is_running() for worker in workers)
    assert not list(prepared.scratch.iterdir())
    assert not list(out.glob("records/*.running"))
    assert prepared.check_done(out) == 2
