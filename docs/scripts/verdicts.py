"""Print the usual ranges, and how well verdicts find faults: python -m docs.scripts.verdicts"""

import shutil
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dkiscale as dk
from dkiscale.dataset.provenance import AXES_CONFIRMED
from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.report.quality import quality_measures
from dkiscale.report.verdict import LEVELS, SPOILT, judge_store
from docs.scripts.sound_scans import SoundScan, sound_scan, sound_scans
from tests.support.faulty_scans import opened, real_scan
from tests.support.files import REAL_SCANS

ADULTS = ("adult", "lesions", "motion")
FOUND = "found"
HEADS, SOUND, ROUNDS = 18, 90, 3

# A scan with a fault, the code of the reason that names it, and the volumes to leave out.
Planted = tuple[SoundScan, str, tuple[int, ...]]


def _tissue(scan: SoundScan) -> np.ndarray:
    if scan.tissue is not None:
        return scan.tissue
    weighted = scan.signal[..., scan.bvals > 100].mean(axis=3)
    return weighted > 0.3 * np.percentile(weighted, 99)


def spoilt_volume(scan: SoundScan, rng: np.random.Generator) -> Planted:
    signal, volume = scan.signal.copy(), int(rng.choice(np.flatnonzero(scan.bvals > 100)))
    signal[..., volume] *= rng.uniform(0.3, 0.6)
    return scan._replace(signal=signal), SPOILT, (volume,)


def slice_dropout(scan: SoundScan, rng: np.random.Generator) -> Planted:
    """One slice in each of three volumes, among the slices with a quarter of the most tissue."""
    signal, sizes = scan.signal.copy(), _tissue(scan).sum(axis=(0, 1))
    volumes = sorted(rng.choice(np.flatnonzero(scan.bvals > 100), 3, replace=False).tolist())
    for volume in volumes:
        k = rng.choice(np.flatnonzero(sizes > sizes.max() / 4))
        signal[:, :, k, volume] *= rng.uniform(0.2, 0.5)
    return scan._replace(signal=signal), SPOILT, tuple(volumes)


def low_snr(scan: SoundScan, rng: np.random.Generator) -> Planted:
    level = np.median(scan.signal[_tissue(scan)][:, scan.bvals < 100]) / rng.uniform(5, 12)
    real, imaginary = np.float32(level) * rng.standard_normal((2, *scan.signal.shape), np.float32)
    return scan._replace(signal=np.hypot(scan.signal + real, imaginary)), "snr", ()


def flipped_axis(scan: SoundScan, rng: np.random.Generator) -> Planted:
    """An axis of the table's file, which follows the image's."""
    axes = scan.affine[:3, :3] / np.linalg.norm(scan.affine[:3, :3], axis=0)
    flip = axes @ np.diag(rng.permutation([-1, 1, 1])) @ axes.T
    return scan._replace(bvecs=scan.bvecs @ flip), "gradient-axes", ()


def partial_mask(scan: SoundScan, rng: np.random.Generator) -> Planted:
    """A plane at any angle cuts 15% to 40% of the tissue away."""
    tissue = _tissue(scan)
    depth = np.tensordot(rng.normal(size=3), np.indices(tissue.shape), 1)
    mask = tissue & (depth > np.quantile(depth[tissue], rng.uniform(0.15, 0.4)))
    return scan._replace(mask=mask), "missed_percent", ()


FAULTS: dict[str, Callable[[SoundScan, np.random.Generator], Planted]] = {
    "A volume at 30% to 60% of its signal": spoilt_volume,
    "A slice at 20% to 50%, in each of three volumes": slice_dropout,
    "Noise for an SNR of 5 to 12": low_snr,
    "One gradient axis negated": flipped_axis,
    "A mask that misses 15% to 40% of the brain": partial_mask,
}


def fitted(scan: SoundScan, folder: Path, estimator: str = "bayes") -> StoredScan:
    shutil.rmtree(folder, ignore_errors=True)
    with warnings.catch_warnings(action="ignore", category=dk.InputWarning):
        maps = dk.derive_maps(dk.fit(opened(scan, folder), estimator))
        dk.write_store(maps, folder / "scan.zarr")
    return open_stored(folder / "scan.zarr")


def outcome(planted: Planted, folder: Path) -> str:
    """A fault is found only with its own reason, and exactly the spoilt volumes suggested."""
    scan, code, volumes = planted
    try:
        stored = fitted(scan, folder)
    except dk.InputError:
        return "refused"
    verdict = judge_store(stored)
    named = code in [reason.code for reason in verdict.reasons]
    if named and {*verdict.exclude, *stored.left_out} == {*volumes}:
        return FOUND
    undecided = code == "gradient-axes" and not stored.attrs[AXES_CONFIRMED]
    return "called undecided" if undecided else "missed"


def print_faults(groups: dict[str, list[SoundScan]], folder: Path) -> None:
    rng, every = np.random.default_rng(22), []
    print(f"| Planted | {' | '.join(groups)} |\n|---|{'---|' * len(groups)}")
    for name, plant in FAULTS.items():
        found = [[outcome(plant(s, rng), folder) for s in scans] for scans in groups.values()]
        cells = [f"{outcomes.count(FOUND)} of {len(outcomes)}" for outcomes in found]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        every += [word for outcomes in found for word in outcomes]
    share = every.count(FOUND) / len(every)
    print(f"\n{dict(Counter(every))}: {share:.1%} were found; the target is 95%.\n")


def print_sound(groups: dict[str, list[SoundScan]], folder: Path) -> None:
    print(f"| Nothing planted | {' | '.join(LEVELS)} | Volumes suggested | Reasons |")
    for name, scans in groups.items():
        verdicts = [judge_store(fitted(scan, folder)) for scan in scans]
        levels = Counter(verdict.level for verdict in verdicts)
        reasons = Counter(reason.code for verdict in verdicts for reason in verdict.reasons)
        suggested = sum(bool(verdict.exclude) for verdict in verdicts)
        cells = [name, *(levels[level] for level in LEVELS), suggested, dict(reasons)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()


def print_ranges(scans: list[SoundScan], folder: Path) -> None:
    """Rounded outwards, these are those of dkiscale/report/scan/ranges.py."""
    values = defaultdict(list)
    for scan in scans:
        averaged = quality_measures(fitted(scan, folder, "mean-signal"))
        for name, value in (averaged | quality_measures(fitted(scan, folder))).items():
            values[name].append(value)
    for name, found in values.items():
        print(f"{name}: {min(found):.3g} to {max(found):.3g}")


def main() -> None:
    real = [real_scan(name) for name in REAL_SCANS]
    snrs = np.geomspace(20, 50, HEADS)
    heads = [sound_scan(n, ADULTS[n // 6], snr=snr, zoom=2) for n, snr in enumerate(snrs)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "scan")
        print_faults({"Real scans": real * ROUNDS, "Simulated heads": heads}, folder)
        others = list(sound_scans(SOUND))
        print_sound({"Real scans": real, "Simulated heads": heads, "Other": others}, folder)
        print_ranges([*real, *heads], folder)


if __name__ == "__main__":
    main()
