"""Cohorts for the tests of the pages."""

import numpy as np
import pandas as pd

import dkiscale as dk
from dkiscale.dataset.variables import scheme_of
from tests.support import cohorts, files

DROPOUT, NOISY, MIS_SCALED = "sub-07", "sub-18", "sub-23"
SHAPE = (16, 20, 8)
MARKUP = "</script><script>console.log(1)</script><img src=x>"


def summaries(count, sites=("north", "south")):
    rng = np.random.default_rng(0)
    names = [f"sub-{number + 1}" for number in range(count)]
    return pd.DataFrame(
        {
            "scan": names,
            "status": "done",
            "reason": "",
            "report": [f"{name}.html" for name in names],
            "protocol": "b=1000, 2000",
            "site": np.resize(sites, count),
            "group": rng.choice(["patient", "control"], count),
            "snr": rng.uniform(28, 32, count),
            "median_mk": rng.uniform(0.85, 0.95, count),
        }
    )


def simulate_cohort(root, count=30):
    """Sound scans differ in noise and tissue, and one site is noisier than the other."""
    cohorts.make_dataset(root, 0)
    rng = np.random.default_rng(0)
    names = [f"sub-{number:02}" for number in range(1, count + 1)]
    sites = np.resize(["north", "south"], count)
    for seed, (name, site) in enumerate(zip(names, sites, strict=True)):
        snr = {"north": 40, "south": 28}[site] * rng.normal(1, 0.05)
        scan = dk.simulate("brain", SHAPE, snr=12 if name == NOISY else snr, seed=seed, maps="md")
        scheme, signal = scheme_of(scan), scan["dwi"].values
        if name == DROPOUT:
            signal[:, :, 4, 25] *= 0.4
        if name == MIS_SCALED:
            signal[..., scheme.bvals == 2000] *= 1.25
        bvals = scheme.bvals * rng.normal(1, 0.015)  # as if every diffusivity were a little off
        folder = root / name / "dwi"
        made = files.write_scan(folder, signal, bvals.round(), scheme.directions, np.eye(4))
        files.save(made.mask, scan["mask"].values.astype(np.uint8), np.eye(4))
        made.mask.rename(folder / f"{name}_desc-brain_mask.nii.gz")
        for path in (made.dwi, made.bval, made.bvec):
            path.rename(folder / f"{name}_desc-preproc_{path.name}")
    participants = pd.DataFrame({"participant_id": names, "site": sites})
    participants.to_csv(root / "participants.tsv", sep="\t", index=False)
