import matplotlib.pyplot as plt
import numpy as np
import pytest

import dkiscale as dk
from dkiscale.math.sphere import spiral
from tests.support import files, model

plt.switch_backend("agg")
VOXEL = (1, 2, 0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def scan():
    clean = model.signal(*model.fibres(12)).reshape(3, 4, 1, -1)
    return dk.create_dataset(clean, model.BVALS, model.BVECS, affine=np.diag([-2.0, 2, 2, 1]))


def truth(directions):
    d, w = (tensor.reshape(3, 4, 1, -1)[VOXEL] for tensor in model.fibres(12))
    diffusivity, v = model.along(d, w, directions)
    return 1e3 * diffusivity, v / diffusivity**2


def test_slices_put_the_subjects_right_on_the_right(scan):
    maps = dk.derive_maps(dk.fit(scan, "wls"), "md,fa,color-fa")
    maps["fa"] = maps.fa * 0 + maps.i / 10  # i runs to the left
    figure = dk.plot.slices(maps, "md,fa,color-fa", limits={"md": (0, 2e-3)})
    md, fa, colours = (axes.images[0] for axes in figure.axes[:3])
    np.testing.assert_allclose(fa.get_array()[0], [0.2, 0.1, 0], atol=1e-6)
    np.testing.assert_allclose(md.get_array(), 1e3 * model.FIBRE_D[:3].mean(), rtol=1e-5)
    assert (md.get_clim(), fa.get_clim()) == ((0, 2), (0, 1))
    assert colours.get_array().shape == (4, 3, 3)
    figure.canvas.draw()
    alone = dk.plot.slices(maps.fa.sel(k=0))
    np.testing.assert_array_equal(alone.axes[0].images[0].get_array(), fa.get_array())


def test_signal_shows_the_samples_and_their_fit(scan):
    spoilt = scan.compute().copy(deep=True)
    spoilt["dwi"][(*VOXEL, 10)] += 50
    figure = dk.plot.signal(spoilt, dk.fit(scan, "wls").isel(i=slice(1, None)), VOXEL)
    lines = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    np.testing.assert_allclose(lines["fitted"], scan.dwi[VOXEL], rtol=1e-5)
    np.testing.assert_allclose(lines["residual"], 50 * (np.arange(62) == 10), atol=1e-2)
    assert lines["fit along e₁"][-1] < lines["fit along e₃"][-1]
    figure.canvas.draw()


def test_signal_numbers_volumes_as_exclude_does(scan, tmp_path):
    signal = scan["dwi"].values
    made = files.write_scan(tmp_path, signal)
    kept = dk.open_dwi(made.dwi, exclude=[3, 4])
    figure = dk.plot.signal(kept, dk.fit(kept, "wls"), VOXEL)
    lines = {line.get_label(): line.get_data() for axes in figure.axes for line in axes.lines}
    for name in ("fitted", "measured", "residual"):
        assert list(lines[name][0]) == [0, 1, 2, *range(5, 62)]
    np.testing.assert_allclose(lines["measured"][1], signal[VOXEL][lines["measured"][0]], 1e-6)


@pytest.mark.parametrize("estimator", ["wls", "directional-kapp"])
def test_measured_values_lie_on_the_true_surfaces(scan, estimator):
    given = {"scan": scan} if estimator == "wls" else {}
    figure = dk.plot.glyphs(dk.fit(scan, estimator), VOXEL, "diffusivity,kurtosis", **given)
    for place, axes in enumerate(figure.axes):
        points = np.array(axes.collections[1]._offsets3d).T
        radii = np.linalg.norm(points, axis=1)
        assert len(points) == 60
        np.testing.assert_allclose(radii, truth(points / radii[:, None])[place], rtol=1e-3)
        assert axes.get_xlim()[1] == pytest.approx(truth(spiral(5000))[place].max(), rel=0.02)


def test_all_four_glyphs_are_drawn(scan):
    figure = dk.plot.glyphs(dk.fit(scan, "wls"), VOXEL)
    assert [axes.get_title() for axes in figure.axes] == ["D (µm²/ms)", "K", "pK", "ODF"]
    assert [len(axes.collections) for axes in figure.axes] == [1] * 4


def test_refusals(scan):
    tensors = dk.fit(scan.assign(mask=(scan.dwi[..., 0] > 0) & (scan.i > 0)), "wls")
    for call, cause in [
        (lambda: dk.plot.glyphs(tensors, (9, 0, 0)), "i 0 to 2"),
        (lambda: dk.plot.glyphs(tensors, (0, 0, 0)), "outside the mask"),
        (lambda: dk.plot.signal(tensors, tensors, VOXEL), "needs `dwi`"),
        (lambda: dk.plot.slices(tensors, "mk"), "Choose from"),
        (lambda: dk.plot.slices(tensors, "s0", plane="top"), "axial"),
    ]:
        with pytest.raises(dk.InputError, match=cause):
            call()


def test_the_diffusion_tensor_alone_has_a_glyph():
    tensors = dk.create_dataset(diffusion_tensor=model.FIBRE_D)
    assert len(dk.plot.glyphs(tensors, (0, 0, 0), "diffusivity").axes) == 1
    with pytest.raises(dk.InputError, match="by map"):
        dk.plot.slices(dk.derive_maps(tensors), "fa", limits=(0, 1))


def test_limits_are_used_or_refused_but_never_ignored(scan):
    maps = dk.derive_maps(dk.fit(scan, "wls"), "md,fa")
    figure = dk.plot.slices(maps, "md", limits={"md": np.array([1e-3, 2e-3]), "mk": (0, 1)})
    assert figure.axes[0].images[0].get_clim() == (1, 2)
    with pytest.raises(dk.InputError, match="FA"):
        dk.plot.slices(maps, "fa", limits={"FA": (0, 0.5)})
    for limits in (0.5, (None, 1), (1, 0), "ab"):
        with pytest.raises(dk.InputError, match="two numbers"):
            dk.plot.slices(maps, "fa", limits={"fa": limits})


def test_one_image_may_be_a_mask_but_not_a_series(scan):
    figure = dk.plot.slices(((scan.dwi[..., 0] > 0) & (scan.i > 0)).rename("mask"))
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array()[0], [1, 1, 0])
    with pytest.raises(dk.InputError, match=r"isel\(volume=0\)"):
        dk.plot.slices(scan.dwi)
