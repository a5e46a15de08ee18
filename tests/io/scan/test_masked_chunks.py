import numpy as np
import pytest
import zarr

from dkiscale.io.files.disk import OnDisk
from dkiscale.io.scan.files import ScanFiles
from dkiscale.pipeline.source import NiftiSource
from tests.support import files


@pytest.mark.parametrize("chunk_bytes", [4_000, 25_000, 10**9])
def test_only_the_masked_signal_reaches_scratch(scan_files, tmp_path, chunk_bytes):
    signal = files.load(scan_files.dwi)
    mask = np.random.default_rng(0).random(signal.shape[:3]) < 0.4
    mask[..., :2] = False  # whole chunks with nothing in them
    files.save(scan_files.mask, mask.astype(np.uint8))
    source, scratch = NiftiSource(ScanFiles(scan_files.dwi, mask=scan_files.mask)), tmp_path / "new"
    scratch.mkdir()
    scan = source.open(OnDisk(scratch), chunk_bytes, whole=False)
    np.testing.assert_array_equal(scan.dwi, np.where(mask[..., None], signal, np.nan))
    sizes = [p.stat().st_size for p in scratch.rglob("*") if p.is_file() and p.name != "zarr.json"]
    assert sum(sizes) == signal[mask].nbytes + 4 * len(sizes)

    # It is Zarr: a (voxel, volume) array for each chunk, with voxels in NIfTI's order.
    arrays = dict(zarr.open_group(scratch, mode="r").arrays())
    parts = [arrays[name][:] for name in sorted(arrays, key=lambda name: name.split("-")[::-1])]
    np.testing.assert_array_equal(np.concatenate(parts), signal.transpose(2, 1, 0, 3)[mask.T])


@pytest.mark.parametrize("spare", [0, -1])
def test_a_masked_signal_that_fits_in_memory_is_not_written(scan_files, tmp_path, spare):
    signal, mask = files.load(scan_files.dwi), files.load(scan_files.mask) > 0
    source, scratch = NiftiSource(ScanFiles(scan_files.dwi, mask=scan_files.mask)), tmp_path / "new"
    scratch.mkdir()
    scan = source.open(OnDisk(scratch), 4_000, False, 4 * signal[mask].size + spare)
    np.testing.assert_array_equal(scan.dwi, np.where(mask[..., None], signal, np.nan))
    assert any(scratch.iterdir()) == (spare < 0)
