import json

import numpy as np
import pytest

import dkiscale as dk
from dkiscale.cohort.discover.protocols import protocol_of
from dkiscale.cohort.discover.scans import SeriesPaths
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.discover.source import discover
from dkiscale.cohort.fitting.planning import fit_task, plan_cohort
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from dkiscale.options.cohort import cohort_options
from dkiscale.options.option import Options
from tests.cohort.discover.test_discovery import find, touch
from tests.support import cohorts, inputs, model


@pytest.mark.parametrize("as_table", [False, True])
def test_a_cohort_reads_qsiprep_s_vectors(tmp_path, out, warm, as_table):
    source = tmp_path / "qsiprep"
    images = [inputs.write_qsiprep(source, f"sub-{n}", "qsiprep", n != 2) for n in (1, 2, 3)]
    grad = next(images[2].parent.glob("*.b"))
    np.savetxt(grad, np.loadtxt(grad) * [1, 1, -1, 1])
    if as_table:
        source = tmp_path / "scans.csv"
        source.write_text("scan,dwi\n" + "".join(f"{n},{p}\n" for n, p in enumerate(images, 1)))
    dk.run_cohort(source, out, estimator="wls", maps="md", workers=1)
    assert list(cohorts.statuses(out).values()) == ["done", "done", "failed"]
    for subject in ("sub-1", "sub-2"):
        fit = dk.open_store(next(out.glob(f"{subject}/dwi/*.zarr.zip")))
        np.testing.assert_allclose(fit.diffusion_tensor, inputs.D, atol=1e-4 * inputs.D.max())


def test_only_files_that_decide_a_result_are_inputs(tmp_path):
    inputs.write_qsiprep(tmp_path, "sub-1", "qsiprep")
    inputs.write_qsiprep(tmp_path, "sub-2", "qsiprep", with_b=False)
    (tmp_path / "dwi.json").write_text(json.dumps({"SliceEncodingDirection": "j"}))
    (tmp_path / "sub-2/sub-2_dwi.json").write_text(json.dumps({"SliceEncodingDirection": "k"}))

    def added(**options):
        task = fit_task(locate(tmp_path / "out"), str(tmp_path), Options(cohort_options(), options))
        planned = plan_cohort(discover(tmp_path, Selection(), Memo()), task, Memo())
        return [item.inputs.keys() - {"dwi", "bval", "bvec"} for item in planned]

    assert added() == [{"b", "description"}, {"description"}]
    assert added(denoise="gibbs") == [
        {"b", "description", "sidecar"},
        {"description", "sidecar", "sidecar+"},
    ]


@pytest.mark.parametrize(
    ("ending", "taken"),
    [
        ("desc-preproc_space-dwi_brainmask", True),
        ("brainmask", True),
        ("brain_mask", True),
        ("desc-preproc_dwi_mask", True),
        ("desc-preproc_mask", True),
        ("space-dwi_desc-brain_mask", True),
        ("desc-brainmask_mask", True),
        ("space-T1w_brainmask", False),
        ("run-2_brainmask", False),
        ("desc-lesion_mask", False),
        ("label-WM_mask", False),
    ],
)
def test_other_spellings_of_a_brain_mask(tmp_path, ending, taken):
    mask, proper = (f"sub-1/dwi/sub-1_{end}.nii.gz" for end in (ending, "desc-brain_mask"))
    touch(tmp_path, "sub-1/dwi/sub-1_desc-preproc_dwi.nii.gz", mask)
    assert find(tmp_path)["sub-1"].mask == (str(tmp_path / mask) if taken else None)
    assert find(touch(tmp_path, proper))["sub-1"].mask == str(tmp_path / proper)


def test_planning_reads_b_values_as_fitting_does(tmp_path):
    (tmp_path / "a").write_text("# b\n" + " ".join(f"{b:.0f},0" for b in model.BVALS), "utf-16")
    np.savetxt(tmp_path / "b", np.c_[model.BVECS, model.BVALS])
    for series in (
        SeriesPaths("", bval=str(tmp_path / "a")),
        SeriesPaths("", grad=str(tmp_path / "b")),
    ):
        assert protocol_of(series).text == "0:2 1000:30 2000:30"
