"""A study of three sites and two visits, from its images to its tables, by commands alone."""

import shutil
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from tests.analysis.test_resample import itk_text
from tests.support import cohorts, files, model

pytestmark = [
    pytest.mark.usefixtures("warm"),
    pytest.mark.filterwarnings("ignore::dkiscale.base.errors.InputWarning"),
    pytest.mark.xdist_group("study"),
]
SHAPE, SPOILT_VOLUME = (14, 16, 6), 20
PEOPLE = pd.DataFrame(
    {
        "participant_id": ["sub-01", "sub-02", "sub-03", "sub-04"],
        "site": ["east", "north", "west", "east"],
        "group": ["control", "patient", "=patient", "control"],
        "age": [31, 45, 52, 60],
        "code": [123456789012, 2, 3, "n/a"],
        "mean": [0.123456789123, 2, 3, 4],
    }
)
B_SCALES = {"east": 1, "north": 1, "west": 1.25}
CORRUPT, SPOILT, WITHDRAWN = "sub-01_ses-2", "sub-02_ses-1", "sub-04_ses-1"
KEPT = ["sub-01_ses-1", SPOILT, "sub-02_ses-2", "sub-03_ses-1", "sub-03_ses-2", "sub-04_ses-2"]
NAMES = {1: "Left-front", 2: "Left-back", 3: "Right-front", 4: "Right-back"}
ATLAS = (1 + (np.indices(SHAPE)[1] > 7) + 2 * (np.indices(SHAPE)[0] > 6)).astype(np.int16)


def write_visit(root, person, visit):
    """Each head lies elsewhere, a whole number of voxels from the template's."""
    stem, seed = f"{person.participant_id}_ses-{visit}", 10 * person.Index + visit
    folder, bvals = root / "bids" / person.participant_id, model.BVALS * B_SCALES[person.site]
    scan = dk.simulate("brain", SHAPE, snr=40, seed=seed, bval=bvals, bvec=model.BVECS).compute()
    signal, affine = scan.dwi.values.copy(), files.LAS + np.outer([1, 0, 0, 0], [0, 0, 0, 2 * seed])
    if stem == SPOILT:
        signal[..., SPOILT_VOLUME] *= 0.3
    made = files.write_scan(folder / f"ses-{visit}" / "dwi", signal, bvals, affine=affine)
    files.save(made.mask, scan.mask.values.astype(np.uint8), affine)
    if stem == CORRUPT:
        made.dwi.write_bytes(made.dwi.read_bytes()[:-5000])
    for path in made:
        kind = "brain" if path == made.mask else "preproc"
        path.rename(path.with_name(f"{stem}_desc-{kind}_{path.name}"))
    (root / f"{stem}_from-Mini_to-dwi_xfm.txt").write_text(itk_text(2 * seed))
    ages = "".join(f"ses-{n}\t{person.age + n - 0.5}\n" for n in (1, 2))
    (folder / f"{person.participant_id}_sessions.tsv").write_text(f"session_id\tage\n{ages}")


@pytest.fixture(scope="module")
def study(tmp_path_factory, kept_children):
    root = tmp_path_factory.mktemp("study")
    cohorts.make_dataset(root / "bids", 0)
    PEOPLE.to_csv(root / "bids" / "participants.tsv", sep="\t", index=False)
    for person in PEOPLE.itertuples():
        for visit in (1, 2):
            write_visit(root, person, visit)
    files.save(root / "tpl-Mini_dseg.nii.gz", ATLAS)
    (root / "dseg.tsv").write_text(
        pd.Series(NAMES, name="name").to_csv(sep="\t", index_label="index")
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dkiscale.cohort.run.runner.Children", lambda: kept_children)
        patch.chdir(root)
        fit = ["run", "bids", "out", "participant", "--maps", "fa,md,mk", "--workers", 1]
        files.run(*fit, expect=1)
        files.run("run", "bids", "out", "group")
        suggested = Path("out/suggested-exclusions.tsv").read_text()
        mine = (
            f"{CORRUPT}\tall\tcorrupt\n" * (CORRUPT not in suggested) + f"{WITHDRAWN}\tall\tleft\n"
        )
        Path("out/exclusions.tsv").write_text(suggested + mine)
        before = times(root)
        files.run(*fit)
        assert {name[:12] for name, time in times(root).items() if before[name] != time} == {SPOILT}
        files.run(
            *("resample", "out", "--template", "tpl-Mini_dseg.nii.gz", "--out", "mini"),
            *("--transform", "[{scan}_from-Mini_to-dwi_xfm.txt,1]", "--workers", 1),
        )
    return root


def times(root):
    return {path.name: path.stat().st_mtime_ns for path in root.glob("out/sub-*/*/dwi/*")}


def native(study, scan, name):
    (path,) = study.glob(f"out/sub-*/*/dwi/{scan}_*param-{name}_dwimap.nii.gz")
    (mask,) = study.glob(f"bids/sub-*/*/dwi/{scan}_*mask.nii.gz")
    return np.where(files.load(mask) > 0, files.load(path), np.nan)


def roi(study, out, *options):
    atlas = ["--labels", study / "tpl-Mini_dseg.nii.gz", "--lut", study / "dseg.tsv"]
    moving = ["--transform", study / "{scan}_from-Mini_*.txt", "--workers", 1]
    return files.run("roi", study / "out", *atlas, *moving, "--out", out, *options)


@pytest.mark.filterwarnings("default::dkiscale.base.errors.InputWarning")
def test_the_wide_table_is_what_nibabel_and_pandas_make_of_the_maps(study, tmp_path):
    said = roi(study, tmp_path / "wide.csv", "--wide", "--where", "fa>0.2").stderr
    assert "2 scans excluded" in said
    table = pd.read_csv(tmp_path / "wide.csv", index_col="scan")
    assert list(table.index) == KEPT
    for scan, row in table.iterrows():
        voxels = pd.DataFrame({n: native(study, scan, n).ravel() for n in ("fa", "md", "mk")})
        voxels["region"] = [NAMES[label].replace("-", "_") for label in ATLAS.ravel()]
        means = voxels.query("fa > 0.2").groupby("region").mean().unstack()
        assert list(row[[f"{name}_{region}" for name, region in means.index]]) == pytest.approx(
            list(means), rel=1e-6
        )
    people = PEOPLE.set_index("participant_id").loc[table["participant_id"]]
    assert list(table["participant_id"] + "_ses-" + table["session"].astype(str)) == KEPT
    assert list(table["age"]) == list(people["age"] + table["session"].to_numpy() - 0.5)
    assert list(table["site"]) == list(people["site"])
    assert list(table["group"]) == list(people["group"].replace("=patient", "'=patient"))
    assert list(table["protocol"].str.contains("2500:30")) == list(people["site"] == "west")
    assert set(table["verdict"]) <= {"sound", "look"}
    assert ",123456789012,0.123456789123," in (tmp_path / "wide.csv").read_text()
    (store,) = study.glob(f"out/sub-*/*/dwi/{SPOILT}_*.zip")
    assert dk.open_store(store).attrs["options"]["excluded_volumes"] == [SPOILT_VOLUME]


def test_long_tables_carry_the_scan_s_columns_after_their_own(study, tmp_path):
    roi(study, tmp_path / "long.parquet", "--se")
    roi(study, tmp_path / "wide.parquet", "--wide", "--value", "se")
    long, wide = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("long", "wide"))
    described = ["participant_id", "session", "protocol", "verdict", "ses", "site", "group", "age"]
    assert list(long)[12:] == ["se", *described, "code", "mean_given"]
    first = long.query("map == 'mk' and label == 1").reset_index()
    pd.testing.assert_frame_equal(first[described], wide[described])
    assert list(first["se"]) == list(wide["mk_Left_front"]) and (first["se"] > 0).all()


def test_a_tract_that_a_scan_lacks_shifts_no_other(study, tmp_path):
    for scan in KEPT:
        (tmp_path / scan).mkdir()
        affine = nib.load(next(study.glob(f"bids/*/*/dwi/{scan}_*mask.nii.gz"))).affine
        for label, name in list(enumerate(["AF", "CST"], 1))[scan == KEPT[0] :]:
            files.save(tmp_path / scan / f"{name}.nii", np.uint8(label == ATLAS), affine)
    command = [
        "roi",
        study / "out",
        "--weights",
        tmp_path / "{scan}",
        "--maps",
        "mk",
        "--workers",
        1,
    ]
    files.run(*command, "--shard", "1/6", "--out", tmp_path / "first.tsv")
    assert pd.read_table(tmp_path / "first.tsv")[["label", "name"]].to_numpy().tolist() == [
        [2, "CST"]
    ]
    files.run(*command, "--wide", "--out", tmp_path / "wide.tsv")
    table = pd.read_table(tmp_path / "wide.tsv")
    assert list(table)[-2:] == ["mk_AF", "mk_CST"]
    assert list(table["mk_AF"].isna()) == [scan == KEPT[0] for scan in KEPT]
    expected = [np.nanmean(native(study, scan, "mk")[ATLAS == 2]) for scan in KEPT]
    assert list(table["mk_CST"]) == pytest.approx(expected, rel=1e-6)


@pytest.fixture(scope="module")
def stack(study):
    files.run(
        "export", study / "mini", "--to", "stack", "--maps", "mk,fa", "--out", study / "stack"
    )
    return study / "stack"


def test_a_stack_has_the_maps_in_the_order_of_its_table(study, stack):
    table, image = pd.read_table(stack / "scans.tsv"), nib.load(stack / "mk.nii.gz")
    assert list(table["scan"]) == KEPT and list(table["age"][:2]) == [31.5, 45.5]
    assert table["verdict"].notna().all()
    expected = np.stack([native(study, scan, "mk") for scan in KEPT], -1)
    np.testing.assert_allclose(image.get_fdata(), np.nan_to_num(expected), rtol=1e-6)
    np.testing.assert_array_equal(files.load(stack / "mask.nii.gz"), np.isfinite(expected).all(-1))
    np.testing.assert_allclose(image.affine, files.LAS)


def test_mrtrix_tests_a_stack_as_scipy_does(stack, tmp_path):
    from scipy.stats import ttest_ind

    assert files.mrtrix("mrinfo", stack / "mk.nii.gz", "-size").split() == ["14", "16", "6", "6"]
    files.mrtrix("mrconvert", stack / "mk.nii.gz", tmp_path / "mk-[].nii")
    (tmp_path / "files.txt").write_text("\n".join(sorted(p.name for p in tmp_path.glob("mk-*"))))
    ill = pd.read_table(stack / "scans.tsv")["group"].ne("control").to_numpy()
    np.savetxt(tmp_path / "design.txt", np.column_stack([np.ones(len(ill)), ill]))
    (tmp_path / "contrast.txt").write_text("0 1\n")
    inputs = [tmp_path / f"{name}.txt" for name in ("files", "design", "contrast")]
    files.mrtrix("mrclusterstats", *inputs, stack / "mask.nii.gz", f"{tmp_path}/", "-notest")
    files.mrtrix("mrconvert", tmp_path / "tvalue.mif", tmp_path / "t.nii", "-strides", "-1,2,3")
    mask = files.load(stack / "mask.nii.gz") > 0
    values = files.load(stack / "mk.nii.gz")[mask].astype(float)
    expected = ttest_ind(values[:, ill], values[:, ~ill], axis=1).statistic
    np.testing.assert_allclose(files.load(tmp_path / "t.nii")[mask], expected, atol=1e-3)


def test_a_stack_is_replaced_whole_and_refusals_leave_it(study, stack, tmp_path):
    out = shutil.copytree(stack, tmp_path / "stack")
    before, (store,) = files.snapshot(out), study.glob(f"out/*/*/dwi/{SPOILT}_*.zip")
    for source, more, cause in [
        (study / "mini", [], "--overwrite"),
        (study / "out", ["--overwrite"], "different grids"),
        (study / "mini", ["--overwrite", "--maps", "rk"], "no scalar map rk"),
        (store, ["--overwrite"], "only a cohort can be stacked"),
    ]:
        assert cause in files.refusal("export", source, "--to", "stack", "--out", out, *more)
    assert files.snapshot(out) == before
    files.run(
        "export", study / "mini", "--to", "stack", "--maps", "md", "--out", out, "--overwrite"
    )
    assert {path.name for path in out.glob("[!.]*")} == {"md.nii.gz", "mask.nii.gz", "scans.tsv"}


def test_the_first_release_s_cohorts_give_tables_and_stacks(tmp_path):
    with tarfile.open(files.ROOT / "tests/cohort/released/version-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    template = nib.load(tmp_path / "template.nii.gz")
    atlas = files.save(tmp_path / "all.nii", np.ones(template.shape, np.uint8), template.affine)
    command = ["roi", tmp_path / "fitted", "--weights", atlas, "--wide", "--workers", 1]
    files.run(*command, "--transform", f"[{tmp_path / 'shift.mat'},1]", "--out", tmp_path / "t.tsv")
    files.run("export", tmp_path / "moved", "--to", "stack", "--out", tmp_path / "stack")
    table, mk = pd.read_table(tmp_path / "t.tsv"), files.load(tmp_path / "stack/mk.nii.gz")
    assert list(table["age"]) == list(pd.read_table(tmp_path / "stack/scans.tsv")["age"])
    assert list(table["age"]) == [31, 42, 53] and table["verdict"].notna().all()
    np.testing.assert_allclose(table["mk_1"], mk.mean((0, 1, 2), float, where=mk != 0), rtol=1e-6)
