"""A notebook's process is the user's, so dkiscale leaves its settings alone."""

import json
import os
import subprocess
import sys

from dkiscale.base.blas import THREAD_VARIABLES
from tests.support import cohorts, files

# Most libraries are left for dkiscale to import, so whatever their import changes counts too.
PROGRAM = """
import copy, gc, json, os, signal, sys, warnings

import dask.config, numpy, threadpoolctl

gc.set_threshold(12345, 5, 6)
signal.signal(signal.SIGTERM, lambda *_: None)
blas = threadpoolctl.ThreadpoolController()
blas.limit(limits=2)
dask.config.set(num_workers=2)


def flat(tree, path=""):
    if not isinstance(tree, dict):
        return {path: tree}
    return {k: v for key, part in tree.items() for k, v in flat(part, f"{path}.{key}").items()}


def state():
    # A library of Dask's adds its own defaults when it is imported.
    defaults = flat(dask.config.merge(*dask.config.defaults))
    chosen = {k: v for k, v in flat(dask.config.config).items() if (k, v) not in defaults.items()}
    return {
        "gc": [gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()],
        "blas": [library["num_threads"] for library in blas.info()],
        "environment": dict(os.environ),
        "signals": [repr(signal.getsignal(number)) for number in signal.valid_signals()],
        "showwarning": repr(warnings.showwarning),
        "dask": copy.deepcopy(chosen),
    }


before, changes = state(), {}


def look(step):
    for name, now in state().items():
        if now != (was := before[name]):
            if isinstance(now, dict):
                now = {k: now.get(k) for k in {*now, *was} if now.get(k, ...) != was.get(k, ...)}
            changes.setdefault(name, f"{step}: {now}")


import dkiscale as dk

look("import")
scan = dk.open_dwi(sys.argv[1], mask=sys.argv[2])
look("open")
scan = dk.denoise(scan, "gaussian")
look("denoise")
maps = dk.derive_maps(dk.fit(scan, "wls"), "md")
look("fit")
maps.compute()
maps.compute(scheduler="synchronous")  # Some BLAS libraries keep a limit for each thread.
look("compute")
dk.write_store(maps, "maps.zarr")
dk.write_nifti(maps, "maps")
look("write")
rows = dk.run_cohort("bids", "out", estimator="wls", maps="md", workers=1)
look("run_cohort")
assert list(rows.status) == ["done"], rows
print(json.dumps(changes))
"""


def test_importing_and_calling_changes_nothing_in_the_process(tmp_path):
    image = cohorts.add_scan(cohorts.make_dataset(tmp_path / "bids", 0), "sub-01")
    mask = next(image.parent.glob("*mask.nii.gz"))
    environment = {k: v for k, v in os.environ.items() if k not in THREAD_VARIABLES}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, image, mask],
        cwd=tmp_path,
        env={**environment, "PYTHONPATH": str(files.ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {}
