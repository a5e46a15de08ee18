import numpy as np
import pytest

import dkiscale as dk
from dkiscale.io.store.stored import open_stored
from dkiscale.math.sphere import spiral
from dkiscale.report.quality import MEASURES, quality_measures
from tests.support.files import ROOT, open_real


def measure(scan, path, estimator="constrained"):
    dk.write_store(dk.derive_maps(dk.fit(scan, estimator)), path)
    return quality_measures(open_stored(path))


def test_measures_match_plain_numpy(tmp_path):
    scan = dk.simulate("brain", (20, 24, 10), snr=12, outliers=0.02, chunk_size=200_000)
    found = measure(scan, tmp_path / "s.zarr")
    result = dk.open_store(tmp_path / "s.zarr").compute()
    inside = {
        name: result[name].values[result.mask.values] for name in ("mk", "md", "fa", "outliers")
    }
    per_slice = result.mask.sum(["i", "j"])
    expected = {
        "voxels": len(inside["mk"]),
        "median_mk": np.median(inside["mk"]),
        "median_md": 1e3 * np.median(inside["md"]),
        "outlier_percent": 100 * inside["outliers"].mean() / 66,
        "dark_percent": 100 * np.mean(inside["mk"][inside["fa"] > 0.4] < 0.3),
        "noisy_mk_percent": 100 * dk.noisy_point_ratio(result, "mk"),
        "noisy_ka_percent": 100 * dk.noisy_point_ratio(result),
        "worst_slice_percent": float(
            (100 * result.outlier_counts[:, 6:] / per_slice)[
                per_slice >= 0.2 * per_slice.max()
            ].max()
        ),
    }
    assert expected["noisy_mk_percent"] > 0 and expected["outlier_percent"] > 0
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_a_third_shell_reveals_a_mis_scaled_one(tmp_path):
    bval = np.repeat([0.0, 700, 1400, 2100], [4, 20, 20, 20])
    bvec = np.vstack([np.zeros((4, 3)), *[spiral(20)] * 3])
    scan = dk.simulate("voxels", (10, 10, 2), bval=bval, bvec=bvec, snr=50, signal="model")
    sound = measure(scan, tmp_path / "sound.zarr")
    scaled = scan.assign(dwi=scan.dwi * np.where(bval == 1400, 1.25, 1).astype(np.float32))
    assert sound["shell_misfit_percent"] < 0.2
    assert measure(scaled, tmp_path / "bad.zarr")["shell_misfit_percent"] > 2


def test_dropout_stands_out_from_a_real_scans_own_outliers(tmp_path):
    scan = open_real("mdt-b1k-b2k").compute().copy(deep=True)
    sound = measure(scan, tmp_path / "sound.zarr")
    scan["dwi"][:, :, 1, 20] *= 0.5
    spoilt = measure(scan, tmp_path / "spoilt.zarr")
    assert sound["worst_slice_percent"] < 10 and spoilt["worst_slice_percent"] > 50
    assert spoilt["slice_misfit"] > 2 * sound["slice_misfit"]


def at_snr_52(baselines, directions, *phantom):
    bval = np.repeat([0, 1000, 2000], [baselines, directions, directions])
    bvec = np.vstack([np.zeros((baselines, 3)), spiral(directions), spiral(directions)])
    return dk.simulate(*phantom, snr=52, bval=bval, bvec=bvec)[["dwi", "mask"]]


@pytest.mark.parametrize("estimator", ["constrained", "wls", "nlls"])
@pytest.mark.parametrize("table", [(1, 15), (2, 30), (12, 30)])
def test_snr_is_the_true_one_however_many_volumes(table, estimator, tmp_path):
    found = measure(at_snr_52(*table, "voxels", (12, 12, 4)), tmp_path / "s.zarr", estimator)
    # The model's own misfit and the constraints add a few per cent to the residuals.
    assert found["snr"] == pytest.approx(52, rel=0.1)


@pytest.mark.parametrize("method", ["mppca", "pca", "gaussian"])
def test_snr_is_that_before_denoising_or_is_left_out(method, tmp_path):
    scan = dk.denoise(at_snr_52(2, 30, "brain", (20, 24, 10)), method)
    # MP-PCA's noise level is about a tenth low on so small an image.
    expected = None if method == "gaussian" else pytest.approx(52, rel=0.15)
    assert measure(scan, tmp_path / "s.zarr").get("snr") == expected


def test_anisotropy_is_not_taken_for_noise(tmp_path):
    scan = at_snr_52(2, 30, "voxels", (4, 4, 2))
    assert "snr" not in measure(scan, tmp_path / "s.zarr", "directional-pinv")


def test_the_manual_lists_every_measure():
    page = (ROOT / "docs/methods/verdicts.md").read_text(encoding="utf-8")
    rows = [f"| `{measure.name}` | {measure.description} |" for measure in MEASURES.values()]
    assert "\n".join(rows) + "\n" in page
