import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import dkiscale as dk
from dkiscale.base.errors import InputWarning
from dkiscale.dataset.grid import Grid
from dkiscale.dataset.variables import scheme_of
from dkiscale.ops.track import limits_of
from dkiscale.options.option import Options
from dkiscale.options.tracking import TRACKING
from tests.support import model
from tests.support.fibres import (
    bundle_arms,
    degrees_between,
    passes_straight,
    read_streamlines,
    voxel_places,
)
from tests.support.files import mrtrix, run, save, snapshot, write_scan

OBLIQUE = nib.affines.from_matvec(model.random_rotations(1, 3)[0] * [2, 2.2, 2.5], [11, -30, 7])


@pytest.fixture
def track(tmp_path):
    def tracked(tensors, method="pk", **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.trk"
        dk.track(tensors, path, method, **{"count": 300, **options})
        return nib.streamlines.load(path).tractogram

    return tracked


@pytest.fixture(scope="module")
def clean():
    return dk.simulate("crossing", (24, 24, 4), affine=OBLIQUE, maps="fa,rk").compute()


@pytest.fixture(scope="module")
def noisy():
    phantom = dk.simulate("crossing", snr=30, maps="fa").compute()
    return phantom, dk.fit(phantom).compute()


def lengths(tractogram):
    steps = (np.linalg.norm(np.diff(line, axis=0), axis=1) for line in tractogram.streamlines)
    return np.array([step.sum() for step in steps])


def enters(tractogram, region, dataset):
    voxels = (np.rint(voxel_places(line, dataset)).astype(int) for line in tractogram.streamlines)
    return np.array([region[tuple(line.T)].any() for line in voxels])


def fibres_along(axes):
    """Standard fibres along (i, j, k, 3) axes, in 1 mm voxels."""
    frames = np.linalg.svd(axes[..., None])[0]
    d, w = model.rotate(model.FIBRE_D, model.FIBRE_W, frames)
    return dk.create_dataset(diffusion_tensor=d, kurtosis_tensor=w)


@pytest.mark.parametrize("bundle", [0, 1])
def test_peaks_pass_a_noisy_crossing_that_the_tensor_does_not(noisy, track, bundle):
    phantom, tensors = noisy
    options = {"seeds": bundle_arms(phantom, bundle), "count": 2000, "min_length": 0}
    passed = {
        method: passes_straight(
            track(tensors, method, **options).streamlines, phantom, bundle
        ).mean()
        for method in ("pk", "odf", "tensor")
    }
    assert min(passed["pk"], passed["odf"]) >= 0.9
    assert passed["tensor"] < 0.4


@pytest.mark.parametrize("method", ["pk", "odf", "tensor"])
def test_a_circle_is_followed_without_drift(track, method):
    x, y, z = np.mgrid[-12.5:13, -12.5:13, 0:1]
    seeds = abs(np.hypot(x, y) - 9) < 1
    tracked = track(fibres_along(np.stack([-y, x, z], -1)), method, seeds=seeds, max_length=120)
    np.testing.assert_allclose(lengths(tracked), 120, rtol=1e-5)
    for line in tracked.streamlines:
        # Euler's method would drift 1.6 mm in the one turn that each end makes.
        assert np.ptp(np.hypot(*(line[:, :2] - 12.5).T)) < 0.1


@pytest.mark.parametrize(("max_angle", "turns"), [(45, False), (55, True)])
def test_a_sharp_turn_stops_a_streamline(track, max_angle, turns):
    axes = np.zeros((20, 30, 1, 3))
    axes[:10], axes[10:] = [1, 0, 0], [np.cos(np.radians(50)), np.sin(np.radians(50)), 0]
    seeds = np.zeros((20, 30, 1))
    seeds[2, 2] = 1
    tracked = track(fibres_along(axes), seeds=seeds, max_angle=max_angle, min_length=1)
    assert {line[:, 0].max() > 10.5 for line in tracked.streamlines} == {turns}


def test_every_limit_holds_in_a_noisy_brain(track):
    scan = dk.simulate("brain", (30, 36, 14), snr=15, affine=OBLIQUE, maps="fa").compute()
    scan["mask"][:8] = False
    tensors = dk.derive_maps(dk.fit(scan, "wls"), "fa,md").compute()
    limits = {"step": 0.7, "max_angle": 20, "min_fa": 0.25, "min_length": 15, "max_length": 30}
    tracked = track(tensors, sample="fa,md", **limits)
    assert len(tracked) == 300
    assert 15 <= lengths(tracked).min() < 17
    assert 29 < lengths(tracked).max() <= 30
    assert not enters(tracked, ~scan.mask.values, scan).any()
    for line in tracked.streamlines:
        steps = np.diff(line, axis=0)
        np.testing.assert_allclose(np.linalg.norm(steps, axis=1), 0.7, atol=1e-4)
        assert np.sum(steps[1:] * steps[:-1], axis=1).min() > 0.49 * np.cos(np.radians(20.1))

    places = voxel_places(tracked.streamlines.get_data(), scan).T
    for name in ("md", "fa"):
        image = tensors[name].values
        known, total = (
            map_coordinates(values, places, order=1, mode="grid-constant")
            for values in (1.0 * np.isfinite(image), np.nan_to_num(image))
        )
        np.testing.assert_allclose(
            tracked.data_per_point[name].get_data().ravel(), total / known, rtol=1e-3
        )
    assert 0.2499 < (total / known).min() < 0.26


def test_regions_select_among_the_same_streamlines(clean, track):
    near, far, wall = np.zeros((3, 24, 24, 4), bool)
    near[2, :13], far[20, 10:], wall[12, :, 0] = True, True, True
    every = track(clean, count=1000)
    wanted = enters(every, near, clean) & enters(every, far, clean) & ~enters(every, wall, clean)
    assert 50 < wanted.sum() < 200
    chosen = track(clean, count=int(wanted.sum()), include=[near, far], exclude=wall)
    np.testing.assert_array_equal(
        chosen.streamlines.get_data(), every.streamlines[wanted].get_data()
    )


def test_seeds_fill_their_region_and_respect_fa(clean, track):
    short = {"min_length": 0, "max_length": 0.02, "step": 0.01, "count": 3000}
    places = voxel_places(track(clean, seed_fa=0.5, **short).streamlines.get_data()[1::3], clean)
    counts = np.zeros(clean.fa.shape)
    np.add.at(counts, tuple(np.rint(places).astype(int).T), 1)
    assert counts[clean.fa <= 0.5].sum() < 5  # A point may lie a step from its seed.
    assert (counts[clean.fa > 0.5] > 0).mean() > 0.9
    assert np.std(places - np.rint(places), axis=0) == pytest.approx([12**-0.5] * 3, rel=0.05)


def test_radial_kurtosis_is_about_the_peak_being_followed(track):
    phantom = dk.simulate("crossing", (24, 24, 2), share=0.6, maps="rk").compute()
    pk = dk.along(phantom, np.eye(3)[:2], "pk").pk.values[12, 12, 0]
    assert abs(pk[0] - pk[1]) > 0.3
    for bundle in (0, 1):
        tracked = track(phantom, seeds=bundle_arms(phantom, bundle), sample=["rk"])
        points, rk = tracked.streamlines.get_data(), tracked.data_per_point["rk"].get_data()
        np.testing.assert_allclose(rk[abs(points).max(axis=1) < 6], pk[bundle], rtol=1e-5)
        np.testing.assert_allclose(rk[abs(points[:, bundle]) > 10], phantom.rk[0, 12, 0], rtol=1e-5)


def test_too_few_streamlines_are_written_with_a_warning(clean, tmp_path):
    with pytest.warns(InputWarning, match="--max-seeds"):
        assert dk.track(clean, tmp_path / "b.tck", max_seeds=40).seeds == 40


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_length": 200}, "least length is 200 mm"),
        ({"exclude": np.ones((24, 24, 4))}, "enter one to exclude"),
        ({"step": 100}, "None could take a step"),
    ],
)
def test_keeping_nothing_is_a_failure_that_changes_no_file(clean, tmp_path, options, cause):
    dk.track(clean, tmp_path / "a.tck", count=1)
    before = snapshot(tmp_path)
    for name in ("a.tck", "new/b.trk"):
        with pytest.raises(dk.InputError, match=cause):
            dk.track(clean, tmp_path / name, count=1, overwrite=True, **options)
    assert snapshot(tmp_path) == before


def test_small_voxels_give_the_same_streamlines_in_small(clean, track, tmp_path):
    tensors = {name: clean[name].values for name in ("diffusion_tensor", "kurtosis_tensor")}
    human, mouse = (dk.create_dataset(**tensors, affine=np.diag([s, s, s, 1])) for s in (2, 0.125))
    dk.write_store(mouse, tmp_path / "mouse.zarr")
    run("track", tmp_path / "mouse.zarr", "--count", 300, "--out", tmp_path / "mouse.tck")
    small = np.concatenate(read_streamlines(tmp_path / "mouse.tck"))
    np.testing.assert_allclose(16 * small, track(human).streamlines.get_data(), atol=1e-3)


@pytest.mark.parametrize(
    ("sides", "shape", "millimetres"),
    [
        ([2, 2, 2], (96, 96, 60), (10, 250)),
        ([1.25, 1.25, 1.25], (145, 174, 145), (10, 250)),
        ([0.5, 0.5, 0.5], (300, 360, 300), (2.5, 250)),
        ([0.125, 0.125, 0.125], (40, 40, 20), (0.625, 15.625)),
    ],
)
def test_default_lengths_suit_the_brain(sides, shape, millimetres):
    limits = limits_of(Options(TRACKING), Grid(shape, np.diag([*sides, 1])))
    assert (limits.least_steps * limits.step, limits.most_steps * limits.step) == millimetres


def test_the_tensor_needs_no_kurtosis_and_grey_matter_leads_nowhere(clean, track):
    tracked = track(clean[["diffusion_tensor"]], "tensor", seed_fa=0, min_fa=0, min_length=0)
    for line in tracked.streamlines:
        assert degrees_between(line[-1] - line[0], OBLIQUE[:3, :2].T).min() < 0.01


def test_either_handedness_gives_the_same_streamlines_in_the_world(tmp_path):
    phantom = dk.simulate(
        "crossing", (24, 24, 6), affine=OBLIQUE, snr=100, bval=model.BVALS, bvec=model.BVECS
    ).compute()
    image = nib.Nifti1Image(phantom.dwi.values, OBLIQUE)
    seeds = nib.Nifti1Image(np.uint8(bundle_arms(phantom, 0)), OBLIQUE)
    results = []
    for order in ([[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[2, 1], [1, -1], [0, -1]]):
        stored, folder = image.as_reoriented(np.array(order)), tmp_path / str(len(results))
        files = write_scan(folder, np.asarray(stored.dataobj), affine=stored.affine)
        nib.save(seeds.as_reoriented(np.array(order)), folder / "seeds.nii")
        run("fit", files.dwi, "--out", folder, "--estimator", "wls", "--maps", "fa")
        for name in ("a.tck", "a.trk"):
            run(
                "track",
                folder,
                "--out",
                folder / name,
                "--seeds",
                folder / "seeds.nii",
                "--count",
                50,
            )
            results.append(read_streamlines(folder / name))
    assert passes_straight(results[0], phantom, 0).mean() > 0.9
    for other in results[1:]:
        np.testing.assert_allclose(np.concatenate(other), np.concatenate(results[0]), atol=1e-3)


def test_fact_on_our_peaks_draws_our_streamlines(tmp_path):
    phantom = dk.simulate("crossing", (24, 24, 4), angle=75, affine=OBLIQUE).compute()
    dk.write_store(phantom, tmp_path / "fit.zarr")
    arms = bundle_arms(phantom, 1)
    seeds = save(tmp_path / "seeds.nii", np.uint8(arms), OBLIQUE)
    ours, theirs = tmp_path / "ours.tck", tmp_path / "theirs.tck"
    run("peaks", tmp_path / "fit.zarr", "--out", tmp_path / "peaks.nii")
    run("track", tmp_path / "fit.zarr", "--out", ours, "--seeds", seeds, "--count", 3000)
    options = ["-seed_image", seeds, "-select", 3000, "-step", 1, "-angle", 35, "-minlength", 10]
    mrtrix("tckgen", "-algorithm", "FACT", tmp_path / "peaks.nii", theirs, *options, "-nthreads", 0)
    densities = []
    for path in (ours, theirs):
        assert passes_straight(read_streamlines(path), phantom, 1).mean() > 0.8
        mrtrix("tckmap", path, path.with_suffix(".nii"), "-template", seeds, "-precise")
        densities.append(nib.load(path.with_suffix(".nii")).get_fdata().ravel())
    assert np.corrcoef(densities)[0, 1] > 0.95


def test_without_a_mask_streamlines_stay_out_of_the_air(tmp_path):
    head = dk.simulate("brain", (24, 28, 8), snr=30)
    paths = write_scan(tmp_path, head.dwi.values, head.bval.values, scheme_of(head).directions)
    fit = dk.fit(dk.open_dwi(paths.dwi), "wls").compute()
    air = (fit.fit_flags.values & dk.FitFlag.BACKGROUND) > 0
    assert dk.derive_maps(fit, "fa").fa.isnull().values[air].mean() > 0.99
    # The first release fitted the air, and only flagged it.
    scan = dk.open_dwi(paths.dwi)
    fit = dk.fit(scan.assign(mask=scan.mask | True), "wls").compute()
    assert (dk.derive_maps(fit, "fa").fa.values[air] > 0.3).mean() > 0.5
    dk.track(fit, tmp_path / "a.tck", count=200, min_length=2)
    points = nib.streamlines.load(tmp_path / "a.tck").streamlines.get_data()
    voxels = nib.affines.apply_affine(np.linalg.inv(nib.load(paths.dwi).affine), points)
    assert not air[tuple(np.rint(voxels).astype(int).T)].any()
