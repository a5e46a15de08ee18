import os

import pytest
from hypothesis import settings

from dkiscale.cohort.run import runner
from dkiscale.cohort.run.process import Children
from tests.support import files, model

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """In CI a skip means that data or a peer is missing, and that is a failure."""
    report = yield
    if report.skipped and os.environ.get("DKISCALE_NO_SKIPS") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"Skipped, which DKISCALE_NO_SKIPS forbids: {report.longrepr[-1]}"
    return report


@pytest.fixture
def scan_files(tmp_path):
    """A small noisy scan on disk, with a mask, in a folder whose name has a space."""
    return files.write_scan(tmp_path / "my scan", model.noisy_scan())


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
    monkeypatch.setattr(runner, "Children", lambda: kept_children)
