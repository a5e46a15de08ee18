import pytest

from tests.support.sequences import try_sequences


def test_on_a_disk(tmp_path):
    try_sequences(tmp_path, tmp_path, 6)


@pytest.mark.services
@pytest.mark.xdist_group("s3")
def test_in_an_object_store(s3, tmp_path):
    try_sequences(tmp_path, "s3://lab/sequences", 2)
