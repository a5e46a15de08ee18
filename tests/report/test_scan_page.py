import base64
import html
import io
import itertools
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import dkiscale as dk
from dkiscale.dataset.build import build_dataset
from dkiscale.dataset.grid import Grid
from dkiscale.io.store.stored import open_stored
from dkiscale.maps.registry import MAPS
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.report.scan_page import scan_page
from tests.support import files, model


def pictures(page, name):
    """A map's views by plane, as (row, column, 3) colours."""
    found = re.findall(rf'<img alt="{name}, (\w+),[^>]*base64,([^"]+)"', page)
    return [
        (plane, np.asarray(Image.open(io.BytesIO(base64.b64decode(text))).convert("RGB")))
        for plane, text in found
    ]


def page_of(dataset, folder):
    dk.write_report(dataset, folder / "report.html", overwrite=True)
    return (folder / "report.html").read_text(encoding="utf-8")


def maps_dataset(affine=files.LAS, **images):
    shape = next(iter(images.values())).shape
    dataset = build_dataset(Grid(shape, affine), {"mask": np.ones(shape, bool)})
    return dataset.assign({name: (("i", "j", "k"), image) for name, image in images.items()})


def test_volumes_keep_the_numbers_that_exclude_takes(tmp_path):
    signal = model.noisy_scan((8, 8, 3), 40)
    signal[:, :, 1, 20] *= 0.3
    scan = files.write_scan(tmp_path, signal)
    page = page_of(dk.derive_maps(dk.fit(dk.open_dwi(scan.dwi, exclude="3,5-7"))), tmp_path)
    assert "Volume 20 loses a slice" in page and "Signal is lost in slice 1." in page
    assert '<pre id="remedy">--exclude 3,5-7,20</pre>' in page
    assert "volume 61, b" in page and "volume 5, b" not in page
    assert "4 other volumes were left out" in methods_of(page)[0]


ORDERS = itertools.cycle(itertools.permutations(range(3)))


@pytest.mark.parametrize(
    ("order", "signs"), [(next(ORDERS), signs) for signs in itertools.product((1, -1), repeat=3)]
)
def test_views_are_anatomical_however_voxels_are_stored(order, signs, tmp_path):
    x, y, z = np.meshgrid(*(np.linspace(0, 1, n) for n in (8, 10, 6)), indexing="ij")
    stored = {
        name: nib.Nifti1Image(rising, np.diag([2.0, 2, 3, 1])).as_reoriented(np.c_[order, signs])
        for name, rising in {"fa": x, "ka": y, "kfa": z}.items()
    }
    images = {name: np.asarray(image.dataobj) for name, image in stored.items()}
    page = page_of(maps_dataset(stored["fa"].affine, **images), tmp_path)
    to_the_right = {"axial": "fa", "coronal": "fa", "sagittal": "ka"}
    upward = {"axial": "ka", "coronal": "kfa", "sagittal": "kfa"}
    for name in ("fa", "ka"):
        views = pictures(page, name)
        assert {plane for plane, _ in views} == set(upward)
        for plane, picture in views:
            grey = picture[..., 0].astype(int)
            assert grey[0, -1] - grey[0, 0] == 255 * (to_the_right[plane] == name)
            assert grey[0, 0] - grey[-1, 0] == 255 * (upward[plane] == name)
    assert re.findall(r'alt="fa, axial, z = (\d+) mm"', page) == ["0", "3", "6", "9", "12", "15"]
    assert "aspect-ratio: 0.8889" in page  # A coronal view is 16 mm by 18.


def test_scales_are_fixed_and_missing_values_stand_out(tmp_path):
    mk = np.full((6, 6, 1), 0.5)
    mk[2, 2] = np.nan
    page = page_of(maps_dataset(mk=mk, md=np.full(mk.shape, 1.5e-3)), tmp_path)
    ((_, kurtosis),), ((_, diffusivity),) = pictures(page, "mk"), pictures(page, "md")
    assert abs(int(kurtosis[0, 0, 0]) - 64) <= 1 and abs(int(diffusivity[0, 0, 0]) - 128) <= 1
    assert (kurtosis[..., 0] != kurtosis[..., 1]).sum() == 1
    assert "2.78% missing" in page


def test_colour_fa_follows_world_axes(tmp_path):
    tensors = np.broadcast_to([0.2e-3, 2e-3, 0.2e-3, 0, 0, 0], (4, 4, 4, 6))
    swapped = np.array([[0, 2.0, 0, 0], [2, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    page = page_of(build_dataset(Grid((4, 4, 4), swapped), {"diffusion_tensor": tensors}), tmp_path)
    fa = 1.8 / np.sqrt(4.08)
    assert pictures(page, "color-fa")[0][1][0, 0].tolist() == [0, round(255 * fa), 0]


def test_the_page_stays_under_two_megabytes_with_every_map_as_noise(tmp_path):
    noise = np.random.default_rng(0).random((200, 200, 12), np.float32)
    names = [entry.variable for entry in MAPS.values() if not entry.dims]
    scale = {name: 3e-3 if MAPS[name.replace("_", "-")].units == "mm^2/s" else 2 for name in names}
    page = page_of(maps_dataset(**{name: noise * scale[name] for name in names}), tmp_path)
    assert len(page.encode()) < 2e6
    assert all(pictures(page, name.replace("_", "-")) for name in names)


def methods_of(page):
    text = html.unescape(re.search(r'id="methods-text">(.*?)</p>', page)[1])
    return text, re.findall(r"<li>(.*?)</li>", page[page.index('id="references"') :])


@pytest.mark.parametrize("estimator", ["wls", "mean-signal"])
def test_the_methods_say_what_was_run_and_nothing_else(estimator, tmp_path):
    scan = dk.simulate("voxels", (5, 4, 1), snr=50)[["dwi", "mask"]]
    maps = dk.derive_maps(dk.fit(scan, estimator), "fa" if estimator == "wls" else "msk")
    text, references = methods_of(page_of(maps, tmp_path))
    assert "least squares" in text and "30 at b = 2000 s/mm²" in text
    assert ("mean signal of each shell" in text) == (estimator == "mean-signal")
    assert not re.search(f"{estimator}|--|“|gain|noise|DIPY", text)
    assert ("fractional anisotropy (FA)" in text) == (estimator == "wls")
    assert ("kurtosis tensors" in text) == (estimator == "wls")
    assert "(MK)" not in text and "averaged over directions" not in text
    assert ESTIMATORS[estimator].citation.split("; ")[0] in references
    cited = {int(n) for group in re.findall(r"\[([\d, ]+)\]", text) for n in group.split(",")}
    assert cited == set(range(1, len(references) + 1))


def test_the_methods_name_each_maps_own_integrator(tmp_path):
    tensors = dk.fit(dk.simulate("voxels", (5, 4, 1), snr=50)[["dwi", "mask"]], "wls")
    maps = dk.derive_maps(dk.derive_maps(tensors, "mk"), "ka", "adaptive")
    text, _ = methods_of(page_of(maps, tmp_path))
    assert "For MK, kurtosis was averaged over directions by reduction to" in text
    assert "For KA, kurtosis was averaged over directions by adaptive subdivision" in text


@pytest.mark.parametrize("name", ["cfin-slice", "dipy-small101d"])
def test_real_scans_without_masks(name, tmp_path):
    page = page_of(dk.derive_maps(dk.fit(files.open_real(name), "wls")), tmp_path)
    assert pictures(page, "mk") and "RMS residual by volume" in page
    assert not re.search(r"\b(nan|inf)\b", re.sub(r"base64,[^\"]+", "", page))


def test_denoising_is_shown_and_cited(tmp_path):
    scan = dk.simulate("voxels", (12, 12, 2), snr=20)[["dwi", "mask"]]
    page = page_of(dk.derive_maps(dk.fit(dk.denoise(scan, "pca"), "wls"), "md"), tmp_path)
    assert pictures(page, "denoise-residual")
    assert "Removed from each volume" in page and "Variance of each component" in page
    assert "first processed by projection on" in methods_of(page)[0]


def test_a_fit_that_failed_everywhere_still_gets_its_page(tmp_path):
    scan = dk.simulate("voxels", (3, 3, 2))[["dwi", "mask"]]
    page = page_of(dk.derive_maps(dk.fit(scan.assign(dwi=scan.dwi * np.nan))), tmp_path)
    assert "NOT_FITTED" in page and "100% missing" in page


def test_refusals_lose_nothing(store, tmp_path):
    (tmp_path / "mine.html").write_text("<p>mine")
    assert "will not be replaced" in files.refusal(
        "report", store, "--out", tmp_path / "mine.html", "--overwrite"
    )
    assert (tmp_path / "mine.html").read_text() == "<p>mine"
    assert ".html" in files.refusal("report", store, "--out", tmp_path / "page.pdf")
    files.run("report", store, "--out", tmp_path / "page.html")
    assert "--overwrite" in files.refusal("report", store, "--out", tmp_path / "page.html")
    with pytest.raises(dk.InputError, match="no maps"):
        dk.write_report(dk.simulate("voxels", 4)[["dwi", "mask"]], tmp_path / "none.html")
    assert {p.name for p in tmp_path.iterdir()} == {"mine.html", "page.html", ".page.html.dkiscale"}


def test_fit_writes_the_page_that_its_store_gives(scan_files, tmp_path):
    out = tmp_path / "out"
    files.run("fit", scan_files.dwi, "--out", out, "--report")
    assert (out / "report.html").read_text(encoding="utf-8") == scan_page(open_stored(out))
    files.run("fit", scan_files.dwi, "--out", out, "--overwrite")
    assert not (out / "report.html").exists()


def test_a_page_does_not_import_matplotlib(store, tmp_path):
    code = (
        "import sys, dkiscale; dkiscale.write_report(*sys.argv[1:]); "
        "assert 'matplotlib' not in sys.modules"
    )
    command = [sys.executable, "-c", code, store, tmp_path / "page.html"]
    subprocess.run(command, check=True, cwd=files.ROOT)


def test_the_methods_keep_a_surnames_capital(tmp_path):
    maps = dk.create_dataset(diffusion_tensor=model.FIBRE_D)
    maps.attrs["options"] = {"denoise": ["mppca", "gaussian"]}
    dk.write_report(maps, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "by Marchenko-Pastur PCA" in page and "then processed by smoothing of" in page


def test_the_methods_tell_of_the_table_and_of_no_check_that_passed(tmp_path):
    paths = files.write_scan(tmp_path, model.noisy_scan((4, 4, 2), 40))
    scan = dk.open_dwi(paths.dwi, flip="x", swap="xy", accept="phase-image")
    text, _ = methods_of(page_of(dk.derive_maps(dk.fit(scan)), tmp_path))
    assert "negated along x" in text and "axes x and y were exchanged" in text
    assert "Bayesian" in text and not re.search("phase|bayes|“|--", text)


def test_a_suspect_slice_is_shown_beside_the_signal_that_it_lost(tmp_path):
    scan = dk.simulate("brain", (16, 20, 6), snr=100, seed=1)[["dwi", "mask"]].compute()
    whole = scan["dwi"].values[:, :, 3, 40] * scan["mask"].values[:, :, 3]
    scan["dwi"][:, :, 3, 40] *= 0.3
    maps = dk.derive_maps(dk.fit(scan), "fa")
    assert not pictures(page_of(maps, tmp_path), "measured")
    dk.write_store(maps.assign(dwi=scan["dwi"]), tmp_path / "kept.zarr")
    for source in (maps.assign(dwi=scan["dwi"]), tmp_path / "kept.zarr"):
        page = page_of(source, tmp_path)
        ((_, measured),), ((_, fitted),) = pictures(page, "measured"), pictures(page, "fitted")
        assert "Slice 3 of volume 40" in page
        assert measured.sum() / fitted.sum() == pytest.approx(0.3, abs=0.02)
        shown, lost = np.sort(fitted[..., 0], None)[-100:], np.sort(whole, None)[-100:]
        np.testing.assert_allclose(shown / shown.mean(), lost / lost.mean(), rtol=0.1)


def test_the_methods_name_the_tensors_although_only_maps_were_kept(tmp_path):
    maps = maps_dataset(mk=np.ones((4, 4, 1))).assign_attrs(options={"estimator": "wls"})
    assert "diffusion and kurtosis tensors" in methods_of(page_of(maps, tmp_path))[0]
