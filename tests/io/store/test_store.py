import json
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from tests.support import files


@pytest.fixture
def maps(scan_files):
    scan = dk.open_dwi(scan_files.dwi, mask=scan_files.mask, chunk_size="25kB")
    return dk.derive_maps(dk.fit(scan, "wls"))


@pytest.fixture
def store(maps, tmp_path):
    dk.write_store(maps, tmp_path / "maps.zarr")
    return tmp_path / "maps.zarr"


@pytest.mark.parametrize("reader", [dk.open_store, xr.open_zarr])
def test_round_trip(maps, store, reader, scan_files):
    stored = reader(store)
    assert stored.mk.chunks[2] == (2, 2, 1)
    xr.testing.assert_equal(stored.compute(), maps.compute())
    assert stored.md.units == "mm^2/s"
    assert stored.fit_flags.flag_meanings.split()[0] == "not_fitted"
    assert stored.attrs["options"]["estimator"] == "wls"
    assert stored.attrs["inputs"]["dwi"]["path"] == scan_files.dwi.name  # Folders are private.
    assert stored.attrs["versions"]["numpy"] == np.__version__


def test_a_store_read_by_xarray_can_be_worked_on(maps, store):
    again = dk.derive_maps(xr.open_zarr(store), "mk")
    np.testing.assert_array_equal(again.mk, maps.mk)


@pytest.mark.parametrize("chunk_size", ["4kB", "25kB", "1GB"])
def test_converted_signal_is_the_image_for_plain_xarray(scan_files, tmp_path, chunk_size):
    files.run("convert", scan_files.dwi, "--out", tmp_path / "a.zarr", "--chunk-size", chunk_size)
    for reader in (xr.open_zarr, dk.open_store):
        np.testing.assert_array_equal(reader(tmp_path / "a.zarr").dwi, files.load(scan_files.dwi))


def test_ragged_chunks_and_added_variables_are_stored(maps, tmp_path):
    edited = maps.isel(k=slice(1, None)).assign(ratio=lambda d: d.rk / d.ak, mean=maps.mk.mean())
    dk.write_store(edited, tmp_path / "edited.zarr")
    xr.testing.assert_equal(dk.open_store(tmp_path / "edited.zarr").compute(), edited.compute())


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: shutil.copy(path.with_name("c.0.0.0"), path),
        flip_a_bit,
    ],
)
def test_a_damaged_chunk_is_named(store, damage):
    damage(store / "mk" / "c.0.0.1")
    with pytest.raises(dk.InputError, match=r"maps\.zarr: mk/c\.0\.0\.1 "):
        dk.open_store(store).compute()


def test_damage_to_a_store_that_another_tool_zipped_is_refused(store):
    path = store.with_name("maps.zarr.zip")
    shutil.make_archive(str(store), "zip", store)
    xr.testing.assert_identical(dk.open_store(path), dk.open_store(store))
    with zipfile.ZipFile(path) as archive:
        start = archive.getinfo("zarr.json").header_offset + 30 + len("zarr.json")
    content = bytearray(path.read_bytes())
    content[start] = 0xFF
    path.write_bytes(content)
    with pytest.raises(dk.InputError, match=r"maps\.zarr\.zip.*Copy it again"):
        dk.open_store(path)


def test_a_chunk_lost_after_opening_is_not_read_as_fill(store):
    opened = dk.open_store(store)
    (store / "mk" / "c.0.0.1").unlink()
    with pytest.raises(dk.InputError, match="is missing"):
        opened.mk.compute()


def test_a_store_without_its_marker_is_unfinished(store):
    (store / "zarr.json").unlink()
    with pytest.raises(dk.InputError, match="not a finished dkiscale store"):
        dk.open_store(store)


def test_a_newer_format_is_refused_by_name(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["dkiscale_format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(dk.InputError, match=r"format version 99.*Upgrade"):
        dk.open_store(store)


def test_a_store_can_be_rewritten_from_itself(maps, store):
    dk.write_store(dk.open_store(store)[["mk", "mask"]], store, overwrite=True)
    np.testing.assert_array_equal(dk.open_store(store).mk, maps.mk)


def test_a_failed_computation_keeps_the_old_store(maps, store):
    def explode(block):
        raise RuntimeError("in a task")

    before = files.snapshot(store.parent)
    maps["mk"].data = maps.mk.data.map_blocks(explode, meta=maps.mk.data._meta)
    with pytest.raises(RuntimeError, match="in a task"):
        dk.write_store(maps, store, overwrite=True)
    assert files.snapshot(store.parent) == before


def test_missing_text_is_stored_as_empty(maps, tmp_path):
    facts = xr.DataArray(np.array(["F", None, np.nan], object), dims="visit")
    dk.write_store(maps[["md"]].assign_coords(all=facts, one=facts[2]), tmp_path / "a.zarr")
    stored = xr.open_zarr(tmp_path / "a.zarr")
    assert (stored["all"].values.tolist(), stored.one.values.tolist()) == (["F", "", ""], "")


def test_objects_that_are_not_text_are_refused(maps, tmp_path):
    facts = xr.DataArray(np.array(["F", 3], object), dims="visit")
    with pytest.raises(dk.InputError, match=r"'facts'.* int"):
        dk.write_store(maps[["md"]].assign_coords(facts=facts), tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


@pytest.mark.parametrize("inside", [".", "md", "new/folder"])
def test_no_output_goes_inside_a_store(maps, store, inside):
    before = sorted(store.rglob("*"))
    with pytest.raises(dk.InputError, match=r"maps\.zarr: is a store"):
        dk.write_nifti(maps, store / inside)
    assert sorted(store.rglob("*")) == before
