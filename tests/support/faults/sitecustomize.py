"""Faults for dkiscale's own processes, which get this folder on their PYTHONPATH.

$DRILL/armed holds one JSON file for each fault. A process takes one that is meant for its kind
and, at the given file operation, moves it to $DRILL/fired and strikes. Each process leaves its id
in $DRILL/clients or $DRILL/workers. Separately, a scan whose name says "crash" or "hang" does that
whenever it is read.
"""

import ctypes
import json
import os
import signal
import sys
from pathlib import Path

KIND = "worker" if "dkiscale.cohort.run.child" in sys.orig_argv[-1] else "client"
OPERATIONS = ("open", "os.rename", "os.remove", "os.mkdir")


def poisoned_scans(event, arguments):
    if event == "open" and str(arguments[0]).endswith("dwi.nii.gz"):
        name = os.path.basename(arguments[0])
        if "crash" in name:
            ctypes.string_at(0)
        if "hang" in name:
            ctypes.PyDLL(None).sleep(3600)  # It holds the GIL, as a stuck extension would.


def take_fault(drill):
    for file in sorted((drill / "armed").glob(f"*.{KIND}")):
        try:
            return file.rename(drill / "taken" / file.name)
        except FileNotFoundError:
            continue
    return None


def strike(drill, file, victims):
    pids = {"parent": os.getppid(), "self": os.getpid()}
    # An orphan's parent is whichever process adopted it, which is not the drill's to kill.
    if "parent" in victims and not (drill / "clients" / str(pids["parent"])).exists():
        return
    file.rename(drill / "fired" / file.name)
    for victim in victims:
        os.kill(pids[victim], signal.SIGKILL)


def watch(drill, file):
    fault = json.loads(file.read_text())
    left = fault["operation"]

    def hook(event, arguments):
        nonlocal left
        if event in OPERATIONS and str(arguments[0]).startswith(tuple(fault["under"])):
            left -= 1
            if left == 0:
                strike(drill, file, fault["victims"])

    sys.addaudithook(hook)


if KIND == "worker":
    sys.addaudithook(poisoned_scans)
if "DRILL" in os.environ:
    home = Path(os.environ["DRILL"])
    (home / f"{KIND}s").mkdir(exist_ok=True)
    (home / f"{KIND}s" / str(os.getpid())).touch()
    if taken := take_fault(home):
        watch(home, taken)
