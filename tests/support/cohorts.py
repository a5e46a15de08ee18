"""Small BIDS datasets, and what a run made of them."""

import json
import shutil

import numpy as np
import pandas as pd

import dkiscale as dk
from tests.support import files, model

QUICK = ["--estimator", "wls", "--maps", "md,mk"]


def add_scan(root, stem, seed=0, shape=(4, 3, 3), bvals=model.BVALS, affine=files.LAS):
    """A noisy scan with a mask, named as QSIPrep names them. Returns the image's path."""
    levels = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    folder = root.joinpath(*levels, "dwi")
    clean = model.signal(*model.fibres(np.prod(shape), seed), bvals)
    signal = model.rician(clean, 25, seed).reshape(*shape, -1).astype(np.float32)
    made = files.write_scan(folder, signal, bvals, affine=affine)
    made.mask.rename(folder / f"{stem}_desc-brain_mask.nii.gz")
    for path in (made.bval, made.bvec, made.dwi):
        image = path.rename(folder / f"{stem}_desc-preproc_{path.name}")
    return image


def make_dataset(root, count, **options):
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": "Test", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    for number in range(1, count + 1):
        add_scan(root, f"sub-{number:02}", number, **options)
    return root


def copy_anew(source, target):
    """A copy whose files have new times."""
    return shutil.copytree(source, target, copy_function=shutil.copyfile)


def read_tsv(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False).set_index("scan")


def statuses(out):
    return read_tsv(out / "status.tsv")["status"].to_dict()


def map_path(out, stem, name):
    return out / stem / "dwi" / f"{stem}_model-dki_param-{name}_dwimap.nii.gz"


def maps_of(out, subject="sub-*"):
    """Each NIfTI file's bytes."""
    return {path.name: path.read_bytes() for path in out.glob(f"{subject}/dwi/*.nii.gz")}


def times_of(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("sub-*/dwi/*")}


def run(source, out, *options, expect=0):
    quick = QUICK[: QUICK.index("--maps")] if "--maps" in options else QUICK
    return files.run(
        "run", source, out, "participant", *quick, "--n_cpus=1", *options, expect=expect
    )


def refitted(source, out, *options):
    """The subjects that had any file written."""
    before = times_of(out)
    run(source, out, *options)
    return sorted({name[:6] for name, time in times_of(out).items() if before.get(name) != time})


def image_of(bids, subject):
    return bids / subject / "dwi" / f"{subject}_desc-preproc_dwi.nii.gz"


def plain(source, out, *options, expect=0):
    """With no option but those given."""
    return files.run("run", source, out, "participant", "--n_cpus=1", *options, expect=expect)


def pooled(out):
    return list(dk.open_cohort(out).scan.values)


def rename(bids, old, new):
    for path in (bids / old).rename(bids / new).glob("dwi/*"):
        path.rename(path.with_name(path.name.replace(old, new)))


def exclude(out, *rows):
    (out / "exclusions.tsv").write_text("\n".join(["scan\tvolumes\treason", *rows, ""]))
