"""The fault drill: kill workers and the client, fill the disk, race two runs, and give commands.

    python -m tests.support.drill [--moments 50] [--seed 0] [--sequences 50]

After every run, whatever is marked done must equal an undisturbed run's results; after a rerun,
everything must. A moment is a process's nth file operation, so that many fall while a scan's
files are being published, which takes only milliseconds.
"""

import argparse
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import psutil

from dkiscale.cohort.ledger.remembered import read_remembered
from dkiscale.io.files.paths import locate
from dkiscale.io.store.reader import find_store
from tests.support import cohorts, files
from tests.support.cluster import wait_for
from tests.support.sequences import try_sequences

FAULTS = Path(__file__).with_name("faults")
SCANS = 4
# Changing between them makes every scan stale, so that replacing results is drilled too.
ESTIMATORS = ("wls", "ols")
KILLS = {
    "a worker": ("worker", ["self"]),
    "the client, mid-scan": ("worker", ["parent"]),
    "the client and a worker": ("worker", ["parent", "self"]),
    "the client, as it writes": ("client", ["self"]),
}
FULL_DISK = ["unshare", "--map-root-user", "--mount"]


def with_faults(**variables):
    path = os.pathsep.join([str(FAULTS), str(files.ROOT), os.environ.get("PYTHONPATH", "")])
    return {**os.environ, "PYTHONPATH": path.rstrip(os.pathsep), **variables}


def arm(folder, name, kind, **fault):
    for state in ("armed", "taken", "fired"):
        (folder / state).mkdir(exist_ok=True)
    (folder / "armed" / f"{name}.{kind}").write_text(json.dumps(fault))


def results_of(out, stem):
    """A scan's NIfTI files and its store's chunks, byte for byte."""
    store = find_store(out / stem / "dwi" / f"{stem}_model-dki_dwimap.zarr.zip")
    chunks = {key: (store / key).read_bytes() for key in store.walk() if key != "zarr.json"}
    return cohorts.maps_of(out, stem), chunks


class Drill:
    def __init__(self, home):
        self.home, self.bids, self.scratch = home, home / "bids", home / "scratch"
        if not self.bids.exists():
            cohorts.make_dataset(self.bids, SCANS)
            for estimator in ESTIMATORS:
                files.run(*self.arguments(home / estimator, estimator))

    def arguments(self, out, estimator, workers=1):
        options = ["--estimator", estimator, "--maps", "md,mk", "--scratch", self.scratch]
        if read_remembered(locate(out)).options.get("estimator", estimator) != estimator:
            options.append("--overwrite")
        return ["run", self.bids, out, "participant", *options, "--workers", workers]

    def start(self, *arguments):
        command = [*files.DKISCALE, *map(str, self.arguments(*arguments))]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(command, env=with_faults(DRILL=str(self.home)), **pipes)

    def _is_running(self):
        for file in (self.home / "workers").glob("*"):
            with contextlib.suppress(psutil.NoSuchProcess):
                if psutil.Process(int(file.name)).status() != psutil.STATUS_ZOMBIE:
                    return True
            file.unlink()
        return False

    def finish(self, process):
        """Returns the exit code and the output, once no orphaned worker is left either."""
        output = process.communicate()[0]
        wait_for(lambda: not self._is_running())
        return process.returncode, output

    def check_done(self, out, every_record=True):
        """Returns how many scans are done. Two runs at once may leave a record that is void."""
        stems = [path.stem for path in out.glob("records/sub-??.json")]
        done = []
        if stems:
            files.run("status", out)
            done = [stem for stem, status in cohorts.statuses(out).items() if status == "done"]
        for stem in stems if every_record else done:
            options = json.loads((out / "records" / f"{stem}.json").read_text())["options"]
            expected = results_of(self.home / options["estimator"], stem)
            assert results_of(out, stem) == expected, f"{stem} is marked done, but is not whole"
        return len(done)

    def check_complete(self, out, estimator):
        assert self.check_done(out) == SCANS
        assert cohorts.maps_of(out) == cohorts.maps_of(self.home / estimator)
        assert cohorts.times_of(out).keys() == cohorts.times_of(self.home / estimator).keys()

    def rerun(self, out, estimator):
        files.run(*self.arguments(out, estimator))
        self.check_complete(out, estimator)

    def kills(self, moments, seed):
        """Returns how often each kind of kill struck."""
        chance, out = random.Random(seed), self.home / "killed"
        kinds = [*KILLS, "a worker", "a worker"]
        struck, turn, misses = Counter(), 0, 0
        while (number := struck.total()) < moments:
            what = kinds[number % len(kinds)]
            kind, victims = KILLS[what]
            # A scan takes about 50 operations in the output and 300 in scratch.
            under, most = chance.choice([([out], 70), ([out], 70), ([out, self.scratch], 500)])
            if kind == "client":
                under, most = [out], 12
            fault = {"under": list(map(str, under)), "operation": chance.randint(1, most)}
            arm(self.home, f"{number}-{misses}", kind, victims=victims, **fault)
            estimator = ESTIMATORS[turn % 2]
            code, output = self.finish(self.start(out, estimator, chance.choice([1, 1, 2])))
            fired = (self.home / "fired" / f"{number}-{misses}.{kind}").exists()
            assert code == (-9 if fired and what != "a worker" else 0), output
            for unused in (self.home / "armed").iterdir():
                unused.unlink()
            struck[what] += fired
            misses += not fired
            if code == 0:
                self.check_complete(out, estimator)
            turn += self.check_done(out) >= SCANS - 1  # Keep enough work for the next fault.
        self.rerun(out, ESTIMATORS[turn % 2])
        return struck

    def race(self, first, second):
        out = self.home / f"raced-{first}-{second}"
        runs = [self.start(out, estimator) for estimator in (first, second)]
        outputs = [run.communicate()[0] for run in runs]
        if first == second:
            assert [run.returncode for run in runs] == [0, 0], outputs
        self.check_done(out, every_record=False)
        self.rerun(out, first)

    def fill_disk(self):
        """On a real, small file system that only this drill's processes can see."""
        disk = self.home / "disk"
        disk.mkdir()
        script = 'mount -t tmpfs -o size=2m tmpfs "$1/disk" && exec "$2" -m "$3" --inside "$1"'
        words = ["sh", "-c", script, "sh", self.home, sys.executable, "tests.support.drill"]
        subprocess.run([*FULL_DISK, *words], check=True, cwd=files.ROOT)

    def on_small_disk(self):
        out, ballast = self.home / "disk" / "out", self.home / "disk" / "ballast"
        scan = sum(path.stat().st_blocks for path in self.home.glob("wls/sub-01/dwi/*")) * 512
        ballast.write_bytes(bytes(2**21 - 2 * scan))
        output = files.run(*self.arguments(out, "wls"), expect=1).output
        assert "the disk is full" in output, output
        assert 0 < self.check_done_in_place(out) < SCANS
        ballast.unlink()
        self.rerun(out, "wls")

    def check_done_in_place(self, out):
        """With the disk full, status.tsv may not be there to read."""
        stems = [path.stem for path in out.glob("records/sub-??.json")]
        for stem in stems:
            assert results_of(out, stem) == results_of(self.home / "wls", stem)
        assert files.run("status", out).stdout.startswith(f"{len(stems)} done")
        return len(stems)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moments", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sequences", type=int, default=50)
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        Drill(options.inside).on_small_disk()
        return
    with tempfile.TemporaryDirectory() as home:
        drill = Drill(Path(home))
        drill.fill_disk()
        print("Filled the disk: nothing partial was marked done, and a rerun finished.", flush=True)
        for second in ESTIMATORS:
            drill.race("wls", second)
        print("Raced two runs, with the same options and with others: all equal.", flush=True)
        for what, count in drill.kills(options.moments, options.seed).items():
            print(f"Killed {what} {count} times: all equal.")
        try_sequences(Path(home), home, options.sequences)
        print("Reran, renamed, removed and refused: nothing was lost, and each scan counted once.")


if __name__ == "__main__":
    main()
