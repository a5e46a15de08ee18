"""A real SLURM and a real S3 server, on loopback, for the length of a block."""

import functools
import json
import os
import random
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from tests.support import files
from tests.support.cluster import background, wait_for

_SLURM_CONF = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
DefMemPerCPU=500
MessageTimeout=60
KillWait=5
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=work Nodes=localhost Default=YES State=UP
PartitionName=closed Nodes=localhost State=DOWN
"""
# This is process 1 of its own namespace, so every daemon and job ends with it. The second address
# is for getaddrinfo, which otherwise decides that there is no IPv4.
_SLURM_INIT = """
set -e
cd "$1"
ip link set lo up
ip address add 127.0.0.2/8 dev lo
hostname localhost
mount -t tmpfs -o ro tmpfs "$2"
munged --force --key-file=munge.key --socket="$1/munge.socket" --pid-file="$1/munged.pid" \
  --log-file="$1/munged.log" --seed-file="$1/munged.seed"
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D -N localhost >slurmd.log 2>&1 &
touch started
wait
"""
_NAMESPACES = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]


def need_namespaces():
    files.need_program("unshare")
    if subprocess.run([*_NAMESPACES, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces, as root has")


@dataclass
class Slurm:
    enter: list  # words to put before a command that is to run on the login node
    environment: dict
    private: Path  # a folder of the login node's; jobs see it empty and read-only

    def run_folders(self):
        """Where running commands keep their keys and logs."""
        return list(Path(self.environment["XDG_STATE_HOME"]).glob("dkiscale/*"))

    def run(self, *command, expect=0, **options):
        with self.start(*command, **options) as process:
            output = process.communicate(timeout=400)[0]
        assert expect is None or process.returncode == expect, output
        return output

    def start(self, *command, env=(), **options):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        env = {**os.environ, **self.environment, **dict(env)}
        return background([*self.enter, *command], env=env, **streams, **options)

    def jobs(self, states="PENDING,RUNNING"):
        return self.run("squeue", "--noheader", "--format=%i", f"--states={states}").split()

    def processes_with(self, words):
        """Those on this cluster, and no others, whose command holds these words."""
        network, found = os.readlink(self.enter[-1].removeprefix("--net=")), []
        for process in psutil.process_iter(["cmdline"]):
            with suppress(OSError):
                here = os.readlink(f"/proc/{process.pid}/ns/net") == network
                found += [process] * (here and words in " ".join(process.info["cmdline"] or ()))
        return found

    @contextmanager
    def reaching(self, s3):
        """Within the block, the S3 server has its usual address on this cluster's loopback too."""
        command = [sys.executable, "-I", files.ROOT / "tests/clusters/socket_bridge.py"]
        with self.start(*command, s3.ports["s3.port"], s3.home / "s3.socket") as relay:
            assert relay.stdout.readline() == "listening\n"
            yield


@contextmanager
def slurm_service():
    for program in ("munged", "slurmctld", "slurmd", "sbatch", "nsenter", "ip"):
        files.need_program(program)
    need_namespaces()
    with ExitStack() as stack:
        # A socket's path must be short.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        for name in ("state", "spool", "private"):
            (home / name).mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "slurm.conf").write_text(_SLURM_CONF.format(home=home))
        environment = {
            "SLURM_CONF": str(home / "slurm.conf"),
            "XDG_STATE_HOME": str(home / "user"),
            # What a site would put in Dask's configuration.
            "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
        }
        command = [*_NAMESPACES, "bash", "-c", _SLURM_INIT, "init", home, home / "private"]
        init = stack.enter_context(background(command, env={**os.environ, **environment}))
        stack.push(lambda failed, *_: failed and print(*map(Path.read_text, home.glob("*.log"))))
        wait_for(lambda: (home / "started").exists() or init.poll() is not None)
        assert init.poll() is None
        slurm = Slurm(["nsenter", f"--net=/proc/{init.pid}/ns/net"], environment, home / "private")
        state = ["sinfo", "--noheader", "--partition=work", "--format=%T"]
        wait_for(lambda: slurm.run(*state, expect=None).strip() == "idle", pause=0.2)
        yield slurm


def free_ports(count):
    """From below the range that the system hands out, so that they stay free over a restart."""
    ports = []
    for port in random.SystemRandom().sample(range(20000, 30000), 200):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports.append(port)
    return ports[:count]


def _split(url):
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    return bucket, f"{prefix}/".lstrip("/")


class S3:
    """SeaweedFS. It holds up writes for about 15 s after starting.

    The environment's identity owns the bucket `lab`. Only the profile `consortium` can read the
    bucket of that name, and it can do nothing else. Anybody can read `public`.
    """

    def __init__(self, home):
        self.home, self.running = home, ExitStack()
        names = [f"{s}.port{g}" for s in ("s3", "master", "volume", "filer") for g in ("", ".grpc")]
        self.ports = dict(zip(names, free_ports(len(names)), strict=True))
        rights = {
            "admin": ["Admin", "Read", "Write", "List"],
            "tester": ["Read:lab", "Write:lab", "List:lab"],
            "consortium": ["Read:consortium", "List:consortium"],
        }
        self.secrets = {name: os.urandom(12).hex() for name in rights}
        self.secret = self.secrets["tester"]
        identities = [{"name": "anonymous", "actions": ["Read:public", "List:public"]}]
        for name, actions in rights.items():
            keys = [{"accessKey": name, "secretKey": self.secrets[name]}]
            identities.append({"name": name, "credentials": keys, "actions": actions})
        (home / "s3.json").write_text(json.dumps({"identities": identities}))
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.ports['s3.port']}",
            "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{self.ports['s3.port']}",
            "AWS_ACCESS_KEY_ID": "tester",
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_SHARED_CREDENTIALS_FILE": str(home / "no-credentials"),
            "AWS_CONFIG_FILE": str(home / "no-config"),
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }

    def storage_options(self, folder):
        """A file that gives `lab` and `consortium` a profile each, and the variable they need."""
        profiles = {"lab": "tester", "consortium": "consortium"}
        (folder / "credentials").write_text(
            "".join(
                f"[{profile}]\naws_access_key_id={key}\naws_secret_access_key={self.secrets[key]}\n"
                for profile, key in profiles.items()
            )
        )
        endpoint = self.environment["AWS_ENDPOINT_URL"]
        (file := folder / "storage.yaml").write_text(
            "".join(f"s3://{n}:\n  profile: {n}\n  endpoint_url: {endpoint}\n" for n in profiles)
        )
        return file, {"AWS_SHARED_CREDENTIALS_FILE": str(folder / "credentials")}

    @functools.cache  # noqa: B019 (making one takes 0.2 s, and the server lasts the session)
    def client(self, attempts=8):
        """A plain S3 client, which shares no code with dkiscale's."""
        import botocore.config
        import botocore.session

        return botocore.session.get_session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=self.environment["AWS_ENDPOINT_URL"],
            aws_access_key_id="admin",
            aws_secret_access_key=self.secrets["admin"],
            config=botocore.config.Config(
                retries={"total_max_attempts": attempts, "mode": "standard"}, proxies={}
            ),
        )

    def put(self, url, contents):
        client, (bucket, prefix) = self.client(), _split(url)

        def put_one(key):
            client.put_object(Bucket=bucket, Key=prefix + key, Body=contents[key])

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(put_one, contents))

    def keys(self, url):
        bucket, prefix = _split(url)
        pages = (
            self.client().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
        )
        return {o["Key"][len(prefix) :]: o for page in pages for o in page.get("Contents", ())}

    def get(self, url):
        client = self.client()
        return {
            key: client.get_object(Bucket=_split(url)[0], Key=found["Key"])["Body"].read()
            for key, found in self.keys(url).items()
        }

    def start(self):
        command = [
            *("weed", "server", f"-dir={self.home}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
            *("-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=100"),
            *("-master.raftHashicorp", "-volume.preStopSeconds=0", "-volume.minFreeSpace=0"),
            *("-s3", "-s3.port.iceberg=0", f"-s3.config={self.home}/s3.json"),
            *(f"-{name}.localSocket={self.home}/{name}.socket" for name in ("s3", "filer")),
            *(f"-{name}={port}" for name, port in self.ports.items()),
        ]
        log = self.running.enter_context((self.home / "log").open("a"))
        self.process = self.running.enter_context(background(command, stderr=log, cwd=self.home))
        client = self.client(attempts=1)
        wait_for(lambda: self._answers(client), pause=0.2)

    def _answers(self, client):
        from botocore.exceptions import BotoCoreError, ClientError

        assert self.process.poll() is None, (self.home / "log").read_text()[-3000:]
        with suppress(BotoCoreError, ClientError):
            made = {bucket["Name"] for bucket in client.list_buckets()["Buckets"]}
            for bucket in {"lab", "consortium", "public"} - made:
                client.create_bucket(Bucket=bucket)
            client.put_object(Bucket="lab", Key="ready", Body=bytes(5000))
            return client.get_object(Bucket="lab", Key="ready")["Body"].read()
        return False

    def stop(self):
        """At once, as in a crash."""
        self.running.close()
        for port in self.ports.values():
            for socket_file in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                socket_file.unlink()

    @contextmanager
    def in_environment(self):
        """Within the block, this process's environment names the server."""
        with pytest.MonkeyPatch.context() as patch:
            for name in [name for name in os.environ if name.startswith("AWS_")]:
                patch.delenv(name)
            for name, value in self.environment.items():
                patch.setenv(name, value)
            yield

    @contextmanager
    def gateway(self, port, grpc_port):
        """A second S3 server for the same buckets. It starts quickly, and ends as in a crash."""
        filer = f"127.0.0.1:{self.ports['filer.port']}.{self.ports['filer.port.grpc']}"
        command = [
            *("weed", "s3", f"-filer={filer}", "-ip.bind=127.0.0.1", "-port.iceberg=0"),
            *(f"-port={port}", f"-port.grpc={grpc_port}", f"-config={self.home}/s3.json"),
            f"-localSocket={self.home}/gateway.socket",
        ]
        with (self.home / "log").open("a") as log, background(command, stderr=log, cwd=self.home):
            wait_for(lambda: _listens(port))
            yield


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def s3_server():
    files.need_program("weed")
    pytest.importorskip("s3fs")
    with tempfile.TemporaryDirectory(prefix="s3") as home:
        server = S3(Path(home))
        try:
            with server.in_environment():
                server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def s3_service():
    """A server of its own, which this process's environment names. Tests share the fixture `s3`."""
    with s3_server() as server, server.in_environment():
        yield server
