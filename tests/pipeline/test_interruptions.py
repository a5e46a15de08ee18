"""An --overwrite that is killed or fails leaves the old result or the new, and a rerun finishes.

A kill leaves the files as they are at that moment, so one run gives every state that a kill can
leave. With DKISCALE_EVERY_MOMENT set, every command is rerun from each state, and a store in a
bucket is opened at each.
"""

import errno
import itertools
import os
import threading
from contextlib import contextmanager

import pytest

import dkiscale as dk
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.paths import locate
from dkiscale.io.files.remote import InObjectStore
from dkiscale.pipeline.save import save
from tests.support import files
from tests.support.writers import QUICK, contents, restore

EVERY_MOMENT = bool(os.environ.get("DKISCALE_EVERY_MOMENT"))
ON_DISK = os, ("replace", "rename", "unlink", "mkdir", "rmdir", "fsync")
ON_SERVER = InObjectStore, ("take", "write_bytes", "unlink")


@contextmanager
def before_each(operations, action):
    owner, names = operations
    lock = threading.RLock()

    def watched(operation):
        def call(*arguments, **options):
            with lock:
                action()
                return operation(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


def states_during(write, folder):
    states = []

    def note():
        # What has left for the journal's bin is deleted file by file, and matters to nobody.
        state = {key: data for key, data in contents(folder).items() if "/.old/" not in key}
        states.extend([state] * (state not in states))

    with before_each(ON_DISK, note):
        write()
    return states


def failing(moments):
    """An action that fails at those of its calls, counted from 0."""
    calls = itertools.count()

    def action():
        if next(calls) in moments:
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    return action


def results(state):
    """The files that a user sees, by folder. `simulate` makes two results."""
    seen = {key: data for key, data in state.items() if "/." not in f"/{key}"}
    return [{(k, d) for k, d in seen.items() if k.startswith("truth/") == t} for t in (False, True)]


def with_journal(state):
    """The files that are on their way, as they will lie."""
    moved = {}
    for key, data in state.items():
        before, journal, after = key.partition(".saving/")
        if journal and f"{before}{journal}.plan" in state:
            moved[before[: before.rfind("/") + 1] + after] = data
    return state | moved


def assert_old_or_new(state, old, new):
    versions = zip(*map(results, (state, with_journal(state), old, new)), strict=True)
    for seen, coming, was, will_be in versions:
        assert seen <= was or seen <= will_be, "old and new files are mixed"
        assert seen == was or will_be <= coming
        if len(was - will_be) == len(will_be - was) == 1:
            assert seen in (was, will_be), "one file is to be swapped in one step"


def test_a_kill_at_any_moment_of_any_writer(writer, inputs, old, tmp_path):
    out = restore(tmp_path / "out", old)
    stores = [dk.open_store(out / writer.store).load()] if writer.store else []
    states = states_during(lambda: writer.write(inputs / "new", out, True), out)
    new = contents(out)
    assert new != old
    assert new.keys() == old.keys()
    stores += [dk.open_store(out / writer.store).load() for _ in stores]
    moving = [state for state in states if any(key.endswith("/.plan") for key in state)]
    assert moving
    for number, state in enumerate(states):
        assert_old_or_new(state, old, new)
        rerun = EVERY_MOMENT or state is moving[len(moving) // 2]
        if rerun or (stores and state in moving):
            killed = restore(tmp_path / str(number), state)
            assert not stores or any(
                map(dk.open_store(killed / writer.store).load().equals, stores)
            )
        if rerun:
            writer.write(inputs / "new", killed, True)
            assert results(contents(killed)) == results(new)
            assert {key for key in contents(killed) if "-draft-" not in key} == new.keys()


def write(folder, text, names=("a", "b", "lead"), overwrite=True):
    with save(folder, names, overwrite) as saving:
        for name in names:
            (saving.stage / name).write_text(f"{text} {name}")


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("names", [("a", "c", "lead"), ("lead",)])
def test_a_failure_at_any_moment(tmp_path, names, lasting):
    write(OnDisk(tmp_path / "old"), "old", [name.replace("c", "b") for name in names])
    write(OnDisk(tmp_path / "new"), "newer", names)
    old, new = contents(tmp_path / "old"), contents(tmp_path / "new")
    calls, out = [], restore(tmp_path / "counted", old)
    with before_each(ON_DISK, lambda: calls.append(None)):
        write(OnDisk(out), "newer", names)
    failures = 0
    for moment in range(len(calls)):
        out = restore(tmp_path / str(moment), old)
        try:
            with before_each(ON_DISK, failing(range(moment, 999 if lasting else moment + 1))):
                write(OnDisk(out), "newer", names)
        except (OSError, dk.InputError):
            failures += 1
        assert_old_or_new(contents(out), old, new)
        write(OnDisk(out), "newer", names)
        assert contents(out) == new
    assert failures > 5


def test_a_file_put_in_the_way_after_a_kill_is_kept(tmp_path):
    write(OnDisk(tmp_path / "out"), "old")
    states = states_during(lambda: write(OnDisk(tmp_path / "out"), "new"), tmp_path / "out")
    state = next(state for state in states if "a" not in state)
    killed = restore(tmp_path / "killed", state | {"a": b"mine!"})  # as long as the others
    with pytest.raises(dk.InputError, match="Move it"):
        write(OnDisk(killed), "new")
    assert (killed / "a").read_bytes() == b"mine!"


@pytest.mark.services
@pytest.mark.xdist_group("s3")
class TestObjectStore:
    def test_a_failure_at_any_moment(self, s3):
        folder, names = locate("s3://lab/files"), ["a", "c", "lead"]

        def objects():
            return {key: (folder / key).read_bytes() for key in folder.walk()}

        write(folder, "newer", names)
        new = objects()
        for moment in itertools.count(0, 1 if EVERY_MOMENT else 4):
            write(folder, "old")
            old = objects()
            try:
                with before_each(ON_SERVER, failing(range(moment, 999))):
                    write(folder, "newer", names)
                break
            except (OSError, dk.InputError):
                assert_old_or_new(objects(), old, new)
            write(folder, "newer", names)
            assert objects() == new
        assert moment > 10

    @pytest.mark.parametrize("command", [["fit", *QUICK], *[["convert"]] * EVERY_MOMENT])
    def test_a_store_opens_whenever_uploads_begin_to_fail(self, s3, inputs, command):
        url, seen = f"s3://lab/{command[0]}/out", []

        def run(version, expect=0):
            scan = inputs / version / "dwi.nii.gz"
            files.run(*command, scan, "--out", url, "--overwrite", expect=expect)

        def opened():
            return dk.open_store(url).load(scheduler="synchronous")

        run("new")
        new, stores = s3.get(url), [opened()]
        with before_each(ON_SERVER, lambda: seen.append(EVERY_MOMENT and opened())):
            run("old")
        stores.append(opened())
        assert not EVERY_MOMENT or all(any(map(one.equals, stores)) for one in seen)
        for share in (0.1, 0.4, 0.65, 0.9) if EVERY_MOMENT else (0.1, 0.65):
            with before_each(ON_SERVER, failing(range(int(share * len(seen)), 9999))):
                run("new", expect=1)
            assert any(map(opened().equals, stores))
        run("new")
        assert s3.get(url) == new
        assert not any(".saving" in key for key in s3.keys(f"s3://lab/{command[0]}"))
