"""Every command and function that saves one scan's result, each in an old and a new version."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dkiscale as dk
from dkiscale.io.files.scratch import SCRATCH_PREFIX
from tests.support import files, model

SHAPE = (4, 3, 3)
QUICK = ["--estimator", "wls", "--maps", "md"]


def make_inputs(home):
    """The folders `old` and `new`, each with a scan, its labels and its fit."""
    for version, snr in (("old", 40), ("new", 60)):
        scan = files.write_scan(home / version, model.noisy_scan(SHAPE, snr))
        files.save(home / version / "labels.nii", np.ones(SHAPE, np.uint8))
        files.run("fit", scan.dwi, "--mask", scan.mask, *QUICK, "--out", home / version / "fit")
    return home


class Writer(NamedTuple):
    write: Callable[[Path, Path, bool], None]  # from a version's folder, to a folder
    file: str  # one of its outputs
    store: str = ""


def _command(line):
    def write(inputs, out, overwrite):
        values = {"i": inputs, "o": out, "n": len(inputs.name) + (inputs.name == "new")}
        words = [word.format(**values) for word in line.split()]
        words += ["--overwrite"] * overwrite
        files.cli.main(words, standalone_mode=False)

    return write


def _function(name, target, *arguments):
    def write(inputs, out, overwrite):
        getattr(dk, name)(
            dk.open_store(inputs / "fit"), out / target, *arguments, overwrite=overwrite
        )

    return write


_SCAN = "{i}/dwi.nii.gz --mask {i}/mask.nii.gz"
_TRACKING = "--count {n} --min-length 0 --min-fa 0.01 --seed-fa 0.01 --sample fa --method tensor"
WRITERS = {
    "fit": Writer(_command(f"fit {_SCAN} {' '.join(QUICK)} --out {{o}}"), "md.nii.gz", "scan.zarr"),
    "maps": Writer(_command("maps {i}/fit --maps fa --out {o}"), "fa.nii.gz", "scan.zarr"),
    "convert": Writer(_command(f"convert {_SCAN} --out {{o}}/d.zarr"), "d.zarr", "d.zarr"),
    "denoise": Writer(_command(f"denoise {_SCAN} --method gaussian --out {{o}}/d.nii"), "d.nii"),
    "export": Writer(_command("export {i}/fit --to mrtrix --out {o}"), "dkt.nii.gz"),
    "peaks": Writer(_command("peaks {i}/fit --out {o}/p.nii.gz"), "p.nii.gz"),
    "track": Writer(_command(f"track {{i}}/fit {_TRACKING} --out {{o}}/t.tck"), "t_fa.tsf"),
    "roi": Writer(_command("roi {i}/fit --labels {i}/labels.nii --out {o}/r.tsv"), "r.tsv"),
    "resample": Writer(
        _command("resample {i}/fit --template {i}/labels.nii --out {o}"), "md.nii.gz", "scan.zarr"
    ),
    "report": Writer(_command("report {i}/fit --out {o}/r.html"), "r.html"),
    "simulate": Writer(
        _command("simulate --phantom voxels --shape 2,2,2 --maps md --snr 9 --seed {n} --out {o}"),
        "dwi.nii.gz",
        "truth/scan.zarr",
    ),
    "write_store": Writer(_function("write_store", "s.zarr"), "s.zarr", "s.zarr"),
    "write_nifti": Writer(_function("write_nifti", ""), "md.nii.gz"),
    "write_tensors": Writer(_function("write_tensors", "", "fsl"), "dt.nii.gz"),
}


def contents(folder):
    """The files below, but for those in scratch folders."""
    found = ((str(path.relative_to(folder)), path) for path in folder.rglob("*"))
    return {key: p.read_bytes() for key, p in found if SCRATCH_PREFIX not in key and p.is_file()}


def restore(folder, content):
    for key, data in content.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(data)
    return folder
