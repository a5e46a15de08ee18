"""What cannot run without a container engine or Kubernetes is checked offline."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml
from dask.utils import parse_bytes
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from dkiscale.base.version import VERSION
from tests.support import files

DEPLOY = files.ROOT / "deploy"
MANIFESTS = DEPLOY / "kubernetes"


def check(program, *arguments, **options):
    files.need_program(program)
    done = subprocess.run([program, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def manifest(name):
    return yaml.safe_load((MANIFESTS / f"{name}.yaml").read_text())


def test_shell_scripts():
    scripts = [*DEPLOY.rglob("*.sh"), *DEPLOY.rglob("*.sbatch"), *(files.ROOT / ".ci").iterdir()]
    scripts = [path for path in scripts if path.is_file() and path.suffix != ".py"]
    assert len(scripts) >= 5
    check("shellcheck", *scripts)


def test_the_dockerfile_copies_what_exists_and_is_not_ignored():
    assert not check("dockerfile-utils", "lint", DEPLOY / "Dockerfile").strip()
    lines = re.findall(r"^COPY (.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    sources = set(" ".join(lines).split())
    assert all((files.ROOT / source).exists() for source in sources)
    assert sources == set(re.findall(r"!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text()))


def test_the_apptainer_definition_builds_what_the_dockerfile_does():
    header, *parts = re.split(r"^%(\w+)\n", (DEPLOY / "apptainer.def").read_text(), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert f"FROM {re.search(r'^From: (.*)', header, re.M)[1]}\n" in dockerfile
    steps = [line.strip() for line in sections["post"].strip().splitlines()]
    assert steps == re.findall(r"^RUN (pip .*)", dockerfile, re.M)
    sources = sections.pop("files").split()[::2]
    assert sources == " ".join(re.findall(r"^COPY (.*) \S+$", dockerfile, re.M)).split()
    for script in sections.values():
        check("shellcheck", "--shell=sh", "-", input=script)


def test_the_lock_file_pins_all_that_the_image_needs():
    """If this fails, run deploy/lock.sh."""
    text = (DEPLOY / "requirements.lock").read_text()
    pins = dict(re.findall(r"^(\S+)==(\S+) \\\n    --hash=sha256:", text, re.M))
    assert len(pins) == len(re.findall(r"^[^#\s]", text, re.M))
    assert "://" not in text
    settings = tomllib.loads((files.ROOT / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    wanted = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
    wanted += [line for name in Requirement(*extras["all"]).extras for line in extras[name]]
    for requirement in map(Requirement, wanted):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_every_image_has_this_version():
    texts = (path.read_text() for path in DEPLOY.rglob("*") if path.suffix in (".yaml", ".json"))
    images = [image for text in texts for image in re.findall(r'\bimage"?: "?([^"\s]+)', text)]
    assert len(images) == 5
    assert {image.rpartition("/")[2] for image in images} == {f"dkiscale:{VERSION}"}
    assert f"-t dkiscale:{VERSION} " in (DEPLOY / "Dockerfile").read_text()


def test_a_kubernetes_worker_has_scratch_for_a_scan_of_the_hcp():
    (worker,) = manifest("job")["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"]
    signal = 4 * 145 * 174 * 145 * 288
    assert parse_bytes(worker["resources"]["requests"]["ephemeral-storage"]) > 2 * signal


def test_compose_publishes_no_port(tmp_path):
    environment = {"PATH": os.environ["PATH"], "DATA": f"{tmp_path}/a: b", "RUN_AS": "1:1"}
    arguments = ["-f", DEPLOY / "compose.yaml", "--profile", "client", "config", "--format=json"]
    services = json.loads(check("docker-compose", *arguments, env=environment))["services"]
    assert services.keys() == {"scheduler", "worker", "client"}
    for service in services.values():
        assert "ports" not in service
        assert service["volumes"][0]["source"] == environment["DATA"]


@pytest.mark.services
def test_kubernetes_accepts_the_manifests_and_what_the_operator_makes_of_them(tmp_path):
    job = manifest("job")["spec"]
    cluster = job["cluster"]["spec"]
    made = [("Pod", part["spec"]) for part in (job["job"], cluster["worker"], cluster["scheduler"])]
    made.append(("Service", cluster["scheduler"]["service"]))
    documents = [
        {"apiVersion": "v1", "kind": k, "metadata": {"name": "x"}, "spec": s} for k, s in made
    ]
    path = tmp_path / "all.yaml"
    path.write_text(yaml.safe_dump_all([*documents, manifest("settings")]))
    assert check("kubernetes-validate", "--strict", path).count("INFO") == 5


def closed(schema):
    """Kubernetes refuses a field that a schema does not list, where JSON Schema allows it."""
    if not isinstance(schema, dict):
        return schema
    listed = schema.get("type") == "object" and "properties" in schema
    strict = listed and not schema.get("x-kubernetes-preserve-unknown-fields")
    return ({"additionalProperties": False} if strict else {}) | {
        key: closed(value) for key, value in schema.items()
    }


@pytest.mark.services
def test_the_operator_accepts_the_job():
    jsonschema = pytest.importorskip("jsonschema")
    files.need_program("kubernetes-validate")
    environment = Path(shutil.which("kubernetes-validate")).resolve().parents[1]
    charts = "lib/*/site-packages/dask_kubernetes/operator/deployment/helm"
    found = list(environment.glob(f"{charts}/*/crds/daskjob.yaml"))
    if not found:
        pytest.skip("needs dask-kubernetes, installed beside kubernetes-validate")
    definition = yaml.load(found[0].read_text(), yaml.CSafeLoader)["spec"]
    (version,) = definition["versions"]
    job = manifest("job")
    assert job.pop("apiVersion") == f"{definition['group']}/{version['name']}"
    assert job.pop("kind") == definition["names"]["kind"]
    del job["metadata"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]))
    validator.validate(job)
    worker = job["spec"]["cluster"]["spec"]["worker"]
    for mistake in ({"replicas": "many"}, {"replica": 1}):
        job["spec"]["cluster"]["spec"]["worker"] = worker | mistake
        assert not validator.is_valid(job)
