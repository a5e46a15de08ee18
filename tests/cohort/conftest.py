import pytest

from dkiscale.cohort import dispatch
from dkiscale.cohort.run.process import Children
from tests.support import cohorts


class KeptChildren(Children):
    def close(self, busy_too=True):
        pass


@pytest.fixture(scope="session")
def kept_children():
    children = KeptChildren()
    yield children
    Children.close(children)


@pytest.fixture
def warm(kept_children, monkeypatch):
    """Runs in this process share their worker processes, each of which takes seconds to start."""
    monkeypatch.setattr(dispatch, "Children", lambda: kept_children)


@pytest.fixture
def bids(tmp_path, warm):
    return cohorts.make_dataset(tmp_path / "my study", 3)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "the results"
