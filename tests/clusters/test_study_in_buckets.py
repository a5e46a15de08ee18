"""A whole study, from a consortium's bucket to the lab's own, on a real SLURM and S3 server."""

import io
import json
import re
import zipfile

import numpy as np
import pytest

from tests.analysis.test_resample import itk_text
from tests.support import cohorts, files
from tests.support.services import slurm_service

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("s3")]
SHAPE = (4, 3, 3)
THEIRS, OURS = "s3://consortium/whole study", "s3://lab/whole study"
# Only what says where the inputs were, and when they were written, may differ.
DIARIES = ("records/", "logs/", "status.tsv")
PROVENANCE = {
    "dataset_description.json": rb'"(URL|source)": ".*"',
    "index.tsv": rb"\t[0-9a-f]{24}\b",  # the fingerprint
    "zarr.json": rb'"mtime_ns": \d+',
}


def make_inputs(root):
    cohorts.make_dataset(root / "bids", 2)
    (root / "bids/participants.tsv").write_text("participant_id\tage\nsub-01\t31\nsub-02\t45\n")
    for number in (1, 2):
        (root / f"sub-0{number}_xfm.txt").write_text(itk_text(number / 2))
    files.save(root / "tpl-Mini_T1w.nii.gz", np.ones(SHAPE, np.uint8))
    files.save(root / "atlas.nii.gz", np.random.default_rng(0).integers(1, 3, SHAPE, np.int16))


def contents(root):
    return {key.as_posix(): data for key, data in files.snapshot(root).items() if data}


def results(found):
    """Each file's bytes, and those of each file in a zipped store."""
    kept = {}
    for key, data in found.items():
        if key.endswith(".zip"):
            store = zipfile.ZipFile(io.BytesIO(data))
            kept |= results({f"{key}/{name}": store.read(name) for name in store.namelist()})
        elif not any(word in key for word in DIARIES):
            pattern = PROVENANCE.get(key.rpartition("/")[2])
            kept[key] = re.sub(pattern, b"", data) if pattern else data
    return kept


def analyse(inputs, outputs, *options):
    fitted, moved = f"{outputs}/fitted", f"{outputs}/moved"
    files.run("run", f"{inputs}/bids", fitted, "group", *options)
    moving = ["--template", f"{inputs}/tpl-Mini_T1w.nii.gz", "--out", moved, "--workers", 1]
    files.run("resample", fitted, *moving, "--transform", f"{inputs}/sub-{{sub}}_xfm.txt", *options)
    regions = ["--labels", f"{inputs}/atlas.nii.gz", "--out", f"{outputs}/regions.tsv"]
    files.run("roi", moved, *regions, "--workers", 1, *options)


@pytest.fixture
def storage(s3, warm, tmp_path, monkeypatch):
    """The options for two profiles, which are all the credentials that there are."""
    file, environment = s3.storage_options(tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    yield file


def test_a_study_in_buckets_has_the_bytes_of_one_on_a_disk(s3, storage, tmp_path):
    theirs, ours, logs = tmp_path / "theirs", tmp_path / "ours", tmp_path / "logs"
    make_inputs(theirs)
    cohorts.run(theirs / "bids", ours / "fitted")
    analyse(theirs, ours)

    s3.put(THEIRS, contents(theirs))
    # Each job copies its own script to its log.
    job = {"cores": 1, "memory": "1GB", "log-directory": str(logs)}
    job["job-script-prologue"] = ['cat "$0"']
    (tmp_path / "queue.yaml").write_text(json.dumps({"slurm": job}))
    run = ["run", f"{THEIRS}/bids", f"{OURS}/fitted", "participant", *cohorts.QUICK]
    options = ["--cluster", tmp_path / "queue.yaml", "--workers", 1, "--storage-options", storage]
    with slurm_service() as slurm, slurm.reaching(s3):
        said = slurm.run(*files.DKISCALE, *run, *options)
    analyse(THEIRS, OURS, "--storage-options", storage)

    written, expected = s3.get(OURS), contents(ours)
    assert json.loads(written["fitted/records/sub-01.json"])["job"].isdecimal()
    (log,) = logs.iterdir()
    assert "#SBATCH" in log.read_text()
    for text in (said.encode(), log.read_bytes(), *written.values()):
        assert not any(secret.encode() in text for secret in s3.secrets.values())
    written, expected = results(written), results(expected)
    assert written.keys() == expected.keys()
    assert [key for key in expected if written[key] != expected[key]] == []
    assert {"regions.tsv", "fitted/summary.tsv", "fitted/report.html"} < written.keys()
    assert sum("space-Mini" in key and key.endswith("mk_dwimap.nii.gz") for key in written) == 2
