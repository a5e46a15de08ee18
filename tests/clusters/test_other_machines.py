"""Schedulers given by address, whose workers have their own disks and software."""

import os
import subprocess
import sys
from contextlib import ExitStack
from typing import NamedTuple

import dask
import pytest
import yaml
from distributed import Client
from distributed.security import Security

from dkiscale.base.version import VERSION
from tests.support import cohorts, files, model
from tests.support.cluster import background
from tests.support.services import free_ports, need_namespaces

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("s3")]
DEPLOY = files.ROOT / "deploy"
WLS = ("--estimator", "wls")


class Machines(NamedTuple):
    address: str
    environment: dict
    private: os.PathLike  # the workers see an empty folder of their own here
    client: Client

    def dkiscale(self, *arguments, expect=0):
        settings = {k[5:].lower().replace("__", "."): v for k, v in self.environment.items()}
        with dask.config.set(settings):
            return files.run(*arguments, "--cluster", self.address, expect=expect).stderr

    def tasks_run(self):
        return self.client.run(lambda dask_worker: dask_worker.state.executed_count)


def compose_services():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


@pytest.fixture(scope="module")
def machines(tmp_path_factory, kept_s3):
    """The Compose file's commands and settings, run on loopback without containers."""
    need_namespaces()
    files.need_program("openssl")
    home = tmp_path_factory.mktemp("machines")
    (home / "private").mkdir()
    subprocess.run([DEPLOY / "make-certificate.sh", home / "tls"], check=True, capture_output=True)
    services, (port,) = compose_services(), free_ports(1)
    given = services["worker"]["environment"].items()
    environment = {k: v.replace("/tls/", f"{home}/tls/") for k, v in given if k.startswith("DASK")}
    hide = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-c"]
    hide += ['mount -t tmpfs tmpfs "$0" && exec "$@"', home / "private"]
    with kept_s3.in_environment():
        inherited = dict(os.environ)
    with ExitStack() as stack:
        for name in ("scheduler", "worker", "worker"):
            words = [*services[name]["entrypoint"], *services[name]["command"], "--host=127.0.0.1"]
            line = " ".join(words).replace("//scheduler", "//127.0.0.1").replace("8786", str(port))
            env = {**inherited, **environment, "DASK_TEMPORARY_DIRECTORY": str(home / "private")}
            stack.enter_context(background([*hide, sys.executable, "-m", *line.split()], env=env))
        cert, key = str(home / "tls/tls.crt"), str(home / "tls/tls.key")
        security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
        address = f"tls://127.0.0.1:{port}"
        client = Client(address, security=security, timeout=120, set_as_default=False)
        stack.callback(client.close)
        client.wait_for_workers(2, timeout=120)
        yield Machines(address, environment, home / "private", client)


def test_kubernetes_runs_the_commands_that_are_tested_from_compose():
    def load(name):
        return yaml.safe_load((DEPLOY / f"kubernetes/{name}.yaml").read_text())

    for name in ("scheduler", "worker"):
        service = compose_services()[name]
        (container,) = load("job")["spec"]["cluster"]["spec"][name]["spec"]["containers"]
        words = [w.replace("dkiscale-", "") for w in container["command"] if "--name" not in w]
        assert words == [*service["entrypoint"], *service["command"]]
    settings = {k: v for k, v in service["environment"].items() if k.startswith("DASK")}
    assert load("settings")["data"] == settings


@pytest.fixture(scope="module")
def large(machines):
    """A scan of 12 chunks that the workers cannot see, and its MK from a local run."""
    scan = files.write_scan(machines.private / "scan", model.noisy_scan((8, 8, 12)))
    arguments = [scan.dwi, "--mask", scan.mask, "--chunk-size", "20kB"]
    files.run("fit", *arguments, *WLS, "--out", machines.private / "local")
    return arguments, (machines.private / "local/mk.nii.gz").read_bytes()


@pytest.mark.parametrize("through", ["the output", "s3"])
def test_one_scan_is_spread_through_shared_storage(machines, s3, large, tmp_path, through):
    arguments, expected = large
    scratch, out = machines.private / "scratch", tmp_path
    if through == "s3":
        scratch, out = "s3://lab/scratch", machines.private / "out"
    before = machines.tasks_run()
    said = machines.dkiscale("fit", *arguments, *WLS, "--scratch", scratch, "--out", out)
    assert (f"go through {out} instead" in said) == (through == "the output")
    assert (out / "mk.nii.gz").read_bytes() == expected
    assert [count > before[w] for w, count in machines.tasks_run().items()] == [True, True]
    assert not [*out.glob(".*"), *machines.private.glob("scratch/*"), *s3.keys("s3://lab/scratch")]


def test_a_store_that_workers_cannot_see_is_copied_to_them(machines, large, tmp_path):
    arguments, expected = large
    files.run("convert", *arguments, "--out", machines.private / "dwi.zarr")
    machines.dkiscale("fit", machines.private / "dwi.zarr", *WLS, "--out", tmp_path)
    assert (tmp_path / "mk.nii.gz").read_bytes() == expected


def test_what_workers_cannot_reach_is_refused_before_any_work(machines, large, tmp_path):
    before, hidden = machines.tasks_run(), machines.private / "hidden"
    message = machines.dkiscale("fit", *large[0], "--out", hidden, expect=2)
    assert f"{hidden}: the worker at tls://127.0.0.1" in message
    assert "--scratch" in message
    bids = cohorts.make_dataset(machines.private / "bids", 1)
    message = machines.dkiscale("run", bids, tmp_path / "out", "participant", expect=2)
    assert str(bids) in message
    assert "cannot read it" in message
    assert machines.tasks_run() == before


def test_a_client_without_the_key_is_told_what_it_lacks(machines, large, tmp_path):
    message = files.refusal("fit", *large[0], "--out", tmp_path, "--cluster", machines.address)
    assert "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY" in message


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_another_version_is_refused(machines, large, tmp_path, role):
    def set_version(version):
        import dkiscale

        dkiscale.__version__ = version

    run = machines.client.run if role == "worker" else machines.client.run_on_scheduler
    run(set_version, "0.0.0")
    try:
        message = machines.dkiscale("fit", *large[0], "--out", tmp_path, expect=2)
    finally:
        run(set_version, VERSION)
    assert f"The {role} at tls://127.0.0.1" in message
    assert f"has dkiscale 0.0.0, but this is dkiscale {VERSION}" in message
