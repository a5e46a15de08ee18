"""Who gets which scan, on a real scheduler. test_slurm.py has a bad node on a real queue."""

import re
import socket
import threading
import time
from collections import Counter

import pytest
from distributed import Client, LocalCluster, get_worker

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.clusters import checks
from dkiscale.cohort.run import process, roster
from dkiscale.cohort.run.job import Job, Outcome, Task
from dkiscale.cohort.run.runner import allocate_scans, workers_for
from dkiscale.io.files.paths import locate
from dkiscale.options.cohort import RUNNING
from dkiscale.options.option import Options
from tests.support.cluster import wait_for

FULL = Outcome.failed("disk-full", "The disk is full.")


class Idle(Task):
    label = "Scans"

    def run(self, job, bench):
        raise NotImplementedError


class Workers:
    """Each is named by a number. `fails(worker, scan)` takes the place of the scan's process."""

    def __init__(self, client, folder):
        self.client, self.folder = client, locate(folder)
        self.tried, self.blind = [], set()
        self.fails = lambda worker, scan: False

    def run(self, job, limits):
        self.tried.append((name := get_worker().name, job.scan))
        if self.fails(name, job.scan):
            return FULL
        time.sleep(0.02)
        return Outcome(result=name)

    def close(self, busy_too):
        pass

    def names(self):
        return sorted(worker.name for worker in self.client.cluster.scheduler.workers.values())

    def outcomes(self, count, meanwhile=lambda: None):
        jobs = [Job(Idle(), f"sub-{number}", number) for number in range(count)]
        allocation = allocate_scans(Options(RUNNING, {}))
        with workers_for(jobs, allocation, 60, self.client, read=[self.folder]) as outcomes:
            meanwhile()
            return {job.scan: outcome for job, outcome in outcomes}


@pytest.fixture
def workers(tmp_path, monkeypatch):
    options = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
    options |= {"host": "127.0.0.1", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        made, answers = Workers(client, tmp_path), checks.answers

        def blinded(client, chosen, function, *arguments):
            """Workers in one process cannot have different mounts."""
            found = answers(client, chosen, function, *arguments)
            if function is checks._attempt:
                blind = (w for w in found if local.scheduler.workers[w].name in made.blind)
                found |= dict.fromkeys(blind, "it is not there")
            return found

        monkeypatch.setattr(process, "_of_this_worker", made)
        monkeypatch.setattr(checks, "answers", blinded)
        yield made


def test_a_worker_that_is_bad_from_the_start_gets_no_scan(workers):
    workers.blind = {1}
    with pytest.warns(InputWarning, match="Dropped a worker on .* cannot read it"):
        workers.outcomes(6)
    assert sorted(workers.tried) == [(0, scan) for scan in range(6)]
    assert workers.names() == [0]


def test_a_worker_without_our_code_is_still_named_by_its_node(workers, monkeypatch):
    monkeypatch.setattr(roster, "this_place", lambda: __import__("no_such_dkiscale"))
    workers.blind = {1}
    with pytest.warns(InputWarning, match=rf"a worker on {re.escape(socket.gethostname())}\. "):
        workers.outcomes(1)


def test_if_all_are_bad_the_run_is_refused_and_none_is_closed(workers):
    workers.blind = {0, 1}
    with pytest.raises(dk.InputError, match=r"cannot read it .* It is on "):
        workers.outcomes(2)
    assert (workers.tried, workers.names()) == ([], [0, 1])


@pytest.mark.parametrize(
    ("blind", "reason"), [({1}, "cannot read it"), (set(), "3 scans .* The disk is full")]
)
def test_a_worker_that_goes_bad_is_dropped_and_fails_no_scan(workers, monkeypatch, blind, reason):
    monkeypatch.setattr(roster, "_TRUSTED_SECONDS", 0)

    def fails(worker, scan):
        if worker == 0:  # Or it might finish all before the other has shown its fault.
            wait_for(lambda: sum(name == 1 for name, _ in workers.tried) >= (1 if blind else 3))
        return worker == 1

    workers.fails = fails
    with pytest.warns(InputWarning, match=f"Dropped a worker on .*{reason}"):
        outcomes = workers.outcomes(40, lambda: workers.blind.update(blind))
    assert [outcomes[scan].result for scan in range(40)] == [0] * 40
    assert workers.names() == [0]


def test_bad_scans_are_tried_on_both_workers_and_blamed_on_neither(workers):
    workers.fails = lambda worker, scan: scan < 8
    outcomes = workers.outcomes(12)
    assert sorted(scan for scan, outcome in outcomes.items() if outcome.failure) == [*range(8)]
    assert Counter(scan for _, scan in set(workers.tried)) == {n: 1 + (n < 8) for n in range(12)}
    assert len(workers.tried) == 20
    assert workers.names() == [0, 1]


def test_a_second_opinion_does_not_wait_for_a_worker_that_has_left(workers):
    scheduler, released = workers.client.cluster.scheduler, threading.Event()

    def fails(worker, scan):
        if len(workers.tried) == 2:
            leave = {"address": get_worker().address, "stimulus_id": "test", "expected": True}
            scheduler.loop.add_callback(scheduler.remove_worker, close=False, **leave)
            released.wait(30)
        return True

    workers.fails = fails
    outcomes = workers.outcomes(1)
    released.set()
    assert outcomes == {0: FULL}
    first, second, third = (worker for worker, _ in workers.tried)
    assert first == third != second


def test_nothing_is_saved_where_the_output_is_not_mounted(workers):
    job = Job(Idle(), "sub-0", 0)
    future = workers.client.submit(process.supervise, job, None, [workers.folder / "absent"])
    assert future.result()[1].code == "no-shared-folder"
    assert not workers.tried
