"""The forms follow MRtrix3's lut.cpp, fslpy's atlases.py, and ITK-SNAP's own writer."""

import nibabel as nib
import numpy as np
import pytest

from dkiscale.analysis.roi.labels import read_labels
from dkiscale.analysis.roi.lookup import read_names
from dkiscale.base.errors import InputError, InputWarning
from dkiscale.io.files.disk import OnDisk

BOTH = {1: "Thalamus", 2: "Putamen"}


def fsl(kind, first):
    labels = [f'<label index="{first + n - 1}" x="0" y="0" z="0">{BOTH[n]} </label>' for n in BOTH]
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas version="1.0"><header>'
        f"<type>{kind}</type></header><data>{''.join(labels)}</data></atlas>"
    )


def names_in(text, tmp_path):
    (tmp_path / "lut").write_text(text)
    return read_names(OnDisk(tmp_path / "lut"))


@pytest.mark.parametrize(
    "text",
    [
        "index\tlabel\tatlas_name\n1\tThalamus\tx\n2\tPutamen\tx\n",
        "index\tlabel\tname\n1\tTh\tThalamus\n2\tPu\tPutamen\n",
        "Label,Name\n1,Thalamus\n2,Putamen\n",
        "# nodes\n1 L.TH Thalamus 0 9 9 255\n1 L.TH Thalamus-Proper 0 9 9 255\n"
        "2 L.PU Putamen 9 0 9 255\n",
        "1 Thalamus 0 9 9 0\n1 Thalamus-Proper 0 9 9 0\n2 Putamen 9 0 9 0\n",
        "1 Thalamus 1\r\n2 Putamen 2\r\n\r\n",
        "THAG\tThalamus\t1\nNLG\tPutamen\t2\n",
        '# IDX -R- -G- -B- -A-- VIS MSH LABEL\n  1 255 0 0 1 1 1  "Thalamus"\n'
        '  2 0 255 0 0.5 1 1  "Putamen"\n',
        "1 0.0 0.93 0.0 Thalamus\n2 1.0 0.5 0 Putamen\n",
        fsl("Label", 1),
        fsl("Probabilistic", 0),
        fsl("Probabalistic", 0),
        "<atlas><data><label><index>1</index><name>Thalamus</name></label>"
        "<label><index>2</index><name>Putamen</name></label></data></atlas>",
    ],
)
def test_each_tools_table_gives_the_same_names(text, tmp_path):
    assert names_in(text, tmp_path) == BOTH


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 Thalamus 7101\n2 Putamen 7011\n", BOTH | {7101: "Thalamus", 7011: "Putamen"}),
        ("1 Area 4\n2 Area 6\n", {1: "Area 4", 2: "Area 6"}),
        ("1 L Putamen 0 0 0 0\n2 R Putamen 0 0 0 0\n", {1: "L Putamen", 2: "R Putamen"}),
        ("1 BG Caudate 0 0 0 255\n1 BG Putamen 0 0 0 255\n", {1: "Caudate + Putamen"}),
        ('1 255 0 0 1 1 1 "Lesion #2, left"\n', {1: "Lesion #2, left"}),
    ],
)
def test_no_part_of_a_name_is_lost(text, expected, tmp_path):
    assert names_in(text, tmp_path) == expected


@pytest.mark.parametrize(
    ("text", "cause"), [(fsl("", 0), "the label, or one less"), ("<atlas>", "not valid XML")]
)
def test_unclear_xml_is_refused(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        names_in(text, tmp_path)


def labels_in(values, dtype, tmp_path):
    image = nib.Nifti1Image(np.reshape(values, (-1, 1, 1)).astype(float), np.eye(4), dtype=dtype)
    nib.save(image, tmp_path / "labels.nii")
    return read_labels(OnDisk(tmp_path / "labels.nii")).image.ravel()


@pytest.mark.parametrize(
    ("labels", "factor", "dtype"),
    [([0, 1, 2], 0.988, "f4"), (range(117), 1, "u1"), ([0, 2, 17, 41, 1001, 2035], 1, "i2")],
)
def test_labels_scaled_by_a_header_are_rounded(labels, factor, dtype, tmp_path):
    with pytest.warns(InputWarning, match="rounded to whole numbers"):
        assert list(labels_in(np.array(labels) * factor, dtype, tmp_path)) == list(labels)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([0, 1, 1.02, 2], "f4"), ([0, 0.02, 1], "f4"), ([0, 0.7], "f4"), ([0, 17, 41, 2035], "u1")],
)
def test_interpolated_or_ruined_labels_are_refused(values, dtype, tmp_path):
    with pytest.raises(InputError, match="labels are whole numbers"):
        labels_in(values, dtype, tmp_path)
