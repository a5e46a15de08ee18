import gzip
import threading
import time

import numpy as np
import pytest

from dkiscale.base.errors import InputError
from dkiscale.io.files import ahead
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.scan.files import ScanFiles
from dkiscale.pipeline.source import NiftiSource
from tests.support import files


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(ahead, "_BLOCK_BYTES", 1000)


def test_no_more_is_held_than_is_allowed_and_closing_ends_the_thread(tmp_path):
    content = np.random.default_rng(0).bytes(100_500)
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(content))
    before = set(threading.enumerate())
    with ahead.InflatedAhead(path, 5000) as raw:
        while not raw._blocks.full():
            time.sleep(0.001)
        assert raw._blocks.qsize() == 5
        assert raw.read(2345) == content[:2345]
    assert set(threading.enumerate()) <= before
    with ahead.InflatedAhead(path, 5000) as stream:
        pieces = [stream.read(size) for size in (10, 10**6, 1)]
        assert pieces == [content[:10], content[10:], b""]


CHANGES = {
    "whole": lambda packed: packed,
    "in two members": lambda packed: b"".join(
        gzip.compress(part)
        for part in np.array_split(np.frombuffer(gzip.decompress(packed), "u1"), 2)
    ),
    "not gzipped": gzip.decompress,
}


def opened(scan_files, folder, most):
    named = ScanFiles(scan_files.dwi)
    folder.mkdir()
    with named.inflating_ahead(most):
        assert bool(named.ahead) == bool(most)
        return NiftiSource(named).open(OnDisk(folder), 25_000)


@pytest.mark.parametrize("change", CHANGES)
def test_a_scan_that_is_inflated_ahead_is_the_same_scan(scan_files, tmp_path, change):
    signal = files.load(scan_files.dwi)
    scan_files.dwi.write_bytes(CHANGES[change](scan_files.dwi.read_bytes()))
    early, plain = (opened(scan_files, tmp_path / str(most), most) for most in (5000, 0))
    np.testing.assert_array_equal(early.dwi, signal)
    assert early.attrs == plain.attrs


@pytest.mark.parametrize("place", [-6, -3000])
def test_damage_is_still_found(scan_files, tmp_path, place):
    packed = bytearray(scan_files.dwi.read_bytes())
    packed[place] ^= 0xFF
    scan_files.dwi.write_bytes(packed)
    with pytest.raises(InputError, match="damaged") as refusal:
        opened(scan_files, tmp_path / "new", 5000)
    assert scan_files.dwi.name in str(refusal.value)
