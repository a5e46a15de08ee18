import http.client
import json
import socket
import subprocess
import sys
from contextlib import closing

import psutil
import pytest
import xarray as xr
from distributed import Client, get_client
from distributed.security import Security

import dkiscale as dk
from dkiscale.clusters.connect import use_cluster
from dkiscale.clusters.resources import allocate
from dkiscale.options.option import Options
from dkiscale.options.resources import RESOURCES
from tests.support import files, model
from tests.support.cluster import background, on_path, scheduler_with_workers, wait_for

pytestmark = pytest.mark.services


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


def assert_strangers_are_refused(client):
    address = client.scheduler.address
    plain = address.replace("tls://", "tcp://")
    with pytest.raises(OSError, match="closed"):
        Client(plain, timeout=5, set_as_default=False)
    # This one trusts the scheduler, whose certificate is no secret, but has a key of its own.
    other = Security.temporary()
    other.tls_ca_file = client.security.tls_ca_file
    with pytest.raises(OSError, match=r"closed|TLS|SSL"):
        Client(address, security=other, timeout=5, set_as_default=False)
    assert len(client.cluster.scheduler.clients.keys() - {"fire-and-forget"}) == 1

    (worker,) = client.scheduler_info()["workers"].items()
    assert {address[:6], worker[0][:6], worker[1]["nanny"][:6]} == {"tls://"}
    for port in (client.cluster.scheduler.http_server.port, worker[1]["services"]["dashboard"]):
        for page in ("/health", "/metrics", "/info/main/logs.html", "/json/identity.json"):
            with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                connection.request("GET", page)
                assert connection.getresponse().status == 404


def test_local_workers_serve_python_and_nobody_else(scan_files):
    expected = dk.fit(dk.open_dwi(scan_files.dwi)).compute()
    with use_cluster(allocate(Options(RESOURCES, {"cluster": "local", "workers": 1}))):
        xr.testing.assert_equal(dk.fit(dk.open_dwi(scan_files.dwi)).compute(), expected)
        client = get_client()
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
        assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}
        assert_strangers_are_refused(client)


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
    allocation = allocate(Options(RESOURCES, {"cluster": cluster, "workers": 16, "memory": "2GB"}))
    assert allocation.workers == workers
    assert allocation.chunk_bytes < 20 * 2**20


LATE_MESSAGE = """
import logging, sys
from contextlib import ExitStack
from pathlib import Path
from distributed.deploy.cluster import Cluster
from dkiscale.clusters import connect, job_queue, queue_file, resources

async def close(self, plain=Cluster._close):
    print("closing")
    logging.getLogger("distributed.batched").info("A worker has gone.")
    await plain(self)

Cluster._close = close
with ExitStack() as stack:
    if sys.argv[1] == "local":
        connect._local_cluster(resources.Allocation("local", 1, 1, None, None), stack)
    else:
        job_queue.start_queue(queue_file.read_queue_file(Path(sys.argv[2])), 1, 0, stack)
"""


@pytest.mark.parametrize("kind", ["local", "queue"])
def test_dask_stays_silent_until_it_has_closed(kind, tmp_path):
    """A message to a worker that has just left can fail at the last moment."""
    settings = {"cores": 1, "memory": "1GB", "interface": "lo", "shared-temp-directory": tmp_path}
    (queue := tmp_path / "queue.yaml").write_text(json.dumps({"slurm": settings}, default=str))
    command = [sys.executable, "-c", LATE_MESSAGE, kind, queue]
    refusing = on_path(tmp_path, "sbatch", ["false"])
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=refusing)
    assert done.stdout == "closing\n" and "has gone" not in done.stderr, done.stderr
