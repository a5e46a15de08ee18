"""The recipes in deploy/ for Snakemake, AWS Batch and Kubernetes. Only Snakemake is real here."""

import json
import shlex
import socket
import subprocess
import sys

import pytest
import yaml

from tests.support import cohorts, files
from tests.support.cluster import on_path

DEPLOY = files.ROOT / "deploy"


def recorder(folder, name, ending):
    """A program that notes its arguments. Returns its environment, and a reader of the notes."""
    notes, script = folder / "notes", folder / "recorder.py"
    note = f"print(json.dumps(sys.argv[1:]), file=open({str(notes)!r}, 'a'))"
    script.write_text(f"import json, sys\n{note}\n{ending}")
    environment = on_path(folder, name, [sys.executable, "-S", str(script)])
    return environment, lambda: [json.loads(line) for line in notes.read_text().splitlines()]


@pytest.mark.services
def test_snakemake_fits_what_is_left_and_deletes_nothing(tmp_path, warm):
    files.need_program("snakemake")
    bids, out = cohorts.make_dataset(tmp_path / "Jo's study", 2), tmp_path / "the results"
    cohorts.run(bids, out)
    files.run("run", bids, out, "group")
    before = cohorts.times_of(out)
    cohorts.add_scan(bids, "sub-03")
    settings = [f"bids={bids}", f"out={out}", "shards=2", f"options={shlex.join(cohorts.QUICK)}"]
    command = ["snakemake", "-s", DEPLOY / "snakemake/Snakefile", "-c1", "--config", *settings]
    environment = on_path(tmp_path)
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(cohorts.read_tsv(out / "summary.tsv").index) == ["sub-01", "sub-02", "sub-03"]
    assert before.items() < cohorts.times_of(out).items()
    assert not list(tmp_path.glob("shards/*")), "the next run would skip these shards"


def test_the_jobs_for_aws_batch_are_valid_and_fit_the_cohort(tmp_path, warm, monkeypatch):
    session = pytest.importorskip("botocore.session").get_session()
    from botocore.validate import validate_parameters

    def validate(operation, request):
        model = session.get_service_model("batch").operation_model(operation)
        validate_parameters(request, model.input_shape)

    definition = json.loads((DEPLOY / "aws-batch/job-definition.json").read_text())
    validate("RegisterJobDefinition", definition)
    bids, out = cohorts.make_dataset(tmp_path / 'my "study", $x', 3), tmp_path / "out"
    environment, calls = recorder(tmp_path, "aws", "print('id-1')")
    command = [DEPLOY / "aws-batch/submit-array.sh", "queue", "2", bids, out, *cohorts.QUICK]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    fit, group = (dict(zip(words[::2], words[1::2], strict=True)) for words in calls())
    assert (fit["--array-properties"], group["--depends-on"]) == ("size=2", "jobId=id-1")
    for job, tasks in ((fit, ["0", "1"]), (group, [""])):
        overrides = json.loads(job["--container-overrides"])
        names = {"jobName": job["--job-name"], "jobQueue": job["--job-queue"]}
        assert job["--job-definition"] == definition["jobDefinitionName"]
        validate("SubmitJob", {**names, "jobDefinition": "x", "containerOverrides": overrides})
        for task in tasks:
            monkeypatch.setenv("AWS_BATCH_JOB_ARRAY_INDEX", task)
            files.run(*overrides["command"])
    assert len(cohorts.read_tsv(out / "summary.tsv")) == 3
    files.run("status", out, "--check")


@pytest.mark.parametrize(("fitted", "grouped", "code"), [(0, 0, 0), (1, 0, 1), (0, 2, 2)])
def test_the_kubernetes_job_ends_with_group_and_hides_no_failure(tmp_path, fitted, grouped, code):
    job = yaml.safe_load((DEPLOY / "kubernetes/job.yaml").read_text())
    (client,) = job["spec"]["job"]["spec"]["containers"]
    ending = f"sys.exit({grouped} if 'group' in sys.argv else {fitted})"
    environment, calls = recorder(tmp_path, "dkiscale", ending)
    places = {variable["name"]: variable["value"] for variable in client["env"]}
    service = f"{job['metadata']['name']}-scheduler"  # as the operator names it
    with socket.create_server(("127.0.0.1", 0)) as scheduler:
        here = f"/dev/tcp/127.0.0.1/{scheduler.getsockname()[1]}"
        *shell, script = client["command"]
        there = f"/dev/tcp/{service}/8786"
        assert script.count("/dev/tcp/") == script.count(there) == 1
        done = subprocess.run([*shell, script.replace(there, here)], env=environment | places)
    assert done.returncode == code
    run = ["run", places["BIDS"], places["OUT"]]
    assert calls() == [[*run, "participant", "--cluster", f"tls://{service}:8786"], [*run, "group"]]
