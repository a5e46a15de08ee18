import gzip
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from isal import igzip

import dkiscale as dk
from dkiscale.io.files.paths import locate
from dkiscale.io.nifti.checksum import file_checksum
from tests.support import files, inputs, model
from tests.support.inputs import assert_true_tensors, refused, rewrite, warned


@pytest.fixture
def clean(tmp_path):
    return inputs.write_clean(tmp_path / "a scan", affine=inputs.oblique())


@pytest.mark.parametrize(
    ("dtype", "slope", "intercept", "expected"),
    [
        ("i2", 0.37, 5, lambda stored: stored * np.float32(0.37) + 5),
        ("i2", 0, 5, lambda stored: stored),
        ("i2", np.nan, np.nan, lambda stored: stored),
        ("i4", 2, np.nan, lambda stored: 2 * stored),
        ("u2", 1, 0, lambda stored: stored),
        ("f8", 1, 0, lambda stored: stored),
    ],
)
def test_stored_numbers_are_scaled_and_outputs_are_not(clean, dtype, slope, intercept, expected):
    stored = (inputs.signal() * (60 if dtype == "u2" else 30)).astype(dtype)
    rewrite(files.save(clean.dwi, stored, inputs.oblique()), scl_slope=slope, scl_inter=intercept)
    np.testing.assert_allclose(dk.open_dwi(clean.dwi).dwi, expected(stored * 1.0), rtol=2e-7)
    out = clean.dwi.parent / "out"
    files.run("fit", clean.dwi, "--out", out, "--estimator", "wls", "--maps", "md")
    written = nib.load(out / "md.nii.gz")
    assert (written.get_data_dtype(), written.dataobj.slope, written.dataobj.inter) == ("f4", 1, 0)
    np.testing.assert_allclose(written.dataobj, inputs.D[..., :3].mean(axis=-1), rtol=1e-3)


def gzip_members(path):
    content = gzip.decompress(path.read_bytes())
    pieces = [content[:100], content[100:4000], content[4000:], b""]
    path.write_bytes(b"".join(map(gzip.compress, pieces)))


def with_extension(path):
    image = nib.load(path)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 9000))
    nib.save(nib.Nifti1Image(image.get_fdata(), image.affine, image.header), path)


def as_pair(path, name):
    nib.save(nib.Nifti1Pair(files.load(path), inputs.oblique()), path.with_name("dwi.img"))
    return path.with_name(name)


WAYS_OF_WRITING = {
    "plain": lambda path: path,
    "gzip named nii": lambda path: path.rename(path.with_name("dwi.nii")),
    "nii named gz": lambda path: rewrite(path),
    "upper case": lambda path: path.rename(path.with_name("dwi.NII.GZ")),
    "several gzip members": gzip_members,
    "padded gzip": lambda path: path.write_bytes(path.read_bytes() + bytes(512)) and None,
    "extension": with_extension,
    "offset of zero": lambda path: rewrite(path, vox_offset=0),
    "volumes on the fifth axis": lambda path: rewrite(path, dim=[5, *inputs.SHAPE, 1, 62, 1, 1]),
    "pair by hdr": lambda path: as_pair(path, "dwi.hdr"),
    "pair by img": lambda path: as_pair(path, "dwi.img"),
}


@pytest.mark.parametrize("way", WAYS_OF_WRITING)
def test_every_way_of_writing_reads_alike_and_has_its_checksum(clean, way):
    scan = dk.open_dwi(WAYS_OF_WRITING[way](clean.dwi) or clean.dwi, mask=clean.mask)
    np.testing.assert_array_equal(scan.dwi, inputs.signal())
    copy = shutil.copytree(clean.dwi.parent, clean.dwi.parent.with_name("copy"))
    assert {"dwi", "bval", "bvec", "mask"} <= set(scan.attrs["inputs"])
    for entry in scan.attrs["inputs"].values():
        file = locate(copy / entry["path"].rpartition("scan")[2][1:])
        assert file_checksum(file) == entry["checksum"]


@pytest.mark.parametrize("name", ["dwi.nii", "dwi.nii.gz"])
def test_one_changed_voxel_changes_the_checksum(tmp_path, name):
    signal = inputs.signal()
    before = file_checksum(locate(files.save(tmp_path / name, signal)))
    signal[1, 1, 1, 1] += 1
    assert file_checksum(locate(files.save(tmp_path / name, signal))) != before


def test_the_sform_wins_with_a_warning(clean):
    rewrite(clean.dwi, qform_code=1, qoffset_x=40)
    assert_true_tensors(warned(clean.dwi, "disagree", "sform is used", "(40.00,", dwi=clean.dwi))


def test_either_form_will_do_alone(clean):
    rewrite(clean.dwi, qform_code=0, quatern_b=0.1)
    assert_true_tensors(dk.open_dwi(clean.dwi))
    inputs.write_clean(clean.dwi.parent, affine=inputs.oblique())
    rewrite(clean.dwi, qform_code=1, sform_code=0, srow_x=[9, 9, 9, 9])
    assert_true_tensors(dk.open_dwi(clean.dwi))


def test_a_broken_sform_falls_back_to_the_qform(clean):
    rewrite(clean.dwi, qform_code=1, srow_x=[0, 0, 0, 0])
    assert_true_tensors(warned("sform is singular", "qform is used", dwi=clean.dwi))
    rewrite(clean.dwi, qform_code=0)
    refused(clean.dwi, "singular", "Repair", dwi=clean.dwi)


def test_with_neither_form_the_guess_is_stated(tmp_path):
    paths = inputs.write_clean(tmp_path)
    rewrite(paths.dwi, qform_code=0, sform_code=0)
    assert_true_tensors(warned(paths.dwi, "neither", "axes LAS", dwi=paths.dwi))


def test_shear_is_no_disagreement(clean):
    image = nib.Nifti1Image(inputs.signal(), files.LAS + 0.2 * np.eye(4, k=1) * [0, 1, 0, 0])
    image.set_qform(image.affine, 1)
    nib.save(image, clean.dwi)
    assert not dk.open_dwi(clean.dwi).attrs["warnings"]


def test_damage_anywhere_in_a_gzip_file_is_refused(clean):
    whole = clean.dwi.read_bytes()
    start = whole.index(b"\0", 10) + 1 if whole[3] else 10  # Its header has no checksum.
    for place in np.linspace(start + 30, len(whole) - 1, 25).astype(int):
        flipped = bytes([whole[place] ^ 16])
        for content in (whole[:place], whole[:place] + flipped + whole[place + 1 :]):
            clean.dwi.write_bytes(content)
            refused(clean.dwi, dwi=clean.dwi)


def test_data_beyond_the_last_voxel_gets_a_warning(clean):
    rewrite(clean.dwi)
    clean.dwi.write_bytes(clean.dwi.read_bytes() + bytes(6000))
    assert_true_tensors(warned("6 kB follow the last voxel", dwi=clean.dwi))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.ones(inputs.SHAPE, "f4"), "single 3-D image"),
        (np.ones((*inputs.SHAPE, 62), "c8"), "complex64"),
        (np.ones((*inputs.SHAPE, 62), [(colour, "u1") for colour in "RGB"]), "RGB"),
        (np.ones((*inputs.SHAPE, 31, 2), "f4"), "5 dimensions"),
        (np.zeros((*inputs.SHAPE, 62), "f4"), "every value is zero"),
    ],
)
def test_what_is_no_diffusion_series_is_refused(clean, data, cause):
    refused(files.save(clean.dwi, data), cause, dwi=clean.dwi)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dim": [4, 900, 900, 900, 62, 1, 1, 1]}, "header claims 181 GB"),
        ({"dim": [4, 32767, 32767, 32767, 62, 1, 1, 1]}, "limit is 1,000,000,000"),
        ({"dim": [4, 1, 1, 1, 30000, 1, 1, 1]}, "limit is 20,000"),
        ({"dim": [4, -4, 3, 2, 62, 1, 1, 1]}, "dimensions"),
        ({"vox_offset": np.nan}, "byte nan"),
        ({"datatype": 77}, "77"),
        ({"magic": b""}, "Analyze"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_impossible_header_is_refused(clean, fields, cause, pack):
    rewrite(clean.dwi, **fields)
    clean.dwi.write_bytes(pack(clean.dwi.read_bytes()))
    refused(clean.dwi, cause, dwi=clean.dwi)


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (bytes(128) + b"DICM" + bytes(400), "dcm2niix -z y"),
        (b"NRRD0005\ntype: short\n", "DWIConvert"),
        (gzip.compress(b"mrtrix image\ndim: 2,2,2\n"), "mrconvert"),
        (b"version https://git-lfs", "git lfs pull"),
        (b"PK\3\4", "Unpack"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_get_their_converter_whatever_their_name(clean, content, remedy):
    clean.dwi.write_bytes(content)
    refused(clean.dwi, remedy, dwi=clean.dwi)


def test_a_dicom_folder_gets_its_converter(tmp_path):
    (tmp_path / "series 5").mkdir()
    (tmp_path / "series 5" / "IM0001").write_bytes(bytes(128) + b"DICM")
    message = files.refusal("fit", tmp_path / "series 5", "--out", tmp_path / "out")
    assert f"dcm2niix -z y -o . '{tmp_path / 'series 5'}'" in message


def test_the_command_offered_for_mif_works(clean, tmp_path):
    mif = clean.dwi.with_name("scan.mif")
    files.mrtrix("mrconvert", clean.dwi, "-fslgrad", clean.bvec, clean.bval, mif)
    command = files.refusal("fit", mif, "--out", tmp_path / "out").split("Convert it: ")[1]
    subprocess.run(command.splitlines()[0], shell=True, check=True, cwd=tmp_path)
    assert_true_tensors(dk.open_dwi(tmp_path / "dwi.nii.gz"))


def test_missing_files_and_dangling_links_are_named(clean, tmp_path):
    refused("no such file", dwi=clean.dwi / "below a file")
    refused("Check the path", dwi=tmp_path / ("long" * 100))
    clean.dwi.unlink()
    clean.dwi.symlink_to(tmp_path / "annex")
    refused(clean.dwi, tmp_path / "annex", "Fetch", dwi=clean.dwi)


def test_reading_leaves_the_input_folder_alone(clean):
    before = files.snapshot(clean.dwi.parent)
    clean.dwi.parent.chmod(0o555)
    try:
        np.testing.assert_array_equal(dk.open_dwi(clean.dwi, mask="auto").bval, model.BVALS)
    finally:
        clean.dwi.parent.chmod(0o755)
    assert files.snapshot(clean.dwi.parent) == before


def test_a_file_is_inflated_once_however_many_chunks_it_makes(tmp_path, monkeypatch):
    signal, inflated = model.noisy_scan(), []
    paths = files.write_scan(tmp_path, signal)
    read = igzip.IGzipFile.read

    def counted(stream, size):
        inflated.append(len(content := read(stream, size)))
        return content

    monkeypatch.setattr(igzip.IGzipFile, "read", counted)
    scan = dk.open_dwi(paths.dwi, chunk_size="2kB", mask="auto").compute()
    np.testing.assert_array_equal(scan.dwi, signal)
    assert signal.nbytes <= sum(inflated) < 2 * signal.nbytes
