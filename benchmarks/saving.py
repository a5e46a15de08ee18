"""Memory of saving a variable derived from a cohort: `python -m benchmarks.saving`."""

import shutil
import sys
from pathlib import Path

from benchmarks.common import Run, print_heading, print_row, run

# isort: split
from benchmarks.cohort import HOME, finished_cohort
from dkiscale.ops.simulate import simulate
from dkiscale.pipeline.jobs.simulate import write_scan

FEW, MANY = 400, 4000
SHAPE = (40, 48, 24)
DERIVED = {
    "a product of two maps": "cohort.mk * cohort.md",
    "a map less its mean over scans": "cohort.mk - cohort.mk.mean('scan')",
}


def save(cohort: Path, formula: str) -> Run:
    program = (
        f"import dkiscale as dk; cohort = dk.open_cohort({str(cohort)!r}); "
        f"dk.write_store(({formula}).rename('derived'), {str(HOME / 'derived.zarr')!r})"
    )
    figures = run([sys.executable, "-c", program], cores=2)
    shutil.rmtree(HOME / "derived.zarr")
    return figures


def measure(count: int) -> dict[str, Run]:
    shutil.rmtree(HOME, ignore_errors=True)
    write_scan(simulate("brain", SHAPE, snr=30), HOME / "scan")
    cohort = finished_cohort(HOME / "scan", count)[1]
    return {label: save(cohort, formula) for label, formula in DERIVED.items()}


def main() -> None:
    print_heading()
    few, many = measure(FEW), measure(MANY)
    for label in DERIVED:
        small, large = few[label].megabytes, many[label].megabytes
        figures = f"{large:.0f} MB; {small:.0f} MB"
        title = f"Saving {label}: {MANY:,} scans against {FEW}"
        print_row(title, figures, large / small, at_most=1.25)
    shutil.rmtree(HOME)


if __name__ == "__main__":
    main()
