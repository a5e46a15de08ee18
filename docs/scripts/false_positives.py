"""Print the false positives of docs/methods/statistics.md: python -m docs.scripts.false_positives

Each cell is the percentage of 500 null studies in which anything reached a family-wise p of 0.05,
with Gaussian noise and then with skewed noise. It takes about four minutes.
"""

import numpy as np

from tests.support.null_studies import STUDIES, false_alarms

COUNT = 500


def main() -> None:
    columns = (f"`{m}`, {kind}" for m in ("wild", "permutation") for kind in ("regions", "maps"))
    print(f"| Study | {' | '.join(columns)} |\n|---|---|---|---|---|")
    for name, people in STUDIES.items():
        found = [
            [[false_alarms(people, n, smooth, skewed) for n in range(COUNT)] for skewed in (0, 1)]
            for smooth in (False, True)
        ]
        rates = 100 * np.mean(found, axis=2).transpose(2, 0, 1).reshape(4, 2)
        print(f"| {name} | {' | '.join(f'{a:.1f}, {b:.1f}' for a, b in rates)} |", flush=True)


if __name__ == "__main__":
    main()
