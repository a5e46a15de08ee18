"""The test by voxel: from a cohort's stores to its files."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import dkiscale as dk
from dkiscale.analysis.stats.core import observed
from dkiscale.base.errors import InputWarning
from tests.support import cohorts, files
from tests.support.stats_inputs import (
    LOWERED,
    MODEL,
    RAISED,
    SHAPE,
    cohort_dataset,
    covariates,
)

SCANS = covariates(18, visits=2)


def compare(cohort, **options):
    return dk.stats(cohort, MODEL, "group", **{"draws": 99, **options})


@pytest.fixture(scope="module")
def cohort():
    """One voxel lacks a scan by its mask, one by its fit, and one lacks too many."""
    made = cohort_dataset(SCANS)
    made.mask[3, 2, 2, 2], made.mk[3, 2, 2, 2] = False, 0
    made.mk[5, 5, 1, 1] = made.mk[:6, 5, 2, 1] = np.nan
    return made


@pytest.fixture(scope="module")
def written(cohort, tmp_path_factory):
    out = tmp_path_factory.mktemp("stats") / "result"
    return compare(cohort, out=out).sel(map="mk"), out


def test_each_voxel_is_tested_as_a_region_with_its_values_would_be(cohort, written):
    found, _ = written
    values = cohort.mk.where(cohort.mask).stack(label=["i", "j", "k"], create_index=False)
    table = (
        values.to_pandas()
        .stack(future_stack=True)
        .rename("mean")
        .reset_index()
        .merge(SCANS)
        .assign(map="mk")
    )
    regions = compare(table)
    for name in ("effect", "se", "t", "df", "p", "p_fdr", "count"):
        np.testing.assert_allclose(found[name].values.ravel(), regions[name], 1e-5, 1e-30)
    assert found["count"][2, 2, 2] == len(SCANS) - 1 and abs(found.effect[2, 2, 2] - 0.5) < 0.08


def test_images_lie_on_the_grid_and_untested_voxels_have_a_p_of_one(written):
    found, out = written
    untested = np.zeros(SHAPE, bool)
    untested[0] = untested[5, 2, 1] = True
    np.testing.assert_array_equal(found.mask, ~untested)
    for name in ("effect", "se", "t", "df", "p", "p-fdr", "p-fwe", "count", "cluster"):
        image = nib.load(out / "mk" / f"{name}.nii.gz")
        np.testing.assert_array_equal(image.get_fdata(), found[name.replace("-", "_")].fillna(0))
        np.testing.assert_allclose(image.affine, files.LAS)
        assert b"patient minus control" in image.header["descrip"].item()
        assert not name.startswith("p") or (image.get_fdata()[untested] == 1).all()
    assert found["count"][5, 2, 1] == len(SCANS) - 6


def test_clusters_are_the_planted_blocks(written):
    found, out = written
    clusters = pd.read_csv(out / "clusters.tsv", sep="\t")
    assert clusters["cluster"].tolist() == [1, 2] and (clusters["p_fwe"] == 0.01).all()
    for row, block in zip(clusters.itertuples(), (RAISED, LOWERED), strict=True):
        own = (found.cluster == row.cluster).values
        assert own[block].all() and own.sum() == row.voxels <= own[block].size + 1
        assert row.volume_mm3 == pytest.approx(10 * row.voxels)
        peak = np.unravel_index(np.argmax(np.where(own, abs(found.t), 0)), SHAPE)
        np.testing.assert_allclose([row.x, row.y, row.z], (files.LAS @ [*peak, 1])[:3])
        assert (row.t, row.mean_effect) == pytest.approx(
            (found.t[peak].item(), found.effect.values[own].mean()), rel=1e-5
        )


def test_the_page_plots_each_scans_mean_in_a_cluster(cohort, written):
    found, out = written
    page = (out / "report.html").read_text()
    mean = cohort.mk.where(cohort.mask & (found.cluster == 1))[3].mean().item()
    assert f"{SCANS.scan[3]} ({SCANS.group[3]}, {SCANS.site[3]}): {mean:.4g}" in page
    assert f"{len(SCANS)} scans of 18 participants at 3 sites" in page


def test_a_study_with_no_effect_has_an_empty_table(cohort, tmp_path):
    dk.stats(cohort, MODEL, "age", draws=99, out=tmp_path)
    assert pd.read_csv(tmp_path / "clusters.tsv", sep="\t").empty
    assert "No voxel is significant" in (tmp_path / "report.html").read_text()


def test_a_header_has_room_for_the_direction_of_an_interaction(tmp_path):
    both = cohort_dataset(covariates(40, visits=2))
    dk.stats(both, "group * session", "group:session", draws=19, out=tmp_path)
    header = nib.load(tmp_path / "mk/cluster.nii.gz").header
    assert header["descrip"].item().endswith(b"(patient - control) x (2 - 1)")


def test_smoothing_is_a_weighted_mean_within_each_mask(cohort):
    valid = (cohort.mask & cohort.mk.notnull()).values
    sds = [0, *(5 / 2.35482 / np.array([2, 2, 2.5]))]
    total, weight = (
        ndimage.gaussian_filter(x.astype(float), sds, mode="constant")
        for x in (np.where(valid, cohort.mk, 0), valid)
    )
    smoothed = cohort.assign(mk=cohort.mk.copy(data=np.where(valid, total / weight, np.nan)))
    spoilt = cohort.assign(mk=cohort.mk.where(cohort.mask, 1e6))
    np.testing.assert_allclose(compare(spoilt, fwhm=5).t, compare(smoothed).t, rtol=1e-3, atol=1e-3)


def test_a_mask_limits_the_test_and_permutation_needs_every_scan(cohort, tmp_path):
    region = np.zeros(SHAPE, np.uint8)
    region[RAISED] = 1
    first = cohort.isel(scan=(SCANS["session"] == "1").to_numpy())
    found = compare(first, mask=files.save(tmp_path / "m.nii", region), method="permutation")
    np.testing.assert_array_equal(found.mask[0], region & (found["count"][0] == 18))


def test_tiles_workers_and_clusters_change_nothing(cohort, written, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(observed, "TILE_VALUES", 5000)
    first = compare(cohort, draws=300, workers=1)
    np.testing.assert_allclose(first.t[0], written[0].t, rtol=1e-6)
    xr.testing.assert_identical(compare(cohort.chunk(scan=4, k=2), draws=300, workers=3), first)
    quiet = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **quiet) as client:
        xr.testing.assert_identical(compare(cohort.chunk(scan=1), draws=300), first)
        assert "largest" in client.cluster.scheduler.task_prefixes


def test_no_file_is_replaced_unasked_or_left_from_another_test(cohort, tmp_path):
    both = cohort.assign(fa=cohort.mk / 2)
    compare(both, maps="mk,fa", out=tmp_path)
    before = files.snapshot(tmp_path)
    for options, words in [
        ({"maps": "mk,fa"}, "--overwrite"),
        ({"maps": "mk", "overwrite": True}, "add fa to --maps"),
        ({"maps": "mk,fa", "overwrite": True, "memory": "100MB"}, "too little"),
    ]:
        with pytest.raises(dk.InputError, match=words):
            compare(both, out=tmp_path, **options)
    with pytest.raises(dk.InputError, match="no voxel of fa"):
        compare(both.assign(fa=both.fa * 0), maps="mk,fa", seed=1, out=tmp_path, overwrite=True)
    assert files.snapshot(tmp_path) == before
    compare(both, maps="fa,mk", seed=1, out=tmp_path, overwrite=True)
    assert files.snapshot(tmp_path).keys() == before.keys()


def test_the_command_takes_a_cohorts_covariates_and_exclusions(tmp_path, warm):
    bids, fits, out = cohorts.make_dataset(tmp_path / "bids", 9), tmp_path / "fits", tmp_path / "r"
    people = {"participant_id": [f"sub-{n:02}" for n in range(1, 10)], "group": [*"ababababa"]}
    pd.DataFrame(people).to_csv(bids / "participants.tsv", sep="\t", index=False)
    cohorts.run(bids, fits, "--outputs", "zarr")
    (fits / "exclusions.tsv").write_text("scan\tvolumes\treason\nsub-09\tall\tsneezed\n")
    test = ["stats", fits, "--model", "group", "--test", "group", "--draws", 99]
    assert "--accept small-group" in files.refusal(*test, "--out", out)
    test += ["--accept", "small-group"]
    assert "b minus a" in files.run(*test, "--maps", "md,mk", "--out", out).stdout
    assert "sub-09: sneezed" in (out / "report.html").read_text()
    with pytest.warns(InputWarning, match="excluded"):
        opened = dk.open_cohort(fits)
    means = opened.md.groupby("group").mean().values
    effect = files.load(out / "md/effect.nii.gz")
    np.testing.assert_allclose(effect, np.nan_to_num(means[1] - means[0]), atol=1e-9)
    assert "fitted scans" in files.refusal(*test, "--out", fits, "--overwrite")
    assert "no scalar map rk" in files.refusal(*test, "--maps", "rk", "--out", tmp_path / "x")
