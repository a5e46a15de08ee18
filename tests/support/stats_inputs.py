"""Small studies for `stats`: covariates, a table of regions, and a cohort's Dataset."""

import numpy as np
import pandas as pd
import xarray as xr

from dkiscale.dataset.grid import SPACE, Grid
from tests.support import files

MODEL = "group + age + site"
SHAPE = (9, 8, 6)
RAISED, LOWERED = np.s_[1:4, 1:4, 1:4], np.s_[6:8, 5:7, 2:4]


def covariates(people=24, visits=1):
    """With several `visits`, participants have from one to that many."""
    random = np.random.default_rng(0)
    counts = 1 + np.arange(people) // 2 % visits
    who = np.repeat(np.arange(people), counts)
    session = np.concatenate([np.arange(count) + 1 for count in counts])
    return pd.DataFrame(
        {
            "scan": [f"sub-{n:02}_ses-{s}" for n, s in zip(who, session, strict=True)],
            "participant_id": [f"sub-{n:02}" for n in who],
            "session": session.astype(str),
            "protocol": "0:5 1000:30 2000:30",
            "verdict": "sound",
            "group": np.where(who % 5 < 2, "patient", "control"),
            "age": random.integers(20, 70, people)[who] + session,
            "site": np.array(["east", "north", "west"])[who % 3],
        }
    )


def region_table(scans, labels=3):
    """Patients have 0.3 more in label 1."""
    random = np.random.default_rng(1)
    rows = scans.merge(pd.DataFrame({"label": np.arange(labels) + 1}), how="cross")
    raised = (rows["group"] == "patient") & (rows["label"] == 1)
    mean = 1 + 0.3 * raised + 0.002 * rows["age"] + random.normal(0, 0.05, len(rows))
    return rows.assign(
        name="region " + rows["label"].astype(str), map="mk", mean=mean, median=-mean
    )


def cohort_dataset(scans, shape=SHAPE):
    """Patients have 0.5 more in `RAISED`, and 0.4 less in `LOWERED`."""
    mk = np.random.default_rng(2).normal(1, 0.05, (len(scans), *shape)).astype(np.float32)
    change = np.zeros(shape)
    change[RAISED], change[LOWERED] = 0.5, -0.4
    mk[scans["group"] == "patient"] += change
    mask = np.ones(mk.shape, bool)
    mask[:, 0] = False
    coordinates = {name: ("scan", column.to_numpy()) for name, column in scans.items()}
    return xr.Dataset(
        {"mk": (("scan", *SPACE), mk), "mask": (("scan", *SPACE), mask)},
        Grid(shape, files.LAS).coordinates() | coordinates,
    )
