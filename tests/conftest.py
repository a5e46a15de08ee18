import os

import pytest
from hypothesis import settings

from dkiscale.cohort.run import runner
from dkiscale.cohort.run.process import Children
from tests.support import files, model
from tests.support.browser import chromium
from tests.support.services import s3_server

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# No test may reach Amazon, even by mistake. Those that want a server start their own.
os.environ |= {"AWS_ENDPOINT_URL": "http://127.0.0.1:0", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ.pop("AWS_ENDPOINT_URL_S3", None)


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


@pytest.fixture(scope="session")
def kept_s3():
    with s3_server() as server:
        yield server


@pytest.fixture
def s3(kept_s3):
    """One server for all tests, as it takes 15 s to start. Use a prefix of your own."""
    with kept_s3.in_environment():
        yield kept_s3


class KeptChildren(Children):
    credentials = None

    def run(self, job, limits):
        """A child has the environment that it began with, so other credentials need new ones."""
        now = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        if now != self.credentials:
            super().close(busy_too=False)
            self.credentials = now
        return super().run(job, limits)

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


# Not for the session: Playwright keeps an event loop running, which would upset Dask's.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running
