import numpy as np
import pytest

from dkiscale.io.scan.files import ScanFiles
from dkiscale.pipeline.source import find_source
from tests.support import files


@pytest.mark.parametrize("chunk_bytes", [4_000, 25_000, 10**9])
def test_only_the_masked_signal_reaches_scratch(scan_files, tmp_path, chunk_bytes):
    signal = files.load(scan_files.dwi)
    mask = np.random.default_rng(0).random(signal.shape[:3]) < 0.4
    mask[..., :2] = False  # whole chunks with nothing in them
    files.save(scan_files.mask, mask.astype(np.uint8))
    source = find_source(ScanFiles(scan_files.dwi, mask=scan_files.mask))
    with source.open(tmp_path / "scratch", chunk_bytes, whole=False) as scan:
        np.testing.assert_array_equal(scan.dwi, np.where(mask[..., None], signal, np.nan))
        sizes = [p.stat().st_size for p in (tmp_path / "scratch").rglob("*") if p.is_file()]
    assert sum(sizes) == signal[mask].nbytes + 4 * len(sizes)
