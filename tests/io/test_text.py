import gzip

import numpy as np
import pytest

from dkiscale import InputError
from dkiscale.io.text import decode

TEXTS = ["", "0\n", "0 1000", "# b in s/mm²\n0 1000\n", "id\tsite\n1\tZürich\n", "flip\n90°\n"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_small_files_come_back_as_written(encoding):
    for text in TEXTS:
        assert decode(text.encode(encoding), "file", "") == text


def test_valid_utf8_is_never_taken_for_anything_else():
    for text in ("1 ÀÉÈÖÜ\n2 éèàüö\n", "a\u200b,b\n", "被试1,a.nii\n"):
        assert decode(text.encode(), "file", "") == text
    assert decode(b"0 1000\n\x1a\0\0", "file", "") == "0 1000\n"


def test_a_few_accents_of_windows_are_not_taken_for_utf16():
    for text in ("é\n", "1 Précunéus\n"):
        assert decode(text.encode("cp1252"), "file", "") == text


def test_binary_files_are_refused():
    noise = np.random.default_rng(0).bytes(1000)
    for content in (
        noise,
        gzip.compress(noise),
        np.arange(50.0).tobytes(),
        "0 1".encode("utf-16-le"),
    ):
        with pytest.raises(InputError, match=r"a\.bval: not a text file .*\. Give text\."):
            decode(content, "a.bval", "Give text.")
