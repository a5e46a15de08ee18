"""The whole `fit` command beside MRtrix3, on one core and on two."""

import math
import tempfile
from pathlib import Path

from benchmarks.common import (
    DKISCALE,
    WORK,
    Command,
    Run,
    dwi2tensor_command,
    fit_command,
    print_heading,
    print_ratio,
    print_row,
    race,
    run,
    standard_scan,
)

EVERYTHING = ["--se", "--maps", "all"]
CHUNKS = 18  # of the standard scan
# For the default and for `constrained`, by the number of cores.
TARGETS = {1: (0.40, 0.33), 2: (0.47, 0.40)}


def first_run(command: Command, out: Path) -> None:
    cold = run(["env", f"DKISCALE_CACHE_DIR={out / 'kernels'}", *command], cores=2)
    print_row("The first run, on two cores (s)", f"{cold.megabytes:.0f} MB", cold[0], at_most=60)


def beside_mrtrix(scan: Path, out: Path, cores: int) -> tuple[Run, Run]:
    """Returns the default's figures and the peer's."""
    ours = [fit_command(scan, out, *more) for more in ([], ["--estimator", "constrained"])]
    theirs = dwi2tensor_command(scan, out, cores=cores)
    *found, peer = race(*ours, theirs, rounds=5, cores=cores, outputs=out)
    for name, own, most in zip(("Default", "`constrained`"), found, TARGETS[cores], strict=True):
        print_ratio(f"{name} over `dwi2tensor -dkt`, {cores} core(s)", own, peer, at_most=most)
    print_row(f"The default's memory, {cores} core(s) (MB)", "", found[0].megabytes)
    return found[0], peer


def more_cores(name: str, one: Run, two: Run, pieces: int) -> None:
    """Amdahl's law, for work that comes in so many equal pieces."""
    serial = 2 * two.seconds - one.seconds
    times = {n: serial + (one[0] - serial) * math.ceil(pieces / n) / pieces for n in (8, 16, 64)}
    figures = "; ".join(f"{seconds:.1f} s on {cores}" for cores, seconds in times.items())
    print_row(f"{name}: serial share, and estimates", figures, serial / one.seconds)


def options(scan: Path, out: Path) -> None:
    more = [], ["--se"], ["--maps", "all"]
    usual, errors, every = race(*(fit_command(scan, out, *words) for words in more), outputs=out)
    print_ratio("`--se` over the default", errors, usual, at_most=1.4)
    print_ratio("The same, in memory", errors, usual, at_most=1.1, memory=True)
    print_ratio("`--maps all` over the default", every, usual, at_most=2)
    peer = dwi2tensor_command(scan, out)
    linear = race(fit_command(scan, out, "--estimator", "wls"), peer, outputs=out)
    print_ratio("`wls` over `dwi2tensor -dkt`", *linear, at_most=0.6)
    plain = list(peer)
    del plain[plain.index("-dkt") : plain.index("-dkt") + 2]
    tensor = race(fit_command(scan, out, "--estimator", "dti"), plain, outputs=out)
    print_ratio("`dti` over `dwi2tensor` without `-dkt`", *tensor, at_most=1)
    (checking,) = race([*DKISCALE, "check", scan / "dwi.nii.gz", "--mask", scan / "mask.nii.gz"])
    print_row("`dkiscale check` (s)", "", checking.seconds, at_most=2)


def main() -> None:
    scan = standard_scan()
    print_heading()
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        out = Path(folder)
        first_run(fit_command(scan, out / "ours"), out)
        others = (["--estimator", name] for name in ("constrained", "wls", "dti"))
        for more in ([], *others, EVERYTHING):
            run(fit_command(standard_scan(2), out / "warm", *more))  # Compiling raises the peak.
        (one, peer_one), (two, peer_two) = (beside_mrtrix(scan, out, cores) for cores in TARGETS)
        more_cores("The default", one, two, CHUNKS)
        more_cores("`dwi2tensor -dkt`", peer_one, peer_two, 64)
        large = run(fit_command(standard_scan(720), out / "large"), cores=2)
        print_ratio("Ten times the scan, two cores", large, two, at_most=10)
        print_ratio("The same, in memory", large, two, at_most=1.25, memory=True)
        options(scan, out)


if __name__ == "__main__":
    main()
