"""A scan in which no voxel could be fitted is a failure."""

import numpy as np
import pytest

import dkiscale as dk
from tests.support import cohorts, files, inputs, model

CONSTANT = np.full((*inputs.SHAPE, 62), 700, np.float32)


def hopeless(cause):
    signal = inputs.signal()
    if cause == "same in every volume":
        return CONSTANT
    signal[1:, ..., 0 if cause == "zero, negative or NaN" else 32 :] = 0  # The mask's voxels.
    return signal


@pytest.mark.parametrize("estimator", ["constrained", "mean-signal"])
@pytest.mark.parametrize(
    "cause", ["same in every volume", "zero, negative or NaN", "32 usable samples of 62"]
)
def test_fit_names_the_cause_and_publishes_nothing(tmp_path, cause, estimator):
    paths, out = files.write_scan(tmp_path, hopeless(cause)), tmp_path / "out"
    options = ["--mask", paths.mask, "--estimator", estimator, "--out", out]
    inputs.assert_says(files.refusal("fit", paths.dwi, *options), paths.dwi, "no voxel", cause)
    assert not out.exists()


def test_a_cohort_fails_that_scan_alone(tmp_path):
    root, out = cohorts.make_dataset(tmp_path / "bids", 1), tmp_path / "out"
    files.save(cohorts.add_scan(root, "sub-02", shape=inputs.SHAPE), CONSTANT)
    files.run("run", root, out, "participant", *cohorts.QUICK, "--workers", "1", expect=1)
    assert list(cohorts.statuses(out).values()) == ["done", "failed"]
    assert not cohorts.maps_of(out, "sub-02")


@pytest.mark.parametrize("value", [0, np.nan])
def test_maps_refuses_empty_tensors(tmp_path, value):
    dt = files.save(tmp_path / "dt.nii", np.full((*inputs.SHAPE, 6), value, np.float32))
    message = files.refusal("maps", "--dt", dt, "--from", "mrtrix", "--out", tmp_path / "out")
    inputs.assert_says(message, dt)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("write", [dk.write_store, dk.write_nifti])
def test_python_writes_one_fitted_voxel_but_not_none(tmp_path, write):
    def maps(signal):
        scan = dk.create_dataset(signal, model.BVALS, model.BVECS, chunk_size=2000)
        return dk.derive_maps(dk.fit(scan, "wls"), "md")

    with pytest.raises(dk.InputError, match="No voxel could be fitted"):
        write(maps(CONSTANT), tmp_path / "out")
    assert not (tmp_path / "out").exists()
    signal = CONSTANT.copy()
    signal[0, 0, 0] = inputs.signal()[0, 0, 0]
    write(maps(signal), tmp_path / "out")
