import pytest

from tests.support import cohorts


@pytest.fixture
def bids(tmp_path, warm):
    return cohorts.make_dataset(tmp_path / "my study", 3)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "the results"
