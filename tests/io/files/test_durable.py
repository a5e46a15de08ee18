"""No power is cut here: these watch that content is flushed before anything relies on it."""

import errno
import os

import pytest

import dkiscale as dk
from dkiscale.io.files.disk import OnDisk
from dkiscale.pipeline.save import save
from tests.support import model
from tests.support.files import snapshot


def write(folder, text):
    with save(OnDisk(folder), ["map", "store"], True, store=True) as saving:
        saving.write(dk.create_dataset(diffusion_tensor=model.FIBRE_D), {}, "store")
        (saving.stage / "map").write_text(text)


@pytest.fixture
def folder(tmp_path):
    write(tmp_path, "old")
    return tmp_path


def failing(code):
    def fsync(_):
        raise OSError(code, os.strerror(code))

    return fsync


def test_every_new_file_is_flushed_while_the_old_one_stands(folder, monkeypatch):
    flushed = {}

    def fsync(descriptor):
        flushed[os.fstat(descriptor).st_ino] = (folder / "map").read_text()

    monkeypatch.setattr(os, "fsync", fsync)
    write(folder, "new")
    assert (folder / "map").read_text() == "new"
    assert flushed == {file.stat().st_ino: "old" for file in folder.rglob("*") if file.is_file()}


def test_a_disk_found_full_only_on_flushing_harms_nothing(folder, monkeypatch):
    before = snapshot(folder)
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space"):
        write(folder, "new")
    assert snapshot(folder) == before


def test_a_file_system_that_cannot_flush_still_works(folder, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    write(folder, "new")
    assert (folder / "map").read_text() == "new"
