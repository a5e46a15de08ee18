"""Tensor images for other tools."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from dkiscale.options.tools import TOOLS, Tool
from dkiscale.base.types import PathLike
from dkiscale.dataset.grid import grid_of
from dkiscale.dataset.variables import Variable
from dkiscale.io.nifti.output import DESCRIPTION, INTENT, write_images
from dkiscale.io.files.paths import disk_path
from dkiscale.io.publish import staged_output
from dkiscale.io.tensors.layout import converted, to_tool
from dkiscale.ops.prepare import prepare

_FILES = {"diffusion_tensor": "dt.nii.gz", "kurtosis_tensor": "dkt.nii.gz"}


def _variable(name: str, order: Sequence[str], tool: Tool) -> Variable:
    # NIfTI's description has no room for all of W's order; tools differ in these two places.
    layout = f"{' '.join(order)}, mm^2/s" if len(order) == 6 else f"... {' '.join(order[6:8])} ..."
    attrs: dict[str, object] = {DESCRIPTION: f"for {tool.name}: {layout}, {tool.axes} axes"}
    dims: tuple[str, ...] = (f"{name}_volume",)
    if tool.as_matrix:
        attrs[INTENT], dims = ["symmetric matrix", [3]], ("time", *dims)
    return Variable(name, "", "", dims, extra_attrs=attrs)


def write_tensors(
    tensors: xr.Dataset, folder: PathLike, to: str, *, overwrite: bool = False
) -> list[Path]:
    """Compute the tensors into NIfTI files in another tool's order and axes.

    Args:
        tensors: A Dataset from `fit`, `open_store`, `open_tensors` or `create_dataset`.
        folder: Where `dt.nii.gz` goes, and `dkt.nii.gz` if the tool has a kurtosis tensor.
        to: "mrtrix", "dipy", "fsl" or "ants".
        overwrite: Replace files that dkiscale wrote there.

    Returns:
        The files written.
    """
    tool = TOOLS[to]
    orders = {"diffusion_tensor": tool.d_orders[0]}
    if tool.w_order and "kurtosis_tensor" in tensors:
        orders["kurtosis_tensor"] = tool.w_order
    tensors = prepare(tensors, orders, "Exporting", "Give the result of a fit of the tensors.")
    affine = grid_of(tensors).affine
    matrices = {name: to_tool(tool, order, affine) for name, order in orders.items()}
    outputs = [_variable(name, order, tool) for name, order in orders.items()]
    images = converted(tensors[[*orders, "mask"]], matrices, outputs)

    folder = disk_path(folder)
    files = [_FILES[name] for name in orders]
    # An earlier export's W must not be left beside this D.
    outdated = list(_FILES.values()) if (folder / files[0]).exists() else []
    with staged_output(folder.resolve(), files, overwrite, outdated) as stage:
        write_images(images, {name: stage / _FILES[name] for name in orders}, stage)
    return [folder / file for file in files]
