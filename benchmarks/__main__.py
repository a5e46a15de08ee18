"""Every figure of docs/performance.md: python -m benchmarks [PART ...]

Run it on a quiet machine, from the checkout. Each part is a module that can also be run alone.
"""

import compileall
import subprocess
import sys

PARTS = (
    "command",
    "scaling",
    "cohort",
    "stats",
    "regions",
    "kernels",
    "maps",
    "reports",
    "denoise",
    "fibres",
    "saving",
    "clusters",
)


def main(parts: list[str]) -> int:
    if unknown := set(parts).difference(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    compileall.compile_dir("dkiscale", quiet=1)  # as pip does when it installs
    failed = False
    for part in parts or PARTS:
        print(f"\n## {part}\n", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{part}"]).returncode != 0
    return failed


sys.exit(main(sys.argv[1:]))
