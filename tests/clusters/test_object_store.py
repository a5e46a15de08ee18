"""On a real S3 server."""

import pickle
import re
import signal
import subprocess
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.base import progress
from dkiscale.io.files import remote
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from tests.support import cohorts, files
from tests.support.cluster import background, suspended, wait_for
from tests.support.services import free_ports

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("s3")]
WLS = ("--estimator", "wls")


@pytest.fixture
def url(s3, request):
    """A prefix for one test, with the marks that fsspec would take for a pattern."""
    return f"s3://lab/{request.node.originalname}/a [b]* é"


def test_a_listing_is_fresh(s3, url):
    folder = locate(url)
    assert folder.walk() == folder.children() == {}
    assert folder.stat() is None
    s3.put(url, {"top": b"x", "deep/er": b"yy"})
    assert len(folder.walk()) == len(folder.children()) == 2
    assert folder.children()["deep"].is_dir
    before = (folder / "deep/er").stat()
    assert before == folder.walk()["deep/er"]
    s3.put(url, {"deep/er": b"zz"})
    assert (folder / "deep/er").stat() != before
    (folder / "deep").delete()
    with pytest.raises(FileNotFoundError, match="deep/er"):
        (folder / "deep/er").read_bytes()


def test_convert_and_fit_give_what_they_give_on_disk(s3, url, scan_files, tmp_path):
    s3.put(f"{url}/in", {path.name: path.read_bytes() for path in scan_files})
    scan = [f"{url}/in/dwi.nii.gz", "--mask", f"{url}/in/mask.nii.gz"]
    files.run("fit", scan_files.dwi, "--mask", scan_files.mask, "--out", tmp_path / "o", *WLS)
    files.run("fit", *scan, "--out", f"{url}/direct", *WLS)
    files.run("convert", *scan, "--out", f"{url}/dwi.zarr", "--chunk-size", "25kB")
    files.run("fit", f"{url}/dwi.zarr", "--out", f"{url}/stored", *WLS)

    for name in ("direct", "stored"):
        written = s3.get(f"{url}/{name}")
        assert written["mk.nii.gz"] == (tmp_path / "o/mk.nii.gz").read_bytes()
        assert not [key for key in written if key.startswith(".")]
        assert not any(s3.secret.encode() in content for content in written.values())
        store = dk.open_store(f"{url}/{name}")
        xr.testing.assert_equal(store, dk.open_store(tmp_path / "o"))
        assert store.attrs["inputs"]["bval"]["path"] == "dwi.bval"
        assert s3.secret.encode() not in pickle.dumps(store)
    plain = xr.open_zarr(f"{url}/stored/scan.zarr")
    np.testing.assert_array_equal(plain.mk, store.mk)


def test_an_upload_that_stops_loses_nothing_and_can_be_redone(s3, url, scan_files, monkeypatch):
    fit, take = ["fit", scan_files.dwi, "--out", url, *WLS], remote.InObjectStore.take

    def failing(place, source):
        if place.name == "mk.nii.gz":
            raise remote.ServiceError("service-failed", place, "the server does not answer.")
        take(place, source)

    def stopped(*options):
        with monkeypatch.context() as patch:
            patch.setattr(remote.InObjectStore, "take", failing)
            files.run(*fit, "--maps", "mk,ak", *options, expect=1)

    stopped()
    with pytest.raises(dk.InputError, match=r"not a finished|no such store"):
        dk.open_store(url)
    files.run(*fit, "--maps", "md,fa")
    assert "--overwrite" in files.refusal(*fit)
    before = s3.get(url)
    stopped("--overwrite")
    assert s3.get(url) == before
    files.run(*fit, "--maps", "rk", "--overwrite")
    assert {k.split("/")[0] for k in s3.get(url)} == {"rk.nii.gz", "flags.nii.gz", "scan.zarr"}


@pytest.mark.parametrize("key", ["mk.nii.gz", "scan.zarr/notes.txt"])
def test_other_peoples_objects_are_never_replaced(s3, url, scan_files, key):
    url += key
    s3.put(url, {key: b"mine"})
    message = files.refusal("fit", scan_files.dwi, "--out", url, "--overwrite")
    assert "not a finished output" in message
    assert s3.get(url) == {key: b"mine"}


def test_refusals_name_the_url(s3, url, scan_files, tmp_path, monkeypatch):
    def refusal(dwi):
        return files.refusal("fit", dwi, "--out", tmp_path / "o")

    s3.put(url, {"dwi.nii.gz": scan_files.dwi.read_bytes()})
    assert f"{url}/absent.nii: no such file" in refusal(f"{url}/absent.nii")
    assert f"{url}/dwi.nii.gz: " in refusal(f"{url}/dwi.nii.gz")
    assert "no bucket absent" in refusal("s3://absent/dwi.nii")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped")
    message = refusal(f"{url}/dwi.nii.gz")
    assert "Access denied" in message
    assert "mistyped" not in message
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{free_ports(1)[0]}")
    monkeypatch.setattr(remote, "_FIRST_CONTACT_ATTEMPTS", 1)
    assert "does not answer" in refusal(f"{url}/dwi.nii.gz")
    assert not (tmp_path / "o").exists()


def test_part_of_an_object_is_read(s3, url, tmp_path):
    content = np.random.default_rng(0).bytes(200_000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("first", content[::-1])
        archive.writestr("second", content)
    (locate(url) / "a.zip").take(locate(tmp_path / "a.zip"))
    with (locate(url) / "a.zip").open() as stream:
        assert zipfile.ZipFile(stream).read("second") == content
        assert len(stream.read()) < 1000


def test_a_download_gives_signs_of_life_and_no_part_of_it_is_used(s3, url, tmp_path, monkeypatch):
    content, signs = np.random.default_rng(0).bytes(500_000), []
    s3.put(url, {"big": content})
    file = (locate(url) / "big").remembering(Memo(tmp_path))

    def break_off():
        signs.append(None)
        if len(signs) == 4:
            raise OSError("broken off")

    monkeypatch.setattr(progress, "listeners", [break_off])
    with pytest.raises(OSError, match="broken off"):
        file.read_bytes()
    assert file.read_bytes() == content


def test_a_cohort_survives_a_restart_of_the_server_and_resumes(
    s3, url, tmp_path, warm, monkeypatch
):
    count = 12
    bids = cohorts.make_dataset(tmp_path / "bids", count)
    files.run("run", bids, tmp_path / "local", "participant", *cohorts.QUICK, "--workers", "1")
    contents = {key.as_posix(): data for key, data in files.snapshot(bids).items() if data}
    # These sort first, so the scans are on the second page of the listing.
    s3.put(f"{url}/bids", contents | {f"sub-00/anat/{n}.txt": b"" for n in range(1010)})
    assert len(locate(f"{url}/bids/sub-00/anat").children()) == 1010
    out = f"{url}/out"
    run = ["run", f"{url}/bids", out, "participant", *cohorts.QUICK, "--workers", "1"]

    def done():
        return sum(key.startswith("sub-") for key in s3.keys(f"{out}/records"))

    ports, server = free_ports(2), ExitStack()
    with (
        monkeypatch.context() as patch,
        server,
        ThreadPoolExecutor(16) as pool,
        ExitStack() as stack,
    ):
        server.enter_context(s3.gateway(*ports))
        patch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{ports[0]}")
        process = stack.enter_context(background([*files.DKISCALE, *run], stderr=subprocess.PIPE))
        wait_for(lambda: done() or process.poll() is not None, pause=0.05)
        server.close()
        # Requests that are in flight together, as a result's chunks are, must each be patient.
        looks = [pool.submit(locate(f"{url}/bids/sub-00/anat/{n}.txt").stat) for n in range(16)]
        time.sleep(1)  # The run meets the outage.
        with suspended(process):  # Or it might finish while the server is still seen to start.
            server.enter_context(s3.gateway(*ports))
            before = done()
        wait_for(lambda: done() > before + 1 or process.poll() is not None)
        process.send_signal(signal.SIGTERM)
        log = process.communicate()[1].decode()
        assert all(look.result() for look in looks)
    assert "failed" not in log
    assert before + 1 < done() < count
    finished = {k: v["LastModified"] for k, v in s3.keys(out).items() if "records/sub" in k}

    # The scan that was being saved is counted apart, as one to check.
    to_do = int(re.search(r"(\d+) to do", files.run(*run).stderr)[1])
    assert count - len(finished) - to_do in (0, 1)
    assert finished.items() <= {k: v["LastModified"] for k, v in s3.keys(out).items()}.items()
    assert f"{count} done" in files.run("status", out).output
    written = s3.get(out)
    maps = {k.rpartition("/")[2]: data for k, data in written.items() if k.endswith(".nii.gz")}
    assert maps == cohorts.maps_of(tmp_path / "local")
    assert not any(s3.secret.encode() in data for data in written.values())
    xr.testing.assert_equal(dk.open_cohort(out).mk, dk.open_cohort(tmp_path / "local").mk)
