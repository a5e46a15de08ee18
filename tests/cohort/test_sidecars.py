import json
import os
import re
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

from tests.support import cohorts, files


def run(source, out, *options):
    quick = ["--estimator", "wls", "--maps", "md,v1,color-fa", "--n_cpus=1"]
    files.run("run", source, out, "participant", *quick, *options)


def sidecar(out, subject, name="md"):
    return json.loads(next(out.glob(f"{subject}/dwi/*_param-{name}_dwimap.json")).read_text())


def sources(out, subject):
    """Resolved as the specification says: the dataset's link, and then the relative path."""
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    parts = (
        re.fullmatch(r"bids:(\w+):([^/ ][^ ]*)", uri) for uri in sidecar(out, subject)["Sources"]
    )
    return [
        (out / unquote(links[part[1]]) / unquote(part[2])).resolve() if part else None
        for part in parts
    ]


def test_sources_resolve_and_directions_are_described(bids, out, tmp_path):
    run(bids, out, "--participant-label", "01")
    image = "sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz"
    assert sidecar(out, "sub-01")["Sources"] == [f"bids:source:{image}"]
    assert sidecar(out, "sub-01")["Model"]["Parameters"]["FitMethod"] == "wls"
    assert "OrientationEncoding" not in sidecar(out, "sub-01")
    for name, kind in (("v1", "unit3vector"), ("colorfa", "dec")):
        encoding = sidecar(out, "sub-01", name)["OrientationEncoding"]
        assert encoding == {"Type": kind, "Reference": "xyz", "EncodingAxis": 3}

    description = out / "dataset_description.json"
    description.write_text(json.dumps({**json.loads(description.read_text()), "License": "CC0"}))
    near, far = (cohorts.add_scan(tmp_path / name, "sub-x") for name in ("lists", "else where"))
    (tmp_path / "lists/scans.tsv").write_text(f"scan\tdwi\nnear\t{near}\nfar\t{far}\n")
    run(tmp_path / "lists/scans.tsv", out)
    found = [sources(out, subject) for subject in ("sub-01", "sub-near", "sub-far")]
    assert found == [[bids / image], [near], [None]]
    assert sidecar(out, "sub-far")["Sources"] == [far.name]
    assert json.loads(description.read_text())["License"] == "CC0"

    shift = tmp_path / "shift.mat"
    shift.write_text("1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n")
    template = bids / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
    moved = tmp_path / "moved"
    files.run("resample", out, "--template", template, "--transform", shift, "--out", moved)
    assert sources(moved, "sub-01")[0] == next(out.glob("sub-01/dwi/*.zip"))
    assert sidecar(moved, "sub-01")["Sources"][1:] == [template.name, shift.name]
    assert sidecar(moved, "sub-01")["SpatialReference"] == sidecar(moved, "sub-01")["Sources"][1]


def test_the_output_is_valid_bids(bids, out):
    package = Path(pytest.importorskip("bids_validator_deno").__file__).parent
    deno = pytest.importorskip("deno").find_deno_bin()
    # As its own command would start it, but with no permission to use the network.
    validator = [deno, "run", "--allow-read", "--allow-env", package / "bids-validator.js"]
    cohorts.add_scan(bids, "sub-04_ses-a_acq-b_run-1_space-ACPC_res-2")
    (bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\nsub-09\t40\n")
    run(bids, out, "--report")
    files.run("run", bids, out, "group")

    def errors():
        offline = {**os.environ, "DENO_NO_UPDATE_CHECK": "1"}
        done = subprocess.run([*validator, out, "--json"], capture_output=True, env=offline)
        issues = json.loads(done.stdout)["issues"]["issues"]
        return {(i["code"], i.get("subCode")) for i in issues if i["severity"] == "error"}

    # The validator lacks BEP016's ending, which .bidsignore hides. So that is checked here, and
    # swapped for one that it knows: it then judges the other entities, the headers and sidecars.
    for path in [*out.rglob("*_dwimap.nii.gz"), *out.rglob("*_dwimap.json")]:
        start, label, ending = re.fullmatch(
            r"(.+)_model-dki_param-([a-z0-9]+)_dwimap(\..+)", path.name
        ).groups()
        suffix = "colFA" if label in ("v1", "colorfa") else "FA"
        path.rename(path.with_name(f"{start}_desc-{label}_{suffix}{ending}"))
    assert not errors()
    spoilt = next(out.rglob("*_desc-md_FA.json"))
    spoilt.write_text(json.dumps({**json.loads(spoilt.read_text()), "Sources": "/a/path"}))
    assert ("JSON_SCHEMA_VALIDATION_ERROR", "Sources") in errors()
