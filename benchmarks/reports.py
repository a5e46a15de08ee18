"""What reports cost beside the fit that they describe. Run it on a quiet machine."""

from benchmarks import common  # isort: skip

import time
from pathlib import Path

import numpy as np
import pandas as pd

from dkiscale.io.store.stored import StoredScan, open_stored
from dkiscale.report.assessment import thumbnail
from dkiscale.report.cohort_page import cohort_page
from dkiscale.report.quality import quality_measures
from dkiscale.report.verdict import judge_store
from tests.support.browser import chromium

COHORT = 10_000


def summaries(measures: dict[str, float], picture: str) -> pd.DataFrame:
    """One scan's measures, scattered to stand for a cohort's."""
    rng = np.random.default_rng(0)
    scans = [f"sub-{number:05}" for number in range(COHORT)]
    return pd.DataFrame(
        {
            "scan": scans,
            "status": "done",
            "thumbnail": picture,
            "site": rng.choice([f"site {number}" for number in range(20)], COHORT),
            "report": [f"{scan}/dwi/{scan}_model-dki_report.html" for scan in scans],
            **{name: value * rng.lognormal(0, 0.1, COHORT) for name, value in measures.items()},
        }
    )


def seconds_to_open(page: Path) -> float:
    with chromium() as browser:
        tab, started = browser.new_page(), time.perf_counter()
        tab.goto(page.resolve().as_uri())
        tab.wait_for_selector("#scans a")
        return time.perf_counter() - started


def main() -> None:
    scan, out = common.standard_scan(), common.WORK / "reports"
    page = common.WORK / "report.html"
    fit = common.fit_command(scan, out)
    report = [*common.DKISCALE, "report", out, "--out", page, "--overwrite"]
    common.run(fit)
    common.print_heading()
    plain, both, alone = common.race(fit, [*fit, "--report"], report)
    for measure, seconds in (
        ("`dkiscale report`", alone.seconds),
        ("What `--report` adds", both.seconds - plain.seconds),
    ):
        figures = f"{seconds:.2f} s against {plain.seconds:.2f} s"
        ratio = seconds / plain.seconds
        common.print_row(f"{measure}, over the default command", figures, ratio, at_most=0.5)
    common.print_row("A scan's page, MB", "", page.stat().st_size / 1e6, at_most=2)

    stored = open_stored(out)
    for name, work in (("The verdict", judge_store), ("Quality measures", quality_measures)):
        seconds = common.timed(lambda f=work: f(StoredScan(stored.place, stored.manifest)))
        figures = f"{1e3 * seconds:.0f} ms"
        common.print_row(f"{name}, over the default command", figures, seconds / plain.seconds)
    table = summaries(quality_measures(stored), thumbnail(stored))
    size = f"{page.write_bytes(cohort_page(table).encode()) / 1e6:.1f} MB"
    seconds = common.timed(lambda: cohort_page(table), rounds=1, warm_up=False)
    common.print_row(f"Writing the page of {COHORT:,} scans, seconds", size, seconds)
    common.print_row("Opening it in Chromium, seconds", "", seconds_to_open(page), at_most=2)


if __name__ == "__main__":
    main()
