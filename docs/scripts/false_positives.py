"""Print the false positives of docs/methods/statistics.md: python -m docs.scripts.false_positives

Each cell is the percentage of 500 null studies in which anything reached a family-wise p of 0.05,
with Gaussian noise and then with skewed noise. In the second table only the patients' noise is
skewed, and it is gamma and then lognormal. It takes about five minutes.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dkiscale.analysis.stats.core.inference import infer
from dkiscale.analysis.stats.core.linear import Design
from dkiscale.options.option import Options
from dkiscale.options.stats import ALPHA, STATS

COUNT, REGIONS, SHAPE = 500, 100, (8, 8, 8)
METHODS = ("wild", "permutation")
_SMOOTHING = 3 / 2.355  # a full width of three voxels
_CORRELATION = 0.7  # between one participant's visits
_DRAWS = 119  # 5% of 120 is whole.


class People(NamedTuple):
    group: np.ndarray
    site: np.ndarray
    spread: np.ndarray
    most_visits: int = 1


def two_groups(controls: int, patients: int, spread: float = 1.0, most_visits: int = 1) -> People:
    group = np.repeat([0, 1], [controls, patients])
    site = np.arange(len(group)) % (3 if len(group) > 12 else 2)
    return People(group, site, np.where(group, spread, 1.0), most_visits)


def three_sites(count: int) -> People:
    """Patients are a quarter, a half and three quarters of the sites."""
    site, place = np.divmod(np.arange(count), count // 3)
    return People((place < count // 3 * (site + 1) / 4).astype(int), site, 2.0**site)


STUDIES = {
    "6 against 6": two_groups(6, 6),
    "24 scans at three sites with SDs 1 : 2 : 4, groups unbalanced": three_sites(24),
    "150 scans, likewise": three_sites(150),
    "30 against 10": two_groups(30, 10),
    "30 against 10 with twice the SD": two_groups(30, 10, 2),
    "60 against 20 with twice the SD": two_groups(60, 20, 2),
    "30 participants with 1 to 3 visits": two_groups(15, 15, most_visits=3),
    "20 against 4 with twice the SD": two_groups(20, 4, 2),
}
LOPSIDED = ("30 against 10", "30 against 10 with twice the SD", "60 against 20 with twice the SD")

Noise = Callable[[np.random.Generator, int, bool], np.ndarray]


def gaussian(random: np.random.Generator, count: int, smooth: bool) -> np.ndarray:
    if not smooth:
        return random.standard_normal((REGIONS, count))
    blur = ndimage.gaussian_filter1d(np.eye(SHAPE[0]), _SMOOTHING, mode="wrap")
    blur /= np.linalg.norm(blur[0])
    white = random.standard_normal((*SHAPE, count))
    for _ in SHAPE:
        white = np.moveaxis(np.tensordot(blur, white, 1), 0, 2)
    return white.reshape(-1, count)


def gamma(random: np.random.Generator, count: int, smooth: bool) -> np.ndarray:
    """Of variance 1. A sum of eight squared Gaussians is gamma of shape 4, smooth or not."""
    return (sum(gaussian(random, count, smooth) ** 2 for _ in range(8)) - 8) / 4


def lognormal(random: np.random.Generator, count: int, smooth: bool) -> np.ndarray:
    """Of variance 1. Its logarithm has an SD of 0.5, which gives a skewness of 1.75."""
    return np.expm1(gaussian(random, count, smooth) / 2 - 1 / 8) / np.sqrt(np.expm1(1 / 4))


def false_alarms(
    people: People,
    number: int,
    smooth: bool,
    kind: Noise,
    methods: Sequence[str] = METHODS,
    patients: Noise | None = None,
) -> list[bool]:
    """Whether each method finds anything in this study. Permutation takes visits as independent.

    The `patients` may have a kind of noise of their own.
    """
    random, count = np.random.default_rng(number), len(people.group)
    who = np.repeat(np.arange(count), random.integers(1, people.most_visits + 1, count))
    age = random.uniform(20, 70, count)
    matrix = np.column_stack([people.group, age, np.eye(3)[people.site]])[who]
    noise = kind(random, len(who), smooth)
    if people.most_visits > 1:
        own = kind(random, count, smooth)[:, who]
        noise = _CORRELATION**0.5 * own + (1 - _CORRELATION) ** 0.5 * noise
    if patients:
        noise = np.where(people.group[who], patients(random, len(who), smooth), noise)
    values = matrix @ [0, 0.02, 1, 2, 4] + noise * people.spread[who]
    found = []
    for method in methods:
        design = Design.of(matrix, np.eye(5)[0], who if method == "wild" else np.arange(len(who)))
        options = Options(STATS, {"method": method, "draws": _DRAWS, "seed": number})
        result = infer(values, design, options, np.ones(SHAPE, bool) if smooth else None)
        found.append(result["p_fwe"].min() <= ALPHA)
    return found


def lopsided_alarm(count: int, number: int, paired: bool, kind: Noise = gamma) -> bool:
    """By region, where one side alone has skewed noise: the second visits of `count` participants,
    or `count` patients beside three times as many controls.
    """
    random = np.random.default_rng(number)
    if paired:
        who, side = np.divmod(np.arange(2 * count), 2)
        values = gaussian(random, count, False)[:, who]
    else:
        who, side = np.arange(4 * count), np.repeat([0, 1], [3 * count, count])
        values = gaussian(random, len(who), False) * (1 - side)
    values += side * kind(random, len(who), False)
    design = Design.of(np.eye(2)[side], np.array([-1, 1]), who)
    result = infer(values, design, Options(STATS, {"draws": _DRAWS, "seed": number}))
    return result["p_fwe"].min() <= ALPHA


def _row(name: str, rates: np.ndarray) -> str:
    return f"| {name} | {' | '.join(f'{a:.1f}, {b:.1f}' for a, b in 100 * rates)} |"


def print_lopsided() -> None:
    print("\n| Study | Regions | Maps |\n|---|---|---|")
    for name in LOPSIDED:
        found = [
            false_alarms(STUDIES[name], n, smooth, gaussian, ["wild"], kind)
            for smooth, kind, n in product((False, True), (gamma, lognormal), range(COUNT))
        ]
        print(_row(name, np.reshape(found, (2, 2, COUNT)).mean(axis=2)), flush=True)
    for kind in (gamma, lognormal):
        rate = 100 * np.mean([lopsided_alarm(10, n, False, kind) for n in range(COUNT)])
        print(f"30 against 10 with {kind.__name__} noise, and only group in the model: {rate:.1f}")
    for count in (8, 15, 40):
        rate = 100 * np.mean([lopsided_alarm(count, n, True) for n in range(COUNT)])
        print(f"{count} skewed changes: {rate:.1f}")


def main() -> None:
    columns = (f"`{m}`, {kind}" for m in METHODS for kind in ("regions", "maps"))
    print(f"| Study | {' | '.join(columns)} |\n|---|---|---|---|---|")
    for name, people in STUDIES.items():
        found = [
            [
                [false_alarms(people, n, smooth, kind) for n in range(COUNT)]
                for kind in (gaussian, gamma)
            ]
            for smooth in (False, True)
        ]
        print(_row(name, np.mean(found, axis=2).transpose(2, 0, 1).reshape(4, 2)), flush=True)
    print_lopsided()


if __name__ == "__main__":
    main()
