"""Print the power table of docs/methods/statistics.md: python -m docs.scripts.power

The studies are the tutorial's, with other people and with smaller changes. It takes a few minutes.
"""

import itertools
from collections import defaultdict

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import dkiscale as dk

STUDIES, SHAPE = 8, (24, 28, 8)
LOSSES = (0.25, 0.1, 0.05)
ESTIMATORS, METHODS = ("bayes", "constrained"), ("wild", "permutation")
# The highest b, the signal-to-noise ratio, and the numbers of controls and patients.
SITES = {"north": (2000, 40, 7, 3), "east": (2500, 30, 4, 4), "west": (2200, 20, 3, 5)}

BRAIN = dk.simulate("brain", SHAPE).compute()
PATCH = ((BRAIN.fa > 0.4) & (BRAIN.i >= 12) & (BRAIN.j >= 14)).values


def fitted(axonal: np.ndarray, site: str, seed: int) -> xr.Dataset:
    """MK from each estimator, under the estimator's name."""
    b, snr = SITES[site][:2]
    scan = dk.simulate(
        "brain",
        SHAPE,
        bval=np.where(BRAIN.bval > 1500, b, BRAIN.bval),
        bvec=np.column_stack([BRAIN.gx, BRAIN.gy, BRAIN.gz]),
        compartments=[(axonal, 0.99e-3, 0), (1 - axonal, 2.26e-3, 0.87e-3)],
        snr=snr,
        seed=seed,
    )[["dwi", "mask"]].persist()
    maps = {name: dk.derive_maps(dk.fit(scan, name), "mk").mk for name in ESTIMATORS}
    return xr.Dataset(maps).compute()


def cohorts(study: int) -> dict[float, xr.Dataset]:
    """The same people and the same noise, for each loss of axonal water."""
    random, scans = np.random.default_rng(study), defaultdict(list)
    people = [
        (site, group)
        for site, (*_, controls, patients) in SITES.items()
        for group in ["control"] * controls + ["patient"] * patients
    ]
    for number, (site, group) in enumerate(people):
        age, seed = random.integers(20, 70), 100 * study + number
        axonal = 0.52 - 0.001 * age + gaussian_filter(random.normal(0, 0.1, SHAPE), 1)
        healthy = fitted(axonal, site, seed) if group == "control" else None
        for loss in LOSSES:
            maps = healthy or fitted(axonal * (1 - loss * PATCH), site, seed)
            facts = {"scan": f"sub-{number:02}", "group": group, "age": age, "site": site}
            scans[loss].append(maps.assign_coords(facts))
    joining = {"coords": ["group", "age", "site"], "compat": "override"}
    return {loss: xr.concat(own, "scan", **joining) for loss, own in scans.items()}


def main() -> None:
    shares, rest = defaultdict(list), BRAIN.mask.values & ~PATCH
    for study in range(STUDIES):
        for (loss, cohort), method in itertools.product(cohorts(study).items(), METHODS):
            options = {"maps": ESTIMATORS, "method": method, "draws": 999, "seed": study}
            result = dk.stats(cohort, "group + age + site", "group", **options)
            for name, found in zip(ESTIMATORS, result.p_fwe.values <= 0.05, strict=True):
                shares[loss, name, method].append([found[PATCH].mean(), found[rest].mean()])
    columns = list(itertools.product(ESTIMATORS, METHODS))
    print(f"| Loss | {' | '.join(f'`{name}`, `{method}`' for name, method in columns)} |")
    print("|---" * (1 + len(columns)) + "|")
    for loss in LOSSES:
        means = (100 * np.mean(shares[loss, *column], axis=0) for column in columns)
        print(f"| {loss:.0%} | {' | '.join(f'{a:.1f} ({b:.2f})' for a, b in means)} |")


if __name__ == "__main__":
    main()
