import pytest

from tests.support.writers import WRITERS, contents, make_inputs


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    return make_inputs(tmp_path_factory.mktemp("Jane Doe"))


@pytest.fixture(scope="session", params=WRITERS)
def writer(request):
    return WRITERS[request.param]


@pytest.fixture(scope="session")
def old(writer, inputs, tmp_path_factory):
    """The files that the writer makes of the old inputs."""
    writer.write(inputs / "old", out := tmp_path_factory.mktemp("old"), False)
    return contents(out)
