"""Credentials and retries, on a real S3 server."""

import json
import logging
import pickle
import re
import threading

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dkiscale as dk
from dkiscale.io.files import remote
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Memo
from dkiscale.io.files.paths import locate
from dkiscale.io.files.storage import using_storage
from tests.support import cohorts, files
from tests.support.relay import relay

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("s3")]
CONTENT = np.random.default_rng(0).bytes(300_000)


@pytest.fixture
def keyless(s3, monkeypatch):
    """The environment still names the loopback server, but no identity."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    yield s3
    monkeypatch.undo()


def upload(s3, url, folder):
    s3.put(url, {key.as_posix(): data for key, data in files.snapshot(folder).items() if data})
    return url


@pytest.mark.parametrize("form", ["dict", "file"])
def test_keys_reach_workers_but_no_graph_record_or_log(keyless, form, tmp_path, warm, caplog):
    caplog.set_level(logging.INFO)
    s3, out = keyless, f"s3://lab/keys-{form}"
    bids = cohorts.make_dataset(tmp_path / "bids", 1)
    cohorts.add_scan(bids, "sub-02").write_bytes(b"damaged, so that there is a log")
    endpoint = s3.environment["AWS_ENDPOINT_URL"]
    options = {
        f"s3://{bucket}": {"key": key, "secret": s3.secrets[key], "endpoint_url": endpoint}
        for bucket, key in (("consortium", "consortium"), ("lab", "tester"))
    }
    if form == "file":
        (tmp_path / "keys.json").write_text(json.dumps(options))
        options = tmp_path / "keys.json"
    source = upload(s3, f"s3://consortium/keys-{form}", bids)
    dk.run_cohort(source, out, estimator="wls", workers=1, storage_options=options)
    with pytest.warns(dk.InputWarning, match="sub-02"):
        maps = dk.derive_maps(dk.open_cohort(out, storage_options=options), "l1")

    graph, written = cloudpickle.dumps(maps), s3.get(out)
    assert any(key.startswith("logs/sub-02") for key in written)
    for content in (
        graph,
        caplog.text.encode(),
        repr(maps.l1.data.dask).encode(),
        *written.values(),
    ):
        assert not any(secret.encode() in content for secret in s3.secrets.values())
    assert np.isfinite(pickle.loads(graph).l1).any()


def test_a_public_bucket_needs_no_credentials(keyless, scan_files, monkeypatch):
    dwi = f"{upload(keyless, 's3://public/open', scan_files.dwi.parent)}/dwi.nii.gz"
    expected = files.load(scan_files.dwi)
    np.testing.assert_array_equal(dk.open_dwi(dwi).dwi, expected)
    with pytest.raises(dk.InputError, match="no credentials were found, and this is not public"):
        dk.open_store("s3://lab/anything")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "for")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "elsewhere")
    with pytest.raises(dk.InputError, match="Access denied"):
        dk.open_dwi(dwi)
    np.testing.assert_array_equal(dk.open_dwi(dwi, storage_options={"anon": True}).dwi, expected)


def test_a_web_address_is_read(s3, scan_files):
    upload(s3, "s3://public/web", scan_files.dwi.parent)
    scan = dk.open_dwi(f"{s3.environment['AWS_ENDPOINT_URL']}/public/web/dwi.nii.gz")
    xr.testing.assert_equal(scan, dk.open_dwi(scan_files.dwi))


def test_every_request_to_a_requester_pays_bucket_says_so(s3, scan_files):
    url, denied = upload(s3, "s3://lab/pays", scan_files.dwi.parent), []

    def unless_paying(request):
        if request.headers.get("x-amz-request-payer") != "requester":
            denied.append(request.requestline)
            return "deny"
        return None

    with relay(s3, unless_paying) as address:
        options = {"endpoint_url": address, "requester_pays": True}
        scan = dk.open_dwi(f"{url}/dwi.nii.gz", storage_options=options)
        for _ in range(2):  # Replacing copies and deletes.
            dk.write_nifti(scan, f"{url}/out", "mask", overwrite=True, storage_options=options)
            scan["mask"] = ~scan["mask"]
        assert not denied
        with pytest.raises(dk.InputError, match="Access denied"):
            dk.open_dwi(f"{url}/dwi.nii.gz", storage_options={"endpoint_url": address})


def test_what_is_wrong_with_the_options_is_named(s3):
    for options, words in [
        ({"profile": "absent"}, r"profile \(absent\) could not be found"),
        ({"anonymous": True}, "no storage option anonymous"),
        ({"endpoint_url": "127.0.0.1"}, "Invalid endpoint"),
        ({"key": "tester", "secret": "mistyped"}, "Access denied.* storage options for s3://lab/"),
    ]:
        with pytest.raises(dk.InputError, match=words):
            dk.open_store("s3://lab/a", storage_options={"s3://lab": options})


@pytest.mark.parametrize("fault", ["throttle", "fail", "hang up", "break off"])
def test_a_fault_that_passes_is_not_noticed(s3, fault, tmp_path):
    seen = []

    def every_other(request):
        seen.append(request.command)
        return fault if len(seen) % 2 else None

    with relay(s3, every_other) as address, using_storage({"endpoint_url": address}):
        file = locate(f"s3://lab/faults/{fault}")
        file.write_bytes(CONTENT)
        seen.clear()
        assert file.read_bytes() == CONTENT
        assert file.remembering(Memo(tmp_path)).read_bytes() == CONTENT
    assert seen == ["GET"] * 4


@pytest.mark.parametrize(
    ("fault", "layer"), [("throttle", 2), ("fail", 2), ("hang up", 4), ("break off", 5)]
)
def test_a_fault_that_lasts_is_retried_by_one_layer(s3, fault, layer):
    """botocore is given two attempts, and s3fs has its own five. HTTP itself resends a GET once."""
    s3.put("s3://lab/lasting", {"file": CONTENT})
    seen = []
    with relay(s3, lambda request: seen.append(request.client_address) or fault) as address:
        retries = {"retries": {"mode": "legacy", "total_max_attempts": 2}}
        with (
            using_storage({"endpoint_url": address, "config_kwargs": retries}),
            pytest.raises(remote.ServiceError, match="s3://lab/lasting/file: the server"),
        ):
            locate("s3://lab/lasting/file").read_bytes()
    assert len(seen) == layer


def test_a_cluster_that_shares_no_disk_writes_to_a_bucket(s3, scan_files, monkeypatch):

    scan = dk.open_dwi(scan_files.dwi).compute().chunk(k=2)
    write, local = OnDisk.write_chunk, []
    monkeypatch.setattr(
        OnDisk,
        "write_chunk",
        lambda *a, **k: local.append(threading.current_thread().name) or write(*a, **k),
    )
    with Client(
        processes=False,
        n_workers=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
    ):
        dk.write_store(scan, "s3://lab/cluster/scan.zarr")
    assert local and not any("Dask" in name for name in local)
    assert {key.split("/")[0] for key in s3.keys("s3://lab/cluster")} == {"scan.zarr"}
    np.testing.assert_array_equal(dk.open_store("s3://lab/cluster").dwi, scan.dwi)


def test_the_manuals_page(s3, scan_files, tmp_path, monkeypatch):
    page = (files.ROOT / "docs/how-to/use-cloud-storage.md").read_text()
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    upload(s3, "s3://lab/pilot", scan_files.dwi.parent)
    upload(s3, "s3://consortium/bids", cohorts.make_dataset(tmp_path / "bids", 1))
    monkeypatch.setenv(*s3.storage_options(tmp_path)[1].popitem())
    monkeypatch.chdir(tmp_path)
    for language, block in blocks:
        if language == "yaml":
            endpoint = s3.environment["AWS_ENDPOINT_URL"]
            (tmp_path / "storage.yaml").write_text(
                block.replace("https://s3.example.org", endpoint)
            )
        elif language == "py":
            exec(block, {})
        for line in re.findall("^dkiscale (.*)", block, re.MULTILINE):
            files.run(*line.split())
    assert {"pilot/fit/mk.nii.gz", "dki/report.html", "mean-mk.nii.gz"} <= {*s3.keys("s3://lab")}
