"""Small simulated scans with nothing wrong, which no check may refuse or correct.

Scan `number` is always the same. Its tissue is a sum of Gaussian compartments, so the kurtosis
model holds only as well as it does in life.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dkiscale.base.types import Array
from dkiscale.math.sphere import spiral

COUNT = 200
KINDS = (
    "adult",
    "lesions",
    "motion",
    "infant",
    "ex vivo",
    "body",
    "one slice",
    "skull-stripped",
    "water",
    "no mask",
)
# Each is (b, volumes) for the baselines and every shell, and the order in which they are taken.
PROTOCOLS = {
    "two shells": ([(0, 2), (1000, 30), (2000, 30)], "baselines first"),
    "two series": ([(0, 6), (1000, 30), (2000, 30)], "series"),
    "spread baselines": ([(5, 8), (1000, 32), (2000, 48)], "spread"),
    "three shells": ([(5, 9), (1000, 30), (2000, 30), (3000, 30)], "interleaved"),
    "unequal shells": ([(0, 7), (500, 6), (1000, 15), (2000, 15), (3000, 60)], "interleaved"),
    "one baseline": ([(0, 1), (1250, 25), (2500, 25)], "baselines first"),
    "low shells": ([(0, 6), (400, 12), (1000, 24), (2600, 40)], "spread"),
    "Cartesian": ([], "grid"),
    "short": ([(0, 3), (1000, 15), (2000, 20)], "interleaved"),
}
SHAPE = (28, 32, 14)
_WHITE_S0, _BUNDLES = 1000.0, 14
_SLICE_SCALE = 0.6  # The head is flattened along z by this much, to need fewer slices.
# The protocols' b, and the voxel's side in mm, where they are not an adult's.
_B_FACTOR = {"ex vivo": 4.0, "body": 0.7, "water": 0.6}
_VOXEL_MM = {"ex vivo": 0.1, "infant": 1.5, "body": 3.0}


class SoundScan(NamedTuple):
    name: str
    kind: str
    protocol: str
    snr: float  # of the baselines, in white matter or its like
    signal: Array  # (i, j, k, volume), float32
    bvals: Array  # s/mm^2
    bvecs: Array  # (volume, 3), along the voxel axes, which are also the world's
    mask: Array | None  # what its user would give
    tissue: Array  # (i, j, k): the brain, organ or phantom
    affine: Array


class Part(NamedTuple):
    """A Gaussian compartment. Diffusivities are in um^2/ms."""

    amount: Array  # (i, j, k): its signal at b = 0, white matter's whole being 1
    axial: float
    radial: float
    axis: Array | None = None  # (i, j, k, 3)


def _cartesian() -> tuple[Array, Array]:
    steps = np.mgrid[-3:4, -3:4, -3:4].reshape(3, -1).T
    points = steps[len(steps) // 2 + 1 :]  # One of each opposite pair.
    squares = (points**2).sum(1)
    order = np.argsort(squares, kind="stable")[: np.count_nonzero(squares <= 10)]
    directions = points[order] / np.sqrt(squares[order])[:, None]
    return np.r_[0, 0, 300.0 * squares[order]], np.vstack([np.zeros((2, 3)), directions])


def table(protocol: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The b-values and directions of one of PROTOCOLS."""
    shells, order = PROTOCOLS[protocol]
    if order == "grid":
        return _cartesian()
    (baseline, baselines), *weighted = shells
    bvals = np.concatenate([np.full(count, float(b)) for b, count in weighted])
    bvecs = np.vstack(
        [rng.permutation(spiral(n)) @ Rotation.random(rng=rng).as_matrix() for _, n in weighted]
    )
    if baseline:  # A scanner that reports b = 5 also reports the jitter of its shells.
        bvals += 5 * rng.integers(-3, 4, len(bvals))
    if order == "interleaved":
        turns = np.argsort(np.concatenate([(np.arange(n) + 0.5) / n for _, n in weighted]))
        bvals, bvecs = bvals[turns], bvecs[turns]
    places = {
        "baselines first": np.zeros(baselines, int),
        "series": np.repeat([0, weighted[0][1]], baselines // 2),
    }.get(order, np.arange(baselines) * len(bvals) // baselines)
    return np.insert(bvals, places, baseline), np.insert(bvecs, places, 0, axis=0)


def _inside(distance: Array, width: float = 0.03) -> Array:
    """1 where `distance` is well below 0, with partial volumes at the edge."""
    return 0.5 - 0.5 * np.tanh(distance / width)


def _ball(places: Array, centre: Array, radius: float) -> Array:
    return _inside(np.linalg.norm(places.T - centre, axis=-1).T - radius)


def _bundles(places: Array, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Shares and axes of curved tubes of fibres, a few voxels thick, which cross in places."""
    points = np.moveaxis(places, 0, -1) * [1, 1, _SLICE_SCALE]
    weights, axes = [], []
    for turn in Rotation.random(_BUNDLES, rng=rng).as_matrix():
        radius, through = rng.uniform(0.5, 1.2), rng.uniform(-1, 1, 3) * [0.45, 0.55, 0.25]
        x, y, z = np.moveaxis((points - through) @ turn + [radius, 0, 0], -1, 0)
        around = np.maximum(np.hypot(x, y), 1e-9)
        weights.append(np.exp(-((((around - radius) ** 2 + z**2) / 0.14**2) ** 1.5)))
        axes.append(np.stack([-y / around, x / around, 0 * z], -1) @ turn.T)
    return list(zip(weights / (np.sum(weights, 0) + 0.05), axes, strict=True))


def _brain(places: Array, radius: Array, kind: str, rng: np.random.Generator) -> list[Part]:
    x, y, z = places
    folds = 0.05 * np.sin(7 * np.arctan2(y, x) + rng.uniform(0, 6))
    brain, solid, white = (_inside(radius - edge) for edge in (0.8, 0.75, 0.6 + folds))
    ventricles = _inside(np.sqrt(((abs(x) - 0.14) / 0.4) ** 2 + y**2 + z**2) - 0.25)
    kept = 1 - ventricles
    parts = []
    if kind == "lesions":  # Oedema, a fresh infarct and a cavity.
        for s0, fast, slow in ((1.9, 1.7, 1.1), (1.5, 0.65, 0.15), (2.6, 2.9, 2.5)):
            lesion = kept * solid * _ball(places, rng.uniform(-0.4, 0.4, 3), rng.uniform(0.2, 0.35))
            parts += [Part(s0 * lesion / 2, fast, fast), Part(s0 * lesion / 2, slow, slow)]
            kept = kept - lesion
    white, grey, fluid = kept * white, kept * (solid - white), brain - solid + ventricles
    stick, radial, fast, slow, fluid_s0 = {
        "infant": (0.17, 1.35, 1.45, 0.6, 1.5),
        "ex vivo": (0.55, 0.7, 1.2, 0.35, 0.0),  # In a fluid that gives no signal.
    }.get(kind, (0.47, 0.8, 1.25, 0.35, 2.8))
    bundles = _bundles(places, rng)
    tangled = white * (1 - sum(share for share, _ in bundles))
    parts += [Part(tangled * stick, 0.45, 0.45), Part(tangled * (1 - stick), *[0.6 + radial] * 2)]
    for share, axis in bundles:
        parts.append(Part(white * share * stick, 1.7, 0.0, axis))
        parts.append(Part(white * share * (1 - stick), 1.9, radial, axis))
    parts += [Part(0.8 * grey, fast, fast), Part(0.55 * grey, slow, slow)]
    parts.append(Part(fluid_s0 * fluid, 3.0, 3.0))
    if kind != "ex vivo":
        scalp = _inside(abs(radius - 0.93) - 0.035)
        parts += [Part(0.35 * scalp, 1.6, 1.6), Part(0.1 * scalp, 0.1, 0.1)]
    return parts


def _body(places: Array, radius: Array) -> list[Part]:
    """A gland with perfusion, a bladder, and dim muscle along z."""
    gland = _ball(places, np.array([0, -0.2, 0]), 0.45)
    bladder = (1 - gland) * _ball(places, np.array([0, 0.45, 0]), 0.25)
    muscle = _inside(radius - 0.8) * (1 - gland - bladder)
    along_z = np.broadcast_to([0.0, 0.0, 1.0], (*radius.shape, 3))
    return [
        Part(0.08 * gland, 15.0, 15.0),
        Part(0.9 * gland, 2.1, 2.1),
        Part(0.6 * gland, 0.55, 0.55),
        Part(3 * bladder, 3.0, 3.0),
        Part(0.8 * muscle, 2.1, 1.5, along_z),
        Part(0.2 * muscle, 0.9, 0.4, along_z),
    ]


def _signal(parts: list[Part], b: Array, bvecs: Array) -> Array:
    """b is in ms/um^2."""
    b, bvecs = b.astype(np.float32), bvecs.astype(np.float32)
    total = np.zeros((*parts[0].amount.shape, len(b)), np.float32)
    for amount, axial, radial, axis in parts:
        where = amount > 1e-4
        squares = 0 if axis is None else (axis[where].astype(np.float32) @ bvecs.T) ** 2
        decay = np.exp(-b * (radial + (axial - radial) * squares))
        total[where] += amount[where, None].astype(np.float32) * decay
    return total


def _moved(signal: Array, rng: np.random.Generator) -> Array:
    """The head wanders by about a third of a voxel, and trembles by a tenth."""
    count = signal.shape[3]
    shifts = rng.normal(0, 0.3 / count**0.5, (count, 3)).cumsum(0) + rng.normal(0, 0.1, (count, 3))
    volumes = [
        ndimage.shift(signal[..., n], shift, order=1, mode="nearest")
        for n, shift in enumerate(shifts)
    ]
    return np.stack(volumes, -1)


def sound_scan(
    number: int,
    kind: str | None = None,
    protocol: str | None = None,
    snr: float | None = None,
    zoom: int = 1,
    weighting: Callable[[Array], Array] | None = None,
) -> SoundScan:
    """The number chooses whatever is not given. `zoom` multiplies the voxels along each axis.

    `weighting` changes the weighted volumes' b-values, to make a protocol that is not sound.
    """
    rng = np.random.default_rng([16, number])
    kind = kind or KINDS[number % len(KINDS)]
    protocol = protocol or list(PROTOCOLS)[number % len(PROTOCOLS)]
    drawn = round(10 * 5 ** rng.random())
    snr = snr or drawn
    bvals, bvecs = table(protocol, rng)
    bvals = np.where(bvals > 100, bvals * _B_FACTOR.get(kind, 1), bvals)
    if weighting:
        bvals[bvals > 100] = weighting(bvals[bvals > 100])

    lines = [np.linspace(-1, 1, zoom * n) * n / SHAPE[0] for n in SHAPE[:2]]
    lines.append(np.linspace(-0.8, 0.8, zoom * SHAPE[2]))
    if kind == "one slice":
        lines = [np.linspace(-1, 1, 56), np.linspace(-8 / 7, 8 / 7, 64), np.array([0.1])]
    places = np.array(np.meshgrid(*lines, indexing="ij"))
    radius = np.sqrt(places[0] ** 2 + (places[1] * 7 / 8) ** 2 + (0.85 * places[2]) ** 2)
    if kind == "water":
        parts = [Part(_inside(radius - 0.8), 2.1, 2.1)]
    else:
        parts = _body(places, radius) if kind == "body" else _brain(places, radius, kind, rng)
    slower = 4.0 if kind == "ex vivo" else 1.0
    clean = _WHITE_S0 * _signal(parts, bvals / 1000 / slower, bvecs)
    if kind == "motion":
        clean = _moved(clean, rng)
    clean *= np.exp(places.T @ rng.normal(0, 0.1, 3)).T[..., None].astype(np.float32)  # The coil.

    noise = np.float32(_WHITE_S0 / snr) * rng.standard_normal((2, *clean.shape), np.float32)
    signal = np.hypot(clean + noise[0], noise[1])
    tissue = radius < (0.75 if kind == "ex vivo" else 0.8)
    if kind == "skull-stripped":
        signal *= tissue[..., None]
    unmasked = kind in ("skull-stripped", "no mask") or number // len(KINDS) % 4 == 3
    affine = np.diag([*[_VOXEL_MM.get(kind, 2.0)] * 3, 1.0])
    name = f"{number}: {kind}, {protocol}, SNR {snr:g}"
    mask = None if unmasked else tissue
    return SoundScan(name, kind, protocol, snr, signal, bvals, bvecs, mask, tissue, affine)


def sound_scans(count: int = COUNT) -> Iterator[SoundScan]:
    """Every kind meets every protocol in the first 90."""
    return map(sound_scan, range(count))
