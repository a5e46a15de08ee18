import re
import subprocess
from pathlib import Path

import pytest

import dkiscale as dk
from dkiscale.clusters.job_queue import most_jobs
from dkiscale.clusters.job_script import Launch, make_job, node_path
from dkiscale.clusters.queue_file import read_queue_file, walltime_seconds
from tests.support import files

AWKWARD = "a b'c\"d;touch x;$(touch y)`touch z`&*"


def queue_from(folder, settings, kind="slurm"):
    path = folder / "queue.yaml"
    lines = {"cores": "2", "memory": "2GB", **settings}.items()
    path.write_text(f"jobqueue:\n  {kind}:\n" + "".join(f"    {k}: {v}\n" for k, v in lines))
    return read_queue_file(path)


def script_of(queue, folder, avoided=()):
    run = Launch("dkiscale-1a2b3c", "tls://127.0.0.1:1", folder, folder)
    return make_job(queue, run, "job-1", avoided).job_script()


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", "90", 5400),
        ("slurm", "1:30", 90),
        ("slurm", "10:00:01", 36001),
        ("slurm", "2-3", 183600),
        ("slurm", "2-3:04", 183840),
        ("lsf", "1:30", 5400),
        ("pbs", "90", 90),
        ("sge", "01:00:00", 3600),
    ],
)
def test_a_time_limit_is_read_as_its_queue_reads_it(kind, text, seconds):
    assert walltime_seconds(kind, text) == seconds


def test_yaml_does_not_turn_times_and_accounts_into_numbers(tmp_path):
    script = script_of(queue_from(tmp_path, {"walltime": "10:00:00", "account": "0123"}), tmp_path)
    assert "#SBATCH -t 10:00:00\n" in script
    assert "#SBATCH -A 0123\n" in script


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"waltime": "1"}, "Did you mean walltime"),
        ({"env-extra": "[x]"}, "not a setting"),
        ({"cores": "0"}, "whole number"),
        ({"cores": "null"}, "needs a job's cores and memory"),
        ({"memory": "8"}, "such as 8GB"),
        ({"processes": "3"}, "does not divide"),
        ({"walltime": "1h"}, "such as 01:30:00"),
        ({"walltime": "0"}, "such as 01:30:00"),
        ({"queue": '"a\\ntouch x"'}, "one line"),
        ({"name": "a b"}, "one word"),
        ({"start-timeout": "soon"}, "such as 90s"),
        ({"job-script-prologue": "module load x"}, "a list"),
        ({"scheduler-options": "{protocol: tcp}"}, "dashboard_address"),
        ({"queue": "[a"}, "not valid YAML"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, cause):
    with pytest.raises(dk.InputError, match=rf"queue\.yaml: .*{cause}"):
        queue_from(tmp_path, settings)


def test_a_missing_or_unknown_queue_is_refused(scan_files, tmp_path):
    arguments = ["fit", scan_files.dwi, "--out", tmp_path / "o", "--cluster"]
    assert "absent.yml: no such file" in files.refusal(*arguments, tmp_path / "absent.yml")
    with pytest.raises(dk.InputError, match="exactly one queue"):
        queue_from(tmp_path, {}, kind="condor")


def test_the_template_of_dask_jobqueue_serves_once_one_queue_is_filled_in(tmp_path):
    template = Path(pytest.importorskip("dask_jobqueue").__file__).with_name("jobqueue.yaml")
    head, tail = template.read_text().split("  slurm:")
    tail = tail.replace("cores: null", "cores: 4", 1).replace("memory: null", "memory: 8GB", 1)
    (tmp_path / "q.yaml").write_text(f"{head}  slurm:{tail}")
    assert "--nworkers 4" in script_of(read_queue_file(tmp_path / "q.yaml"), tmp_path)


def test_workers_limits_the_cores_of_all_jobs(tmp_path):
    queue = queue_from(tmp_path, {"cores": "8", "maximum-jobs": "3"})
    assert [most_jobs(queue, cores) for cores in (None, 8, 100)] == [3, 1, 12]
    with pytest.raises(dk.InputError, match="less than one job"):
        most_jobs(queue, 7)


@pytest.mark.parametrize(
    ("path", "expected"),
    [(AWKWARD, AWKWARD), ("$TMPDIR/a b", "/t m/a b"), ("~/${TMPDIR}x", "/h//t mx")],
)
def test_a_path_stays_text_but_for_the_variables_of_the_node(tmp_path, path, expected):
    command = ["/bin/bash", "-c", f"printf '%s|' {node_path(path)}"]
    environment = {"TMPDIR": "/t m", "HOME": "/h"}
    assert (
        subprocess.check_output(command, env=environment, cwd=tmp_path).decode() == f"{expected}|"
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("file", "lines"),
    [
        ("slurm/queue.yaml", ["#SBATCH --cpus-per-task=2", "#SBATCH -t 04:00:00"]),
        ("queues/pbs.yaml", ["#PBS -l select=1:ncpus=8:mem=12GB", "#PBS -l walltime=04:00:00"]),
        ("queues/lsf.yaml", ["#BSUB -n 8", "#BSUB -M 12000", "#BSUB -W 04:00"]),
        ("queues/sge.yaml", ["#$ -pe smp 8", "#$ -l h_rt=04:00:00", "#$ -S /bin/bash"]),
    ],
)
def test_each_example_gives_a_script_that_starts_a_worker(tmp_path, monkeypatch, file, lines):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hush-hush")
    folder = tmp_path / AWKWARD
    folder.mkdir()
    (folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder / "python").chmod(0o700)
    queue = read_queue_file(files.ROOT / "deploy" / file)
    queue.settings["python"] = str(folder / "python")
    script = script_of(queue, folder)
    assert set(lines) <= set(script.splitlines())
    assert re.search(r"^#\S+ -[JN] dkiscale-1a2b3c$", script, re.MULTILINE)
    assert "hush-hush" not in script
    assert walltime_seconds(queue.kind, queue.get("walltime")) == 4 * 3600

    subprocess.run(["bash", "-c", script], cwd=tmp_path, check=True)
    words = (folder / "dkiscale-1a2b3c-job-1.log").read_text()
    assert re.search(r"^tls://127.0.0.1:1$", words, re.MULTILINE)
    assert f"--tls-key\n{folder}/key.pem\n" in words
    assert list(tmp_path.iterdir()) == [folder]


def test_python_may_be_a_command_of_several_words(tmp_path):
    queue = queue_from(tmp_path, {"python": "printf %s| 'my image.sif' $SITE/a;b python"})
    subprocess.run(["bash", "-c", script_of(queue, tmp_path)], env={"SITE": "/a site"}, check=True)
    (log,) = tmp_path.glob("*.log")
    assert log.read_text().startswith("my image.sif|/a site/a;b|python|-m|distributed.")
    with pytest.raises(dk.InputError, match=r"queue\.yaml: python .*quotes"):
        script_of(queue_from(tmp_path, {"python": "exec 'image"}), tmp_path)


def test_the_users_own_directives_are_kept(tmp_path):
    queue = queue_from(tmp_path, {"job-extra-directives": "[--exclusive, '--exclude=n[1-3]']"})
    assert re.findall("--exclude=(.*)", script_of(queue, tmp_path, ["n7"]))[-1] == "n[1-3],n7"
    queue = queue_from(tmp_path, {"job-extra-directives": "[-S /opt/bash]"}, "sge")
    assert re.findall("-S (.*)", script_of(queue, tmp_path, ["n7"])) == ["/opt/bash"]
