"""Telling, from its header and a sample, whether a tensor image is laid out as the user says."""

import re

import numpy as np

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.io.files.location import Location
from dkiscale.io.nifti.header import NiftiImage, read_description
from dkiscale.io.tensors.layout import to_tool
from dkiscale.math.tensors import D_COMPONENTS, D_INDEX
from dkiscale.options.tools import TOOLS, Tool

# Factors to mm^2/s. In those units the largest diffusivities of any tissue, living or fixed, lie
# within the range, which is narrow enough that at most one factor can lead into it.
_UNITS = {"mm^2/s": 1.0, "um^2/ms": 1e-3, "um^2/s": 1e-6, "m^2/s": 1e6}
_LARGE_DIFFUSIVITY = (5e-5, 5e-2)
_EXPORTED = re.compile(r"dkiscale \S+ for (\w+):")


def _sizes(sample: Array) -> tuple[Array, float]:
    """Each tensor's largest component, and a high one of those that ignores wild fits."""
    sizes = abs(sample).max(axis=0)
    return sizes, float(np.percentile(sizes, 95, method="lower"))


def _positive_share(sample: Array, order: tuple[str, ...]) -> float:
    ours = sample[[order.index(name) for name in D_COMPONENTS]]
    return float(np.mean(np.linalg.eigvalsh(ours.T[:, D_INDEX])[:, 0] > 0))


def read_order(sample: Array, tool: Tool, path: Location, findings: Findings) -> tuple[str, ...]:
    """The order of a (6, voxel) sample. A wrong order leaves few tensors positive definite."""
    sizes, large = _sizes(sample)
    tissue = sample[:, sizes >= large / 10].astype(np.float64)
    orders = dict.fromkeys(order for known in TOOLS.values() for order in known.d_orders)
    shares = {order: _positive_share(tissue, order) for order in orders}
    stated, best = (max(among, key=shares.__getitem__) for among in (tool.d_orders, orders))
    if shares[best] > max(0.2, 2 * shares[stated]):
        others = " or ".join(f"--from {t.name}" for t in TOOLS.values() if best in t.d_orders)
        raise InputError(
            "wrong-tensor-order",
            path,
            f"in {tool.name}'s order ({' '.join(stated)}) {shares[stated]:.0%} of its tensors are "
            f"positive definite, against {shares[best]:.0%} in the order {' '.join(best)}.",
            f"If it came from another tool, use {others}.",
        )
    if shares[stated] < 0.2:
        findings.warn(
            "doubtful-tensors",
            path,
            f"only {shares[stated]:.0%} of its tensors are positive definite.",
            "Check that it is a diffusion tensor image.",
        )
    return stated


def read_units(sample: Array, path: Location, findings: Findings) -> float:
    """The factor that takes a (6, voxel) sample to mm^2/s."""
    large = _sizes(sample)[1]
    for units, factor in _UNITS.items():
        if _LARGE_DIFFUSIVITY[0] <= large * factor < _LARGE_DIFFUSIVITY[1]:
            if factor != 1:
                findings.warn(
                    "tensor-units",
                    path,
                    f"its values reach {large:.3g}, so are read as {units}.",
                )
            return factor
    raise InputError(
        "unknown-tensor-units",
        path,
        f"its values reach {large:.3g}, which is no diffusivity in {', '.join(_UNITS)}.",
        "Scale it to mm^2/s or, if it is mostly background, give --mask.",
    )


def check_export(image: NiftiImage, tool: Tool, order: tuple[str, ...]) -> None:
    """Refuse to misread our own export. Its header tells what its content cannot."""
    found = _EXPORTED.match(read_description(image.path))
    if not found or found[1] not in TOOLS:
        return
    meant, affine = TOOLS[found[1]], image.grid.affine
    written = meant.d_orders[0] if len(order) == len(D_COMPONENTS) else meant.w_order
    if written and not np.allclose(to_tool(meant, written, affine), to_tool(tool, order, affine)):
        raise InputError(
            "wrong-tensor-order",
            image.path,
            f"its header says that it was exported for {meant.name}, whose order or axes are not "
            f"{tool.name}'s.",
            f"Use --from {meant.name}, with all images from one export. If it has been converted "
            "since, clear the header's description.",
        )
