"""Recognising what is not NIfTI, in order to say how to convert it."""

import itertools
import os
import re
import shlex
from pathlib import Path

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location

_ARCHIVES = {
    b"PK\x03\x04": "a zip archive",
    b"BZh": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"\x1f\x8b": "gzipped twice",
}
_FILES_TO_TRY = 20


def _is_dicom(start: bytes) -> bool:
    # Old files have no preamble, and begin with a tag of group 2 or 8.
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def _dcm2niix(path: Location) -> str:
    return f"Convert it: dcm2niix -z y -o . {shlex.quote(str(path))}"


def not_nifti(path: Location, start: bytes) -> InputError:
    """The refusal of a file that, once inflated, begins with these bytes."""
    quoted = shlex.quote(str(path))
    cause, remedy = "not a NIfTI image", "Give a .nii or .nii.gz file."
    if not start:
        cause = "the file is empty"
    elif start.startswith(b"mrtrix image"):
        cause = "an MRtrix3 image, not NIfTI"
        table = " -export_grad_fsl dwi.bvec dwi.bval"
        target = f"dwi.nii.gz{table}" if b"dw_scheme" in start else "image.nii.gz"
        remedy = f"Convert it: mrconvert {quoted} {target}"
    elif start.startswith(b"NRRD"):
        cause = "an NRRD image, not NIfTI"
        remedy = (
            f"Convert it with 3D Slicer's DWIConvert --conversionMode NrrdToFSL --inputVolume "
            f"{quoted} --outputVolume dwi.nii.gz --outputBValues dwi.bval --outputBVectors "
            f"dwi.bvec or, if it is a mask, with c3d {quoted} -o mask.nii.gz"
        )
    elif _is_dicom(start):
        cause, remedy = "a DICOM file, not NIfTI", _dcm2niix(path.parent)
    elif start.startswith(b"# === DATA DESCRIPTION FILE"):
        cause, remedy = "a Philips PAR file, not NIfTI", _dcm2niix(path)
    elif start.startswith(b"\0\0\0\1"):
        cause, remedy = "a FreeSurfer image", f"Convert it: mri_convert {quoted} image.nii.gz"
    elif start.startswith((b"version https://git-lfs", b"/annex/objects/")):
        cause = "only a pointer to the image"
        remedy = "Fetch it with git lfs pull or datalad get."
    elif start[:4] in (b"\x5c\1\0\0", b"\0\0\1\x5c", b"\x1c\2\0\0", b"\0\0\2\x1c"):
        cause = "cut short, or an Analyze header, which does not tell left from right"
        remedy = "Copy it again, or convert the scanner's files to NIfTI."
    elif re.fullmatch(rb"[-+.,0-9eEnNaA\s]+", start):
        cause, remedy = "a table of numbers, not an image", "Give it with --bval, --bvec or --grad."
    for signature, archive in _ARCHIVES.items():
        if start.startswith(signature):
            cause, remedy = archive, "Unpack it, and give the .nii or .nii.gz file."
    return InputError("not-nifti", path, f"{cause}.", remedy)


def refuse_dicom_folder(folder: Location) -> None:
    """Raise if the first files below `folder` include DICOM."""
    paths = (Path(parent, name) for parent, _, names in os.walk(str(folder)) for name in names)
    for path in itertools.islice(paths, _FILES_TO_TRY):
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with path.open("rb") as file:
                if file.read(132)[128:] == b"DICM":
                    cause = "a folder of DICOM files."
                    raise InputError("not-nifti", folder, cause, _dcm2niix(folder))
