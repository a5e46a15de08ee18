"""A cohort under any sequence of commands, changes to its source, refusals and kills.

Scans are fitted in this process, so that a kill can fall on any write, on a disk or in an object
store: from then on nothing more is written. The fault drill also kills real processes.
"""

import contextlib
import gzip
import itertools
import shutil
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.cohort.ledger import records
from dkiscale.cohort.run import cohort, runner
from dkiscale.cohort.run.job import Bench, Outcome
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from dkiscale.io.files.remote import InObjectStore
from dkiscale.io.files.scratch import scratch_folder
from tests.support import cohorts, files, model

ESTIMATORS = ("wls", "ols")
pick = st.integers(0, 11)


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_at(write, out):
    count = itertools.count()

    def guarded(method):
        def call(place, *arguments, **options):
            # The system releases a dead process's lock, which here only unwinding can do.
            counts = str(place).startswith(out) and place.suffix != ".lock"
            if counts and next(count) >= write:
                raise Killed
            return method(place, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for kind in (OnDisk, InObjectStore):
            for name in ("write_bytes", "take", "unlink", "delete"):
                patch.setattr(kind, name, guarded(getattr(kind, name)))
        yield


@contextlib.contextmanager
def in_this_process(jobs, allocation, *_, **__):
    def outcomes():
        for job in jobs:
            with scratch_folder(None) as folder:
                bench = Bench(folder, Memo(folder / "copies"), allocation.chunk_bytes, len, [])
                yield job, Outcome(result=job.task.run(job, bench))

    yield outcomes()


@cache
def expected_md(seed, estimator):
    signal = model.rician(model.signal(*model.fibres(36, seed)), 25, seed).reshape(4, 3, 3, -1)
    scan = dk.create_dataset(signal.astype(np.float32), model.BVALS, model.BVECS)
    return dk.derive_maps(dk.fit(scan, estimator), "md").md.values[1:]


def is_fit_of(md, seed, estimator):
    return np.allclose(md[1:], expected_md(seed, estimator), rtol=1e-5, atol=0)


class Study(RuleBasedStateMachine):
    """A scan's content is its seed. The fields say what must be, whatever dkiscale has recorded."""

    def __init__(self, bids, out):
        super().__init__()
        self.bids, self.out = cohorts.make_dataset(bids, 0), locate(out)
        self.numbers = itertools.count(1)
        self.source, self.archive = {}, {}  # by stem, the seed
        self.held = {}  # by stem, the seed, estimator and maps of its finished result
        self.fates, self.theirs = {}, {}
        self.estimator, self.maps = "wls", {"md"}

    def put(self, stem, seed):
        cohorts.add_scan(self.bids, stem, seed)
        self.source[stem] = seed

    def one(self, number, among=None):
        stems = sorted(among or self.source)
        return stems[number % len(stems)]

    @initialize()
    def start(self):
        self.add(), self.add()
        self.run(None, "wls", "md", False, None, None)

    @precondition(lambda self: len(self.source) < 3)
    @rule()
    def add(self):
        number = next(self.numbers)
        self.put(f"sub-{number:02}", number)

    @rule(number=pick)
    def acquire_again(self, number):
        self.put(self.one(number), next(self.numbers))

    @precondition(lambda self: len(self.source) > 1)
    @rule(number=pick)
    def remove(self, number):
        shutil.rmtree(self.bids / (stem := self.one(number)))
        self.archive[stem] = self.source.pop(stem)

    @precondition(lambda self: self.archive)
    @rule(number=pick)
    def restore(self, number):
        self.put(stem := self.one(number, self.archive), self.archive.pop(stem))

    @rule(number=pick)
    def rename(self, number):
        old, new = self.one(number), f"sub-{next(self.numbers):02}"
        cohorts.rename(self.bids, old, new)
        self.source[new] = self.source.pop(old)

    @rule(number=pick, name=st.sampled_from(["summary.tsv", "{0}/dwi/{0}_model-dki_notes.txt"]))
    def write_a_file_of_their_own(self, number, name):
        key = name.format(self.one(number, self.held))
        self.theirs[key] = f"scan\tprotocol\n{next(self.numbers)}\tmine\n".encode()
        (self.out / key).write_bytes(self.theirs[key])

    @contextlib.contextmanager
    def nothing_changes(self):
        before = self.out.walk()
        yield
        assert self.out.walk() == before

    @rule(estimator=st.sampled_from(ESTIMATORS))
    def ask_for_a_cluster_that_is_not_there(self, estimator):
        options = ["--estimator", estimator, "--overwrite", "--cluster", self.bids / "no.yaml"]
        with self.nothing_changes(), pytest.MonkeyPatch.context() as patch:
            patch.setattr(cohort, "workers_for", runner.workers_for)
            assert "no.yaml" in files.refusal("run", self.bids, self.out, "participant", *options)

    @rule(
        label=st.none() | pick,
        estimator=st.none() | st.sampled_from(ESTIMATORS),
        more=st.sampled_from([None, "mk", "fa"]),
        overwrite=st.booleans(),
        missing=st.sampled_from([None, "keep", "retire"]),
        kill=st.none() | st.integers(0, 45),
    )
    def run(self, label, estimator, more, overwrite, missing, kill):
        chosen = sorted(self.source) if label is None else [self.one(label)]
        options = {"estimator": estimator, "maps": more and f"md,{more}", "missing": missing}
        options |= {"overwrite": overwrite, "participant_label": None if label is None else chosen}
        wanted = estimator or self.estimator
        if wanted != self.estimator and not overwrite and self.held:
            others = {made for _, made, _ in self.held.values()} - {wanted}
            if others:
                with self.nothing_changes(), pytest.raises(dk.InputError, match="other options"):
                    dk.run_cohort(self.bids, self.out, **options)
                return
        if kill is not None:
            with killed_at(kill, str(self.out)):
                dk.run_cohort(self.bids, self.out, **options)
            self.check_after_a_kill(wanted)
        assert set(dk.run_cohort(self.bids, self.out, **options).status) == {"done"}
        self.estimator = wanted
        self.maps = {"md", more or "md"} | (set() if overwrite and more else self.maps)
        self.note_departures(chosen, label is None, missing)
        for stem in chosen:
            self.fates.pop(stem, None)
            _, made, maps = self.held.get(stem, (0, "", set()))
            kept = maps if made == wanted and not overwrite else set()
            self.held[stem] = self.source[stem], wanted, self.maps | kept

    # Commands are what is on trial, so they come up more often than changes to the source.
    @rule(missing=st.sampled_from([None, "keep", "retire"]), kill=st.none() | st.integers(0, 45))
    def run_again(self, missing, kill):
        self.run(None, None, None, False, missing, kill)

    @rule(estimator=st.sampled_from(ESTIMATORS), kill=st.integers(0, 45))
    def kill_an_overwrite(self, estimator, kill):
        self.run(None, estimator, None, True, None, kill)

    def note_departures(self, chosen, whole, missing):
        arrived = {self.source[s] for s in chosen if s not in self.held or s in self.fates}
        for stem in self.held.keys() - set(chosen):
            fate, gone = self.fates.get(stem), stem not in self.source
            if (gone or fate) and self.held[stem][0] in arrived:
                self.fates[stem] = "replaced"
            elif fate == "undecided" or (whole and not fate):
                self.fates[stem] = missing or "undecided"

    @rule()
    def group(self):
        command = ("run", self.bids, self.out, "group")
        if "summary.tsv" in self.theirs or "undecided" in self.fates.values():
            with self.nothing_changes():
                files.refusal(*command)
        else:
            files.run(*command)
            rows = (self.out / "index.tsv").read_bytes().decode().splitlines()[1:]
            assert [row.split("\t")[0] for row in rows] == self.counted()

    def counted(self):
        return sorted(
            stem
            for stem, (seed, estimator, _) in self.held.items()
            if estimator == self.estimator
            and self.fates.get(stem, "keep") == "keep"
            and self.source.get(stem, seed) == seed
        )

    def result(self, stem):
        """Its stored MD and its maps' names, once every file has proved whole."""
        journal = records.journal_of(self.out, stem)
        names = records.read_record(self.out, stem, journal.whole_receipt()).files
        images = [name for name in names if name.endswith(".nii.gz")]
        assert all(gzip.decompress(journal.whole(name).read_bytes()) for name in images)
        store = dk.open_store(str(journal.whole(f"{stem}_model-dki_dwimap.zarr.zip")))
        return store.md.values, {name.split("param-")[1].split("_")[0] for name in images}

    def check_after_a_kill(self, wanted):
        for stem, (seed, estimator, _) in self.held.items():
            md, new = self.result(stem)[0], self.source.get(stem, seed)
            assert is_fit_of(md, seed, estimator) or is_fit_of(md, new, wanted)
        with contextlib.suppress(dk.InputError):
            pooled = dk.open_cohort(str(self.out)).md.values
            seeds = {*self.source.values(), *(seed for seed, *_ in self.held.values())}
            fits = [
                (s, e) for md in pooled for s in seeds for e in ESTIMATORS if is_fit_of(md, s, e)
            ]
            assert len({seed for seed, _ in fits}) == len(pooled)
            assert len({estimator for _, estimator in fits}) == 1

    @invariant()
    def nothing_is_lost(self):
        for stem, (seed, estimator, maps) in self.held.items():
            md, names = self.result(stem)
            assert is_fit_of(md, seed, estimator) and names == {*maps, "flags"}
        for key, content in self.theirs.items():
            assert (self.out / key).read_bytes() == content

    @invariant()
    def exactly_the_right_scans_are_pooled(self):
        if "undecided" in self.fates.values() or not self.counted():
            with pytest.raises(dk.InputError, match=r"--missing retire|no scan is done"):
                dk.open_cohort(str(self.out))
        else:
            assert list(dk.open_cohort(str(self.out)).scan.values) == self.counted()


def try_sequences(home, root, sequences):
    """The sources are made in the folder `home`, and the outputs under `root`."""
    numbers = itertools.count()

    def study():
        number = next(numbers)
        return Study(home / f"bids{number}", f"{root}/out{number}")

    seeded = {"derandomize": True, "deadline": None, "database": None, "phases": [Phase.generate]}
    limits = settings(max_examples=sequences, stateful_step_count=15, **seeded)
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore", category=InputWarning),
    ):
        patch.setattr(cohort, "workers_for", in_this_process)
        run_state_machine_as_test(
            study, settings=settings(limits, suppress_health_check=list(HealthCheck))
        )
