"""No power is cut here: these watch that content is flushed before anything relies on it."""

import errno
import os

import pytest

from dkiscale.io.files.disk import OnDisk


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/map").write_text("old")
    return tmp_path / "out"


def overwrite(folder):
    with staged_output(folder, ["map", "store"], True, ours=lambda _: True) as stage:
        (stage / "store/array").mkdir(parents=True)
        for name in ("map", "store/array/chunk"):
            (stage / name).write_text("new")


def upload(folder):
    (folder.parent / "made").write_text("new")
    OnDisk(folder / "map").upload(folder.parent / "made")


def failing(code):
    def fsync(_):
        raise OSError(code, os.strerror(code))

    return fsync


@pytest.mark.parametrize("replace", [overwrite, upload])
def test_every_new_file_is_flushed_while_the_old_one_stands(folder, monkeypatch, replace):
    flushed = {}

    def fsync(descriptor):
        flushed[os.fstat(descriptor).st_ino] = (folder / "map").read_text()

    monkeypatch.setattr(os, "fsync", fsync)
    replace(folder)
    assert (folder / "map").read_text() == "new"
    assert flushed == {file.stat().st_ino: "old" for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("replace", [overwrite, upload])
def test_a_disk_found_full_only_on_flushing_harms_nothing(folder, monkeypatch, replace):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space"):
        replace(folder)
    assert {file.name: file.read_text() for file in folder.iterdir()} == {"map": "old"}


@pytest.mark.parametrize("replace", [overwrite, upload])
def test_a_file_system_that_cannot_flush_still_works(folder, monkeypatch, replace):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    replace(folder)
    assert (folder / "map").read_text() == "new"
