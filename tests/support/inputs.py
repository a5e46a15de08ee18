"""The clean scan with known tensors, and ways to spoil and judge it."""

import gzip
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import dkiscale as dk
from tests.support import files, model

SHAPE = (4, 3, 2)
D, W = (tensor.reshape(*SHAPE, -1) for tensor in model.fibres(int(np.prod(SHAPE))))


def oblique(handedness=1, seed=3):
    affine = np.eye(4)
    affine[:3, :3] = model.random_rotations(1, seed)[0] * [2 * handedness, 2.5, 3]
    affine[:3, 3] = 10, -20, 5
    return affine


def signal(bvals=model.BVALS, bvecs=model.BVECS):
    return model.signal(D, W, bvals, bvecs).astype(np.float32)


def write_clean(folder, bvals=model.BVALS, bvecs=model.BVECS, affine=files.LAS):
    return files.write_scan(folder, signal(bvals, bvecs), bvals, bvecs, affine)


def shells(bvals, directions, baselines=2):
    """b-values and vectors, for a number of directions on each shell."""
    counts = np.broadcast_to(directions, len(bvals))
    vectors = np.vstack([np.zeros((baselines, 3)), *map(model.spiral, counts)])
    return np.repeat([0.0, *bvals], [baselines, *counts]), vectors


def restored(image, axes, signs):
    """The same image in the world, with its axes stored otherwise. nibabel does the work."""
    return image.as_reoriented(np.column_stack([axes, signs]))


def rewrite(path, **fields):
    """Set fields of a NIfTI-1 file's header, with no library tidying them. Leaves it inflated."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + content[348:])


def assert_true_tensors(scan, d=D, w=W, tolerance=1e-4):
    """The default tolerance allows for a signal rounded to float32."""
    result = dk.fit(scan, "wls").compute()
    np.testing.assert_allclose(result.diffusion_tensor, d, atol=tolerance * d.max())
    np.testing.assert_allclose(result.kurtosis_tensor, w, atol=tolerance * w.max())


def assert_says(message, *parts):
    missing = [part for part in parts if str(part) not in message]
    assert not missing, message


def refused(*parts, **arguments):
    """Opening a scan with these arguments is refused, in words that include `parts`."""
    with pytest.raises(dk.InputError) as caught:
        dk.open_dwi(**arguments)
    assert_says(str(caught.value), *parts)


def warned(*parts, **arguments):
    """The scan, whose one warning was both shown and recorded, and includes `parts`."""
    with pytest.warns(UserWarning) as shown:
        scan = dk.open_dwi(**arguments)
    (message,) = scan.attrs["warnings"]
    assert [str(warning.message) for warning in shown] == [message]
    assert_says(message, *parts)
    return scan


def write_qsiprep(root, stem, maker="", with_b=True):
    """As QSIPrep writes a scan: LPS, with vectors along the voxel axes and a .b in world axes."""
    folder = root.joinpath(*stem.split("_"), "dwi")
    folder.mkdir(parents=True)
    start = f"{folder}/{stem}_space-ACPC_desc-preproc_dwi"
    np.savetxt(f"{start}.bval", model.BVALS[None], fmt="%g")
    np.savetxt(f"{start}.bvec", (model.BVECS * [-1, -1, 1]).T, fmt="%.8f")
    if with_b:
        np.savetxt(f"{start}.b", np.c_[model.BVECS, model.BVALS], fmt=["%.8f"] * 3 + ["%d"])
    description = {"DatasetType": "derivative", "GeneratedBy": [{"Name": maker}]}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return files.save(Path(f"{start}.nii.gz"), signal(), np.diag([-2.0, -2, 2, 1]))
