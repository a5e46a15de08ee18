import socket
import subprocess

import psutil
import pytest
import xarray as xr
from distributed import get_client

import dkiscale as dk
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from tests.support import files, model
from tests.support.cluster import background, scheduler_with_workers, wait_for


def test_chunks_workers_and_scheduler_change_no_bit(scan_files, tmp_path):
    def fit(name, *options):
        out = tmp_path / name
        files.run("fit", scan_files.dwi, "--mask", scan_files.mask, "--out", out, *options)
        return dk.open_store(out).compute(), (out / "mk.nii.gz").read_bytes()

    store, image = fit("one", "--workers", "1")
    results = [
        fit("rows", "--workers", "2", "--chunk-size", "8kB"),
        fit("local", "--workers", "2", "--chunk-size", "25kB", "--cluster", "local"),
    ]
    with scheduler_with_workers(tmp_path) as address:
        results.append(fit("address", "--chunk-size", "12kB", "--cluster", address))
    for other_store, other_image in results:
        xr.testing.assert_equal(other_store, store)
        assert other_image == image


def test_local_workers_listen_on_loopback_and_serve_python(scan_files):
    expected = dk.fit(dk.open_dwi(scan_files.dwi)).compute()
    with use_cluster(allocate(Resources("local", workers=1))):
        xr.testing.assert_equal(dk.fit(dk.open_dwi(scan_files.dwi)).compute(), expected)
        client = get_client()
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
        assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}


def test_an_absent_scheduler_is_refused(scan_files, tmp_path, monkeypatch):
    monkeypatch.setattr("dkiscale.clusters.connect._CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        message = files.refusal(
            "fit", scan_files.dwi, "--out", tmp_path / "o", "--cluster", address
        )
    assert address in message
    assert "dask scheduler" in message


def test_memory_holds_on_a_scan_as_large_as_the_limit(tmp_path):
    signal = model.noisy_scan((8, 8, 1)).repeat(16, 0).repeat(16, 1).repeat(120, 2)
    paths = files.write_scan(tmp_path, signal[:1, :1, :1])
    image = files.save(tmp_path / "dwi.nii", signal)
    assert image.stat().st_size > 480e6
    files.run("fit", paths.dwi, "--out", tmp_path / "warm", "--estimator", "wls")
    command = [*files.DKISCALE, "fit", image, "--out", tmp_path / "out", "--estimator", "wls"]
    peaks = []
    with background([*command, "--memory", "480MB"], stderr=subprocess.PIPE) as process:
        watched = psutil.Process(process.pid)
        wait_for(lambda: peaks.append(watched.memory_info().rss) or process.poll() is not None, 300)
        assert process.returncode == 0, process.stderr.read()
    image.unlink()
    assert 100e6 < max(peaks) < 480e6


@pytest.mark.parametrize(("cluster", "workers"), [("threads", 16), ("local", 3)])
def test_chunks_shrink_before_workers_are_given_up(cluster, workers):
    allocation = allocate(Resources(cluster, workers=16, memory=2_000_000_000))
    assert allocation.workers == workers
    assert allocation.chunk_bytes < 20 * 2**20
