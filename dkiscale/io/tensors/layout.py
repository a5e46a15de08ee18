"""Another tool's order and axes for a tensor's components."""

from collections.abc import Sequence

import numpy as np

from dkiscale.base.types import Array
from dkiscale.io.gradients.reading import fsl_to_world
from dkiscale.math.tensors import change_of_axes
from dkiscale.options.tools import Tool


def to_tool(tool: Tool, order: Sequence[str], affine: Array) -> Array:
    """The matrix from our components to the tool's, for an image with this affine."""
    if tool.axes == "world":
        return change_of_axes(np.eye(3), order)
    axes = fsl_to_world(affine).T
    if tool.axes == "image" and np.linalg.det(affine[:3, :3]) > 0:
        axes = axes * [[-1], [1], [1]]
    return change_of_axes(axes, order)
