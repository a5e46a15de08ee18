"""`dkiscale status`: what is running, what scripts are told, and what a job should ask for."""

import json
import os
import re
import resource
import socket
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from dkiscale.cohort.ledger import records, running, usage
from dkiscale.io.files.paths import locate
from tests.support import cohorts, files
from tests.support.cluster import wait_for


def document(out, *options, expect=0):
    return json.loads(files.run("status", out, "--json", *options, expect=expect).stdout)


def test_scripts_learn_whether_every_scan_is_done(bids, out):
    cohorts.image_of(bids, "sub-03").write_bytes(b"")
    cohorts.run(bids, out, "--shard", "1/2", expect=1)
    found = document(out, "--check", expect=1)
    assert document(out) == found
    assert [row["status"] for row in found["scans"]] == ["done", "pending", "failed"]
    assert {k for k, count in found["counts"].items() if count == 1} == {
        "done",
        "pending",
        "failed",
    }
    assert (found["ok"], found["suggested"]["scans"]) == (False, 2)
    cohorts.add_scan(bids, "sub-03")
    cohorts.run(bids, out, "--shard", "1/2")
    files.run("status", out, "--check", expect=1)
    cohorts.run(bids, out)
    found = document(out, "--check")
    assert found["ok"]
    for row in found["scans"]:
        assert row["node"] == os.environ.get("SLURMD_NODENAME", socket.gethostname())
        assert 0 <= (datetime.now(UTC) - datetime.fromisoformat(row["started"])).seconds < 600
        assert 50e6 < row["peak_memory"] < 2e9
    asked = "--mem={mem} --time={time}".format(**found["suggested"])
    assert f"For 3 scans on one core, ask for {asked}." in files.run("status", out).stdout

    (out / "exclusions.tsv").write_text("scan\tvolumes\treason\nsub-02\tall\tmoved a lot\n")
    found = document(out, "--check")
    row = found["scans"][1]
    assert (found["counts"]["excluded"], row["status"]) == (1, "excluded")
    assert row["reason"] == "moved a lot"
    assert "moved a lot: sub-02" in files.run("status", out).stdout


def test_a_scan_is_running_only_while_its_process_says_so(bids, out, monkeypatch):
    cohorts.run(bids, out, "--shard", "1/3")
    file = records.running_file(locate(out), "sub-02")
    monkeypatch.setattr(running, "_FIRST_SECONDS", 0)
    monkeypatch.setenv("SLURMD_NODENAME", "node7")
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    with running.marked(file):
        wait_for(file.exists)
        marker, said = json.loads(file.read_bytes()), files.run("status", out).stdout
        assert re.match(r"1 done, 0 failed, 0 skipped, 1 pending.*, 1 running\n", said)
        assert "sub-02: On node7 (job 41) since 20" in said
        row = document(out, "--check", expect=1)["scans"][1]
        assert (row["status"], row["node"], row["job"]) == ("running", "node7", "41")
    assert not file.exists()

    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as dead:
        pass
    for change, status in [
        ({"process": dead.pid}, "pending"),
        ({"process": dead.pid, "machine": "another"}, "running"),
        ({"renewed": time.time() - 600, "machine": "another"}, "pending"),
        ({"renewed": None}, "pending"),
    ]:
        file.write_bytes(json.dumps(marker | change).encode())
        files.run("status", out)
        assert cohorts.statuses(out)["sub-02"] == status
        assert file.exists() == (status == "running")

    elsewhere = json.dumps(marker | {"machine": "another"}).encode()
    file.write_bytes(elsewhere)
    cohorts.run(bids, out)
    assert not file.exists()
    file.write_bytes(elsewhere)  # as if its job was killed just after saving the scan
    files.run("status", out, "--check")


def test_each_scan_has_its_own_peak_memory():
    def peak_after(size):
        usage.forget_peak_memory()
        meter = usage.Meter()
        np.ones(size, np.uint8)
        return meter.read()["peak_memory"]

    large = peak_after(200_000_000)
    assert large <= 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.01
    assert large - peak_after(1) == pytest.approx(200e6, rel=0.1)


def test_the_suggestion_covers_the_largest_scan_and_all_that_are_left():
    old = records.Record("", "", "", {}, {}, [], [], [], 1, seconds=9999)
    assert usage.suggest([old], 5) is None
    small = replace(old, seconds=20, peak_memory=500_000_000)
    large = replace(old, seconds=50, cores=2, peak_memory=2_000_000_000)
    # 1.25 * 2 GB + 0.5 GB is 2,861 MiB, and 5 minutes + 1.5 * 1,000 minutes is 25 h 5 min.
    assert usage.suggest([old, small, large], 1000)[:4] == ("2900M", "25:05:00", "00:08:00", 1000)
    assert usage.suggest([small, large], 1).time == "00:08:00"
