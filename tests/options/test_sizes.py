import pytest

from dkiscale import InputError
from dkiscale.options.resources import CHUNK_SIZE


@pytest.mark.parametrize(("text", "size"), [("4G", 4e9), ("1.5 MiB", 3 * 2**19), ("2000", 2000)])
def test_sizes_are_read(text, size):
    assert CHUNK_SIZE.read(text) == size


def test_a_forgotten_unit_is_refused():
    with pytest.raises(InputError, match="as in 16MB"):
        CHUNK_SIZE.read("16")
