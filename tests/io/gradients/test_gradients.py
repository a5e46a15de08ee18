import csv
import itertools
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dkiscale as dk
from tests.support import files, inputs, model
from tests.support.inputs import assert_true_tensors, refused, warned

GAMMA = 2.6751987e8


@pytest.fixture
def clean(tmp_path):
    return inputs.write_clean(tmp_path, affine=inputs.oblique())


def edit(path, change):
    numbers = np.loadtxt(path)
    change(numbers)
    np.savetxt(path, numbers)


@st.composite
def spellings(draw):
    """A function from a table of numbers to the bytes of a file."""
    separator = draw(st.sampled_from([" ", "  ", "\t", ",", ", ", ";", "\u00a0"]))
    number = draw(st.sampled_from(["{:.9g}", "{:.8e}", "{:+.8f}", "{:.8E}", '"{:.8f}"']))
    mark = draw(st.sampled_from(".," if "," not in separator and "g" not in number else "."))
    end = draw(st.sampled_from(["\n", "\r\n", "\r", " \n\n", separator + "\n"]))
    title = draw(st.sampled_from(["", "# made by hand, 1.5 T\n", "gradients\n", "\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    transposed = draw(st.booleans())

    def spell(numbers):
        rows = np.atleast_2d(numbers).T if transposed else np.atleast_2d(numbers)
        text = end.join(separator.join(map(number.format, row)) for row in rows)
        return (title + text.replace(".", mark)).encode(encoding)

    return spell


@given(spellings(), spellings(), spellings())
def test_any_spelling_gives_the_true_tensors(tmp_path_factory, first, second, third):
    paths = inputs.write_clean(tmp_path_factory.mktemp("scan"), affine=inputs.oblique())
    paths.bval.write_bytes(first(np.loadtxt(paths.bval)))
    paths.bvec.write_bytes(second(np.loadtxt(paths.bvec)))
    assert_true_tensors(dk.open_dwi(paths.dwi))
    grad = paths.dwi.with_name("grad.txt")
    grad.write_bytes(third(np.column_stack([model.BVECS, model.BVALS])))
    np.testing.assert_allclose(dk.open_dwi(paths.dwi, grad=grad).gy, model.BVECS[:, 1], atol=1e-7)


@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.integers(0, 1000),
    st.sampled_from([1, -1]),
)
def test_any_axis_order_and_affine_gives_the_same_world_tensors(
    tmp_path_factory, axes, signs, seed, handedness
):
    def restored(array):
        image = nib.Nifti1Image(array, inputs.oblique(handedness, seed))
        return inputs.restored(image, axes, signs)

    image = restored(inputs.signal())
    paths = files.write_scan(tmp_path_factory.mktemp("s"), image.get_fdata(), affine=image.affine)
    truth = (restored(tensor).get_fdata() for tensor in (inputs.D, inputs.W))
    assert_true_tensors(dk.open_dwi(paths.dwi), *truth)


@pytest.mark.parametrize("affine", [files.LAS, np.diag([2.0, 2, 2, 1]), inputs.oblique(-1)])
def test_fsl_vectors_reach_world_axes_as_in_mrtrix(tmp_path, affine):
    paths = inputs.write_clean(tmp_path, affine=affine)
    table = files.mrtrix("mrinfo", paths.dwi, "-fslgrad", paths.bvec, paths.bval, "-dwgrad")
    scan = dk.open_dwi(paths.dwi)
    ours = np.column_stack([scan.gx, scan.gy, scan.gz, scan.bval])
    np.testing.assert_allclose(ours, np.loadtxt(table.splitlines()), atol=1e-5)


def published_tables():
    path = files.SHARED / "data" / "gradients" / "expected.tsv"
    lines = path.read_text().splitlines() if path.exists() else ["name", "absent"]
    return [pytest.param(row, id=row["name"]) for row in csv.DictReader(lines, delimiter="\t")]


@pytest.mark.parametrize("row", published_tables())
def test_published_tables_read_as_expected(row, tmp_path):
    folder = files.shared_data("gradients", row["name"])
    paths = [folder / name for name in row["files"].split()]
    options = dict(zip(["bval", "bvec"] if len(paths) == 2 else ["grad"], paths, strict=True))
    dwi = files.save(tmp_path / "dwi.nii", np.ones((1, 1, 1, int(row["volumes"])), np.float32))
    if row["name"] == "nonunit-dsi":
        refused(paths[0], "--vector-length normalise", dwi=dwi, **options)
        options["vector_length"] = "normalise"
    with warnings.catch_warnings(action="ignore"):
        scan = dk.open_dwi(dwi, **options)
    assumed = row["name"].startswith(("hcp3t-camino", "dhcp", "commas", "nonunit"))
    assert ["--grad-frame" in text for text in scan.attrs["warnings"]] == [True] * assumed
    bvals = np.sort(scan.bval.values)
    for shell in row["shells"].split():
        span, count = shell.split(":")
        found, bvals = bvals[: int(count)], bvals[int(count) :]
        ends = [float(end) for end in span.split("-")]
        np.testing.assert_allclose(found[[0, -1]], [ends[0], ends[-1]], atol=0.51)
    assert not len(bvals)
    if row["full_rank"] == "yes":
        design = model.design(scan.bval.values, np.column_stack([scan.gx, scan.gy, scan.gz]))
        assert np.linalg.cond(design) == pytest.approx(float(row["condition_as_written"]), rel=0.01)
        dk.fit(scan, "wls")
    else:
        with pytest.raises(dk.InputError, match="shell"):
            dk.fit(scan, "wls")


def other_formats(in_image):
    """Name, heading, columns, and whether the frame has to be assumed."""
    b, world, ones = model.BVALS, model.BVECS, np.ones(62)
    strength = np.sqrt(b * 1e6 / (0.04 - 0.01 / 3)) / (GAMMA * 0.01)
    timings = [0.04 * ones, 0.01 * ones, 0.08 * ones]
    return {
        "mrtrix": ("# command_history: mrinfo -export_grad_mrtrix", [world, b], False),
        "ras": ("R\tA\tS\tB", [world, b], False),
        "lps": ("B L P S", [b, world * [-1, -1, 1]], False),
        "units": ("L,P,S,b-value (s/mm^2)", [world * [-1, -1, 1], b], False),
        "words": ("Left Posterior Superior b value [s/mm2]", [world * [-1, -1, 1], b], False),
        "sentence": ("# The columns are: L P S B.", [world * [-1, -1, 1], b], False),
        "unnamed-fifth": ("L P S B", [world * [-1, -1, 1], b, ones], False),
        "numbered": (",x,y,z,b", [np.arange(62), world, b], False),
        "numbered-from-one": ("", [np.arange(62) + 1, world, b], False),
        "numbered-and-named": ("volume b gx gy gz", [np.arange(62), b, in_image], True),
        "labelled": ("bval gz gy gx", [b, in_image[:, ::-1]], True),
        "b-first": ("", [b, in_image], True),
        "five-column": ("", [in_image, b, ones], True),
        "b-scaled": ("", [in_image * b[:, None]], True),
        "camino-b": ("VERSION: BVECTOR", [in_image, b * 1e6], True),
        "camino-pulses": ("VERSION: STEJSKALTANNER", [in_image, strength, *timings], True),
    }


@pytest.mark.parametrize("name", other_formats(model.BVECS))
def test_other_formats_give_the_true_tensors(clean, name):
    heading, columns, assumed = other_formats(np.loadtxt(clean.bvec).T)[name]
    grad = clean.dwi.with_name("table")
    np.savetxt(grad, np.column_stack(columns), header=heading, comments="")
    if assumed:
        assert_true_tensors(warned(grad, "image axes", "--grad-frame", dwi=clean.dwi, grad=grad))
    assert_true_tensors(dk.open_dwi(clean.dwi, grad=grad, grad_frame="image" if assumed else None))


def test_names_hold_for_a_table_with_a_column_per_volume(clean):
    np.savetxt(clean.bval, [*model.BVECS.T * [[-1], [-1], [1]], model.BVALS], header="L P S B")
    assert_true_tensors(dk.open_dwi(clean.dwi, grad=clean.bval))


def test_a_pair_may_be_saved_from_data_frames(clean):
    x, y, z = np.loadtxt(clean.bvec)
    pd.DataFrame({"z": z, "x": x, "y": y}).to_csv(clean.bvec)
    pd.DataFrame({"b": model.BVALS}).to_csv(clean.bval)
    assert_true_tensors(dk.open_dwi(clean.dwi))


@pytest.mark.parametrize(("cell", "cause"), [("#N/A", "volume 17"), ("#DIV/0!", "'#div/0!'")])
def test_a_spreadsheets_error_is_no_comment(clean, cell, cause):
    cells = clean.bval.read_text().split()
    clean.bval.write_text("\t".join([*cells[:17], cell, *cells[18:]]))
    refused(clean.bval, cause, dwi=clean.dwi)


def test_rotated_vectors_beside_an_mrtrix_table_need_a_choice(clean):
    clean.bval.rename(clean.bval.with_suffix(".b"))
    clean.bvec.rename(clean.bvec.with_suffix(".eddy_rotated_bvecs"))
    refused("dwi.b and dwi.eddy_rotated_bvecs", "--grad", dwi=clean.dwi)


def test_the_frame_can_be_overruled(clean):
    np.savetxt(clean.bvec, model.BVECS.T)
    assert_true_tensors(dk.open_dwi(clean.dwi, grad_frame="world"))


def test_a_camino_scheme_with_two_echo_times_is_refused(clean):
    heading, columns, _ = other_formats(np.loadtxt(clean.bvec).T)["camino-pulses"]
    columns[-1][32:] = 0.1
    np.savetxt(clean.bval, np.column_stack(columns), header=heading, comments="")
    options = {"dwi": clean.dwi, "grad": clean.bval, "grad_frame": "image"}
    refused(clean.bval, "80 to 100 ms", "volumes 32, 33", "--exclude", **options)
    assert dk.open_dwi(**options, exclude="32-61").attrs["acquisition"] == {"EchoTime": 0.08}


@pytest.mark.parametrize("vector", [np.nan, np.inf, 0.3, 7.0])
def test_a_baseline_may_have_any_vector(clean, vector):
    edit(clean.bvec, lambda bvecs: bvecs[:, :2].fill(vector))
    assert_true_tensors(dk.open_dwi(clean.dwi))


@pytest.mark.parametrize(
    ("role", "value"), [("bvec", np.nan), ("bval", -1000), ("bval", np.nan), ("bval", np.inf)]
)
def test_a_bad_entry_is_named_and_can_be_excluded(clean, role, value):
    path = getattr(clean, role)
    edit(path, lambda numbers: numbers[..., 17:18].fill(value))
    refused(path, "volume 17", "--exclude", dwi=clean.dwi)
    assert_true_tensors(dk.open_dwi(clean.dwi, exclude=[17]))


def test_nearly_unit_vectors_are_normalised_and_b_is_kept(clean):
    np.savetxt(clean.bvec, np.loadtxt(clean.bvec) * np.linspace(0.991, 1.009, 62))
    scan = dk.open_dwi(clean.dwi)
    np.testing.assert_array_equal(scan.bval, model.BVALS)
    assert_true_tensors(scan)


def test_lengths_that_encode_b_need_a_choice(clean):
    np.savetxt(clean.bvec, np.loadtxt(clean.bvec) * np.sqrt(model.BVALS / 2000))
    np.savetxt(clean.bval, 2000 * (model.BVALS > 0))
    refused(clean.bvec, "0.707", "--vector-length scale", "normalise", dwi=clean.dwi)
    assert_true_tensors(dk.open_dwi(clean.dwi, vector_length="scale"))
    assert set(dk.open_dwi(clean.dwi, vector_length="normalise").bval.values) == {0, 2000}
    np.savetxt(clean.bval, np.full(62, 2000))
    assert_true_tensors(warned("volumes 0, 1", "trace", dwi=clean.dwi, vector_length="scale"))


@pytest.mark.parametrize(("factor", "units"), [(1e-3, "ms/um2"), (1e6, "s/m2")])
def test_other_units_are_refused_until_named(clean, factor, units):
    np.savetxt(clean.bval, model.BVALS * factor)
    refused(clean.bval, f"--b-units {units}", dwi=clean.dwi)
    assert_true_tensors(dk.open_dwi(clean.dwi, b_units=units))
    arrays = inputs.signal(), model.BVALS * factor, model.BVECS
    with pytest.raises(dk.InputError, match=units):
        dk.create_dataset(*arrays)
    assert_true_tensors(dk.create_dataset(*arrays, b_units=units))


def test_the_wrong_units_option_is_caught(clean):
    refused(clean.bval, "Check --b-units", dwi=clean.dwi, b_units="ms/µm²")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n", "no numbers"),
        (b"0 " * 65, "found 65 b-values, but"),
        (b"0 1000 2000\n1000 2000", "line 2 has 2 numbers"),
        (b"0 1OOO 2000", "'1ooo', which is not a number"),
        (b"O 1000 2000\n0 1000 2000", "'o', which is not a number"),
        (b"0 1_000", "not a number"),
        (b"0 995 1,005 2,000", "thousands"),
        (b"\x1f\x8b\x08\0\0", "not a text file"),
        (b"0 " * 2_000_001, "4 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_spoilt_file_is_refused(clean, content, cause):
    clean.bval.write_bytes(content)
    refused(clean.bval, cause, "--bval", dwi=clean.dwi)


def test_files_given_in_the_wrong_place_are_told_where_to_go(clean):
    refused(clean.bval, clean.bvec, "Swap", dwi=clean.dwi, bval=clean.bvec, bvec=clean.bval)
    refused(clean.bvec, "no b-values", "--bvec", dwi=clean.dwi, grad=clean.bvec)
    refused("two tables", dwi=clean.dwi, grad=clean.bvec, bval=clean.bval)
    np.savetxt(clean.bvec, np.column_stack([model.BVECS, model.BVALS]))
    refused(clean.bvec, "62 rows of 4", "--grad", dwi=clean.dwi)
    np.savetxt(clean.bvec, np.tile([3, 2, 1, 4, 5, 9], (62, 1)))
    refused(clean.bvec, "no known table", dwi=clean.dwi, grad=clean.bvec)


@pytest.mark.parametrize("transposed", [False, True])
def test_lengths_tell_the_rows_from_the_columns_of_three_volumes(tmp_path, transposed):
    paths = inputs.write_clean(tmp_path, np.full(3, 1000.0), model.BVECS[5:8])
    np.savetxt(paths.bvec, np.loadtxt(paths.bvec).T if transposed else np.loadtxt(paths.bvec))
    np.testing.assert_allclose(dk.open_dwi(paths.dwi).gx, model.BVECS[5:8, 0])
    np.savetxt(paths.bvec, model.random_rotations(1)[0])
    np.savetxt(paths.bval, np.full(3, 1000))
    refused(paths.bvec, "its rows or its columns", dwi=paths.dwi)


def test_rotated_vectors_beside_the_plain_ones_need_a_choice(clean):
    rotated = clean.bvec.rename(clean.dwi.with_name("dwi.eddy_rotated_bvecs"))
    assert dk.open_dwi(clean.dwi).attrs["inputs"]["bvec"]["path"] == str(rotated)
    np.savetxt(clean.bvec, model.BVECS.T)
    refused("dwi.bvec", rotated.name, "--bvec", dwi=clean.dwi)
    assert_true_tensors(dk.open_dwi(clean.dwi, bvec=rotated))


@pytest.mark.parametrize("names", [("bvals", "bvecs"), ("dwi.bvals", "dwi.bvecs")])
def test_tables_are_found_under_other_usual_names(clean, names):
    for path, name in zip((clean.bval, clean.bvec), names, strict=True):
        path.rename(path.with_name(name))
    assert_true_tensors(dk.open_dwi(clean.dwi))


@pytest.mark.parametrize("axes", ["x", "y", "z,x"])
def test_a_negated_axis_spoils_only_orientations_and_flip_mends_it(clean, axes):
    signs = [[-1 if axis in axes else 1] for axis in "xyz"]
    np.savetxt(clean.bvec, np.loadtxt(clean.bvec) * signs)
    wrong, right = (
        dk.derive_maps(dk.fit(dk.open_dwi(clean.dwi, flip=flip), "wls")).compute()
        for flip in (None, axes)
    )
    for name in ("md", "fa", "mk", "rk"):
        np.testing.assert_allclose(wrong[name], right[name], rtol=1e-4)
    assert abs(wrong.diffusion_tensor - inputs.D).max() > 1e-4
    np.testing.assert_allclose(right.diffusion_tensor, inputs.D, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *itertools.product(["exclude"], ["3-", "20-17", "-1", [1.5], "0-999999999", "62", "0-61"]),
        ("flip", "w"),
        ("flip", "xx"),
        ("b_units", "furlongs"),
        ("grad_frame", "scanner"),
        ("vector_length", "keep"),
        ("max_b", float("nan")),
    ],
)
def test_a_bad_option_is_refused_by_name(clean, name, value):
    refused(f"--{name.replace('_', '-')}", dwi=clean.dwi, **{name: value})
