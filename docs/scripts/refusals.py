"""Print the tables of refusals in docs/methods/checks.md: python -m docs.scripts.refusals"""

import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from dkiscale.base.errors import InputWarning
from dkiscale.checks.table.continuity import ARRANGEMENTS
from dkiscale.dataset.provenance import AXES_CONFIRMED, findings_of
from docs.scripts.sound_scans import SoundScan, sound_scan, sound_scans
from tests.support import faulty_scans as faults
from tests.support.files import REAL_SCANS

TABLE, DIRECTIONS = "signal-contradicts-table", "signal-ignores-directions"
FAULTS: dict[str, tuple[Callable, str | None]] = {
    "Two shells' b-values swapped": (faults.swapped_shells, TABLE),
    "The table sorted by b": (faults.sorted_table, TABLE),
    "The last third of the directions shuffled": (faults.last_third_shuffled, DIRECTIONS),
    "The last third taken along one axis": (faults.stuck_gradient, DIRECTIONS),
    "y negated in the second half": (faults.second_half_negated, DIRECTIONS),
    "Every direction shuffled": (faults.all_shuffled, DIRECTIONS),
    "Phase, in radians": (faults.signed_phase, "phase-image"),
    "Phase, from 0 to 4095": (faults.twelve_bit_phase, "phase-image"),
    "Floats under an int32 header": (faults.floats_as_integers, "floats-as-integers"),
    "Four volumes spoilt, which must pass": (faults.spoilt_volumes, None),
}
PROTOCOLS: dict[str, tuple[str, Callable, str]] = {
    "Fixed tissue at b = 1000 and 2000": ("ex vivo", lambda b: b / 4, "too-little-weighting"),
    "Shells at 1000 and 1100": ("adult", lambda b: 900 + b / 10, "shells-too-close"),
    "Shells at 5000 and 10,000": ("adult", lambda b: 5 * b, "b-too-high"),
}
BRAINS = ("adult", "lesions", "motion", "ex vivo", "one slice", "skull-stripped", "no mask")
COUNT = 63  # Every kind of brain meets every protocol.


def share(outcomes: Iterable[bool]) -> str:
    outcomes = list(outcomes)
    return f"{sum(outcomes)} of {len(outcomes)}"


def planted(scans: Iterable[SoundScan], folder: Path) -> dict[str, list[bool]]:
    rng, outcomes = np.random.default_rng(0), {name: [] for name in FAULTS}
    for scan in scans:
        for name, (plant, code) in FAULTS.items():
            if faulty := plant(scan, rng):
                found = faults.verdicts(faulty, folder)
                outcomes[name].append(code in found if code else not found)
    return outcomes


def print_faults(real: list[SoundScan], folder: Path) -> None:
    adults = (sound_scan(n, BRAINS[n % len(BRAINS)]) for n in range(COUNT))
    infants = (sound_scan(n, "infant") for n in range(9))
    columns = [planted(scans, folder) for scans in (real, adults, infants)]
    print("| Planted | Real scans | Simulated brains | Simulated infants |\n|---|---|---|---|")
    for name in FAULTS:
        print(f"| {name} | {' | '.join(share(column[name]) for column in columns)} |")
    for name, (kind, weighting, code) in PROTOCOLS.items():
        protocols = ("two shells", "two series", "spread baselines", "short")
        scans = (sound_scan(n, kind, protocols[n % 4], weighting=weighting) for n in range(COUNT))
        print(f"| {name} | | {share(code in faults.verdicts(s, folder) for s in scans)} | |")


def print_axes(real: list[SoundScan], folder: Path) -> None:
    """A mend counts if reading the scan with the first options that are named leaves no finding."""
    print("| Scan | Found | Mended by the options named first |\n|---|---|---|")
    cases = {scan.name: [(scan, turn) for turn in ARRANGEMENTS[1:]] for scan in real}
    cases["Simulated, 56 x 64 x 28"] = (
        (sound_scan(n, BRAINS[n % 4], zoom=2), ARRANGEMENTS[1 + n % 23]) for n in range(46)
    )
    for name, pairs in cases.items():
        found, mended = [], []
        for scan, turn in pairs:
            remedy = faults.verdicts(faults.rearranged_axes(scan, turn), folder).get(
                "gradient-axes"
            )
            found.append(bool(remedy))
            mended.append(bool(remedy) and faults.undoes(remedy, turn))
        print(f"| {name} | {share(found)} | {share(mended)} |")


def print_fresh_axes(folder: Path) -> None:
    """On heads that played no part in setting the check's thresholds."""
    outcomes: Counter[tuple[str, str]] = Counter()
    for number in range(120):
        scan = sound_scan(2000 + number, BRAINS[number % 3], zoom=2)
        for table, turn in (("right", 0), ("negated", 1 + number % 3)):
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                read = faults.opened(faults.rearranged_axes(scan, ARRANGEMENTS[turn]), folder)
            warned = "gradient-axes" in [finding.code for finding in findings_of(read.attrs)]
            otherwise = "passed" if read.attrs[AXES_CONFIRMED] else "undecided"
            outcomes[table, "warned" if warned else otherwise] += 1
    print(dict(sorted(outcomes.items())))


def main() -> None:
    real = [faults.real_scan(name) for name in REAL_SCANS]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for label, scans in (("real", real), ("sound simulated", sound_scans())):
            found = {scan.name: [*faults.verdicts(scan, folder)] for scan in scans}
            refused = {name: codes for name, codes in found.items() if codes}
            print(f"Of {len(found)} {label} scans, {len(refused)} are refused.", refused or "")
        print_faults(real, folder)
        print_axes(real, folder)
        print_fresh_axes(folder)


if __name__ == "__main__":
    main()
