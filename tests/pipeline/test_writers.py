"""Writing what users make in xarray."""

import json
import threading
import weakref

import dask
import dask.array as da
import h5py
import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.pipeline import batches
from tests.support import cohorts, files, model

SHAPE = (4, 3, 5)


@pytest.fixture(scope="module")
def maps():
    scan = dk.create_dataset(model.noisy_scan(), model.BVALS, model.BVECS, affine=files.LAS)
    return dk.derive_maps(dk.fit(scan), "md,mk,v1,mk-se").compute()


class Source:
    """Scans of random numbers, which counts how often each is read and how many are held."""

    def __init__(self, count):
        self.values = np.random.default_rng(0).random((count, *SHAPE), np.float32)
        self.reads, self.held, self.most = np.zeros(count, int), set(), 0
        self.lock = threading.Lock()

    def read(self, block_id):
        block = self.values[block_id[0]][None].copy()
        with self.lock:
            self.reads[block_id[0]] += 1
            self.held.add(id(block))
            self.most = max(self.most, len(self.held))
        weakref.finalize(block, self.held.discard, id(block))
        return block

    def lazy(self):
        chunks = ((1,) * len(self.values), *SHAPE)
        data = da.map_blocks(
            self.read, chunks=chunks, meta=self.values[:0], name=f"read-{id(self)}"
        )
        like = dk.create_dataset(diffusion_tensor=np.ones((*SHAPE, 6)) * 1e-3, affine=files.LAS)
        return xr.DataArray(data, like.mask.coords, ("scan", "i", "j", "k"), "mk")


@pytest.mark.parametrize("at_once", [24, 512])
def test_a_variable_derived_from_many_scans_streams(at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_CHUNKS_AT_ONCE", at_once)
    source = Source(101)
    mk = source.lazy()
    derived = xr.Dataset({"centred": mk - mk.mean("scan"), "level": mk.mean(["i", "j", "k"])})
    with dask.config.set(num_workers=2):
        dk.write_store(derived, tmp_path / "a.zarr")
    assert source.most <= 24
    assert (source.reads == 2).all()  # for the mean, and for itself

    for stored in (xr.open_zarr(tmp_path / "a.zarr"), dk.open_store(tmp_path / "a.zarr")):
        expected = source.values - source.values.mean(axis=0)
        np.testing.assert_allclose(stored.centred.transpose(*mk.dims), expected, atol=1e-6)
        np.testing.assert_allclose(stored.level, source.values.mean(axis=(1, 2, 3)), rtol=1e-5)
        assert set(stored.centred.chunksizes["scan"]) == {1}


def test_uneven_chunks_along_two_dimensions(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_CHUNKS_AT_ONCE", 8)
    mk = Source(11).lazy().chunk(scan=(2, 3, 3, 3), k=(1, 4))
    power = xr.DataArray(np.float32([1, 2, 3]), dims="power").chunk(power=2)
    mixed = xr.Dataset(
        {"both": mk**power, "one": mk[0] * power, "known": mk.compute(), "mean": mk.mean("scan")}
    )
    dk.write_store(mixed, tmp_path / "a.zarr")
    stored = dk.open_store(tmp_path / "a.zarr")
    for name, variable in mixed.items():
        np.testing.assert_array_equal(stored[name].transpose(*variable.dims), variable)


def test_a_cohort_as_nifti_a_store_and_netcdf(tmp_path, warm):
    bids = cohorts.make_dataset(tmp_path / "bids", 3)
    files.save(next(bids.glob("sub-02/dwi/*mask*")), np.uint8(np.indices((4, 3, 3))[1] > 0))
    (bids / "participants.tsv").write_text(
        "participant_id\tsex\tage\nsub-01\tF\t31\nsub-02\tF\tn/a\nsub-03\tM\t40\n"
    )
    cohorts.run(bids, out := tmp_path / "out", "--maps", "mk,v1")
    cohort = dk.open_cohort(out).isel(scan=[2, 0, 1])
    written = dk.write_nifti(cohort, tmp_path / "stack")
    assert {path.name for path in written} >= {"mk.nii.gz", "v1.nii.gz", "flags.nii.gz"}
    for name in ("mk", "v1"):
        alone = [files.load(cohorts.map_path(out, scan, name)) for scan in cohort.scan.values]
        stack = nib.load(tmp_path / f"stack/{name}.nii.gz")
        np.testing.assert_array_equal(stack.dataobj, np.stack(alone, axis=3))
        np.testing.assert_allclose(stack.affine, files.LAS)

    dk.write_store(cohort, tmp_path / "all.zarr")
    cohort.to_netcdf(tmp_path / "all.nc")
    for again in (dk.open_store(tmp_path / "all.zarr"), xr.load_dataset(tmp_path / "all.nc")):
        np.testing.assert_array_equal(again.age, [40, 31, np.nan])
        np.testing.assert_array_equal(
            dk.derive_maps(again, "md").md, dk.derive_maps(cohort, "md").md
        )


def test_a_data_array_is_written(maps, tmp_path):
    expected = (maps.mk * maps.md).values
    assert dk.write_nifti(maps.mk * maps.md, tmp_path) == [tmp_path / "image.nii.gz"]
    assert dk.write_nifti(maps.mk, tmp_path) == [tmp_path / "mk.nii.gz"]
    dk.write_nifti(
        (maps.mk * maps.md).T.assign_coords(day=np.datetime64("2020-01-01")), tmp_path / "own.nii"
    )
    dk.write_store((maps.mk * maps.md).rename("both"), tmp_path / "own.zarr")
    for name in ("image.nii.gz", "own.nii"):
        np.testing.assert_array_equal(files.load(tmp_path / name), expected)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "own.zarr").both, expected)
    for cause, given in {"one file": maps, "no image": maps.mk.mean(), "ndarray": expected}.items():
        with pytest.raises(dk.InputError, match=cause):
            dk.write_nifti(given, tmp_path / "refused.nii.gz")


def test_netcdf_keeps_the_record_and_hides_folders(scan_files, tmp_path):
    made = dk.derive_maps(
        dk.fit(dk.open_dwi(scan_files.dwi, mask=scan_files.mask)), "mk", "adaptive"
    )
    made.to_netcdf(tmp_path / "a.nc")
    made.where(made.mk > 0).to_netcdf(tmp_path / "b.nc")
    made[["mk"]].drop_vars("grid").to_netcdf(tmp_path / "c.nc")
    assert isinstance(made.attrs["options"], dict)
    with h5py.File(tmp_path / "a.nc") as plain:
        assert json.loads(plain.attrs["options"])["estimator"] == "bayes"
        assert json.loads(plain.attrs["inputs"])["dwi"]["path"] == "dwi.nii.gz"
        np.testing.assert_array_equal(plain["mk"], made.mk)
    again = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_equal(
        dk.derive_maps(again, "mk-se").mk_se, dk.derive_maps(made, "mk-se").mk_se
    )
    dk.write_store(again, tmp_path / "a.zarr")
    assert dk.open_store(tmp_path / "a.zarr").attrs["options"] == made.attrs["options"]
    with pytest.raises(TypeError, match="Invalid value for attr"):
        xr.Dataset(attrs={"options": {}}).to_netcdf(tmp_path / "not-ours.nc")
