"""What an image's header, name and JSON sidecar tell of its earlier processing."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from dkiscale.io.files.location import Location
from dkiscale.io.nifti.header import read_description

_OWN_DESCRIPTION = re.compile(r"dkiscale \S+ dwi\+([a-z+-]+)")
_COMMANDS = {
    "dwidenoise": "mppca",
    "mrdegibbs": "gibbs",
    "dwifslpreproc": "interpolation",
    "dwipreproc": "interpolation",
    "mrtransform": "interpolation",
}


def described_as(steps: Iterable[str]) -> str:
    """What the header of a denoised NIfTI image says that it holds."""
    return "+".join(["dwi", *dict.fromkeys(steps)])


def _clues(image: Location, fields: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if re.search(r"desc-preproc|eddy[_-]corrected", image.name):
        yield "interpolation", "its name shows"
    for command, step in _COMMANDS.items():
        if re.search(rf"\b{command}\b", str(fields.get("command_history", ""))):
            yield step, f"{command} in its sidecar shows"
    numbers = {key: value for key, value in fields.items() if isinstance(value, int | float)}
    # The two sizes differ a little for a rectangular field of view.
    if numbers.get("ReconMatrixPE", 0) >= 1.5 * numbers.get("AcquisitionMatrixPE", float("inf")):
        yield "interpolation", "ReconMatrixPE in its sidecar shows"
    if numbers.get("Interpolation2D"):
        yield "interpolation", "Interpolation2D in its sidecar shows"
    if 0 < numbers.get("PartialFourier", 1) < 1:
        yield "partial Fourier", "its sidecar shows"


def add_history(attrs: dict[str, Any], images: Iterable[tuple[Location, dict[str, Any]]]) -> None:
    """Note in a scan's attributes what was done to its images, each given with its sidecar."""
    for image, fields in images:
        if own := _OWN_DESCRIPTION.match(read_description(image)):
            steps = attrs["options"].setdefault("denoise", [])
            steps += [step for step in own[1].split("+") if step not in steps]
            if "rician" in steps:
                attrs["options"]["rician_corrected"] = True
        for step, evidence in _clues(image, fields):
            attrs.setdefault("earlier_processing", {}).setdefault(step, evidence)
