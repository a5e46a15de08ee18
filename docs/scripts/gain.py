"""Print the table of docs/methods/gain.md: python -m docs.scripts.gain [SCANS]

Faults are planted in the real scans and in the sound simulated ones. MK is from `wls`.
"""

import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import dkiscale as dk
from dkiscale.base.types import Array
from docs.scripts.sound_scans import COUNT, SoundScan, sound_scans
from tests.support import files, planting

TOLERANCE = 0.01
WITHOUT_FLUID = ("water", "ex vivo")
Trial = tuple[str, bool, Any]  # the row, whether it went well, and what was seen


class Bench:
    """One scan, and what becomes of it with a fault."""

    def __init__(self, scan: SoundScan, folder: Path, rng: np.random.Generator) -> None:
        self.scan, self.folder, self.rng = scan, folder, rng
        self.high = {"max_b": 3100} if scan.name == "dipy-small101d" else {}
        self.mk = self.outcome(scan.signal)

    def outcome(self, signal: Array, **options: Any) -> Array | set[str]:
        """MK, or the codes of the refusal."""
        try:
            self.last = planting.opened(self.folder, self.scan, signal, **self.high, **options)
            return planting.mk_of(self.last)
        except dk.InputError as error:
            return {finding.code for finding in error.findings}

    def read(self) -> Array:
        """The last signal that was not refused, with NaN in the volumes that were left out."""
        values = np.full(self.scan.signal.shape, np.nan, np.float32)
        left_out = self.last.attrs["options"].get("excluded_volumes", [])
        values[..., np.delete(range(values.shape[3]), left_out)] = self.last.dwi.values
        return values

    def mended(
        self, row: str, signal: Array, where: Any = True, sound: Any = None, **options: Any
    ) -> Trial:
        sound, found = self.mk if sound is None else sound, self.outcome(signal, **options)
        if isinstance(found, set):
            return row, found == {"lone-baseline"}, found
        chosen = where & np.isfinite(found) & np.isfinite(sound)
        change = np.median(found[chosen]) - np.median(sound[chosen])
        return row, bool(abs(change) <= TOLERANCE), round(float(change), 4)

    def refused(self, row: str, signal: Array, code: str) -> Trial:
        found = self.outcome(signal)
        return row, isinstance(found, set) and code in found, isinstance(found, set) and found

    def signed(self, low: float, high: float) -> float:
        return float(self.rng.choice([-1, 1]) * low * (high / low) ** self.rng.random())

    def as_it_is(self) -> Iterator[Trial]:
        refused = isinstance(self.mk, set)
        yield "No fault: not refused", not refused, refused and self.mk
        if not refused and self.scan.kind != "real":
            same = np.array_equal(self.last.dwi.values, self.scan.signal)
            yield "No fault: every sample as it was", same, self.last.attrs["warnings"]
            raw = dk.create_dataset(self.scan.signal, self.scan.bvals, self.scan.bvecs, gain="off")
            sound = self.mk if same else planting.mk_of(raw)
            yield self.mended("No fault: MK within 0.01", self.scan.signal, sound=sound)

    def of_series(self) -> Iterator[Trial]:
        scan, joints = self.scan, planting.joints(self.scan)
        if not joints:
            return
        first, axis = int(self.rng.choice(joints)), int(self.rng.integers(2))
        yield self.mended(
            "Step of 3 to 30%", planting.later(scan, first, 1 + self.signed(0.03, 0.3))
        )
        yield self.mended("Drift of 2 to 8%", planting.drifting(scan, self.signed(0.02, 0.08)))
        first = joints[(len(joints) - 1) // 2]
        field = planting.later(scan, first, 1 + 0.15 * planting.across(scan, axis))
        yield self.refused("Field of ±15%", field, "series-field-differs")
        half = planting.across(scan, axis) * self.rng.choice([-1, 1]) > 0
        yield self.mended("The same with --rescale, in half", field, half, rescale=True)
        if scan.kind not in WITHOUT_FLUID:
            signal = planting.other_echo_time(scan, first)
            yield self.refused("Another echo time", signal, "series-contrast-differs")
        shift = np.eye(3)[axis] * self.signed(2, 4)
        signal = planting.shifted(scan, range(first, len(scan.bvals)), shift)
        yield self.refused("Shift of 2 to 4 voxels", signal, "series-shifted")

    def of_damage(self) -> Iterator[Trial]:
        scan = self.scan
        cut, whole = planting.capped(scan, self.rng.uniform(0.5, 5))
        found = self.outcome(cut)
        dropped = not isinstance(found, set) and np.isnan(self.read()[whole > 4095]).all()
        yield "Cap at 4095: every capped sample dropped", bool(dropped), isinstance(found, set)
        if scan.signal.shape[2] > 4 and scan.tissue[..., -1].sum() > 30:
            volumes = np.flatnonzero(self.rng.random(len(scan.bvals)) < 0.25)
            signal = planting.out_of_view(scan, volumes, slices := self.rng.uniform(0.4, 2))
            self.outcome(signal)
            spoilt = (signal < 0.7 * scan.signal) & scan.tissue[..., None] & (scan.signal > 0)
            share = np.mean(~(self.read()[spoilt] > 0))
            yield "Top slices out of view: 95% dropped", bool(share >= 0.95), (slices, share)

    def of_masks(self) -> Iterator[Trial]:
        if self.scan.kind == "real" and self.scan.mask is None:
            return
        signal = planting.under_coil(self.scan, 4, int(self.rng.integers(3)))
        brain = self.scan.tissue
        if self.scan.kind == "ex vivo":  # Its ventricles give no signal.
            brain = brain & (self.scan.signal[..., 0] > 0.4 * np.median(self.scan.signal[brain, 0]))
        for row, mask in (("no mask", None), ("--mask auto", "auto")):
            refused = isinstance(self.outcome(signal, mask=mask), set)
            kept = 0 if refused else round(float(self.last.mask.values[brain].mean()), 4)
            yield f"Coil gain of 4 to 1, {row}: 99% kept", kept >= 0.99, kept


def trials(scan: SoundScan, seed: int) -> Iterator[Trial]:
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(scan, Path(folder), np.random.default_rng(seed))
        yield from bench.as_it_is()
        if not isinstance(bench.mk, set):
            for group in (bench.of_series, bench.of_damage, bench.of_masks):
                yield from group()


def main(count: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    tally: dict[str, tuple[list[bool], ...]] = defaultdict(lambda: ([], []))
    real = [planting.real_scan(name) for name in files.REAL_SCANS] * 4
    for column, scans in enumerate((real, sound_scans(count))):
        for seed, scan in enumerate(scans):
            for row, well, seen in trials(scan, seed):
                tally[row][column].append(well)
                if not well:
                    print(f"{row}: {scan.name}: {seen}", file=sys.stderr)
    print("| Fault | Real scans | Simulated scans |\n|---|---|---|")
    for row, columns in tally.items():
        cells = (f"{sum(wells)} of {len(wells)}" if wells else "" for wells in columns)
        print(f"| {row} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else COUNT)
