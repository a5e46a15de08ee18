"""Every path of every command and public function may be a URL.

Each call is made on a disk, and again from one bucket to another with no credentials but those of
its storage options. A command, function or path that is missing here fails the first two tests.
"""

import inspect
import re
import shlex
from functools import partial

import click
import numpy as np
import pytest
import xarray as xr

import dkiscale as dk
from dkiscale.cli.main import cli
from dkiscale.options.cohort import cohort_options
from dkiscale.pipeline.jobs import demo
from tests.support import cohorts, files, model

# IN and OUT stand for folders. Later calls read what earlier ones wrote.
SCAN = "IN/scan/dwi.nii.gz --mask IN/scan/mask.nii.gz"
MASK = "IN/bids/sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
ONE = "--estimator wls --maps mk --workers 1 --participant-label 01"
COMMANDS = f"""
demo OUT/demo
simulate --out OUT/a --phantom voxels --shape 2,2,2 --bval IN/scan/dwi.bval --bvec IN/scan/dwi.bvec
simulate --out OUT/b --phantom voxels --shape 2,2,2 --grad IN/dwi.b
check {SCAN} --bval IN/scan/dwi.bval --bvec IN/scan/dwi.bvec --signal
convert {SCAN} --grad IN/dwi.b --out OUT/dwi.zarr
denoise {SCAN} --method rician --sigma IN/sigma.nii --out OUT/c.nii.gz --sigma-out OUT/noise.nii
fit OUT/dwi.zarr --estimator wls --grad-dev IN/grad_dev.nii --out OUT/fit
maps OUT/fit --maps kfa --out OUT/fit
export OUT/fit --to mrtrix --out OUT/mrtrix
maps --dt OUT/mrtrix/dt.nii.gz --dkt OUT/mrtrix/dkt.nii.gz --from mrtrix \
    --mask IN/scan/mask.nii.gz --out OUT/imported
peaks OUT/fit --out OUT/peaks.nii.gz --harmonics OUT/odf.nii.gz
track OUT/fit --out OUT/a.tck --count 2 --min-length 1 --sample fa --seeds IN/labels.nii \
    --include IN/scan/mask.nii.gz --exclude IN/corner.nii
report OUT/fit --out OUT/page.html
resample OUT/fit --template IN/labels.nii --transform IN/shift.txt --out OUT/moved
roi OUT/fit --labels IN/labels.nii --lut IN/names.txt --transform IN/shift.txt --out OUT/a.csv
roi OUT/fit --weights IN/weights --out OUT/b.tsv
check IN/bids --bids-filter-file IN/filter.json
run IN/bids OUT/cohort participant --estimator wls --maps mk --bids-filter-file IN/filter.json \
    --workers 1
run IN/bids OUT/cohort group
run IN/bids OUT/own participant {ONE} --bval IN/scan/dwi.bval --bvec IN/scan/dwi.bvec --mask {MASK}
run IN/bids OUT/other participant {ONE} --grad IN/dwi.b
status OUT/cohort --check
maps OUT/cohort --maps md --workers 1
peaks OUT/cohort --out OUT/cohort-peaks --workers 1
export OUT/cohort --to fsl --workers 1
resample OUT/cohort --template {MASK} --space own \
    --transform IN/moves/sub-{{sub}}/*.txt --out OUT/template --workers 1
roi OUT/cohort --labels IN/bids/sub-{{sub}}/dwi/*_mask.nii.gz --out OUT/regions.tsv --workers 1
export OUT/template --to stack --maps mk --out OUT/stack
stats OUT/regions.tsv --model group --test group --draws 100 --accept small-group \
    --out OUT/by-region
stats OUT/template --model dose --test dose --draws 100 --maps mk --covariates IN/doses.tsv \
    --accept small-group --mask {MASK} --out OUT/by-voxel
"""
TABLES = {"bval": "IN/scan/dwi.bval", "bvec": "IN/scan/dwi.bvec"}
SCAN_DATA, FIT, BY_SCAN = object(), object(), object()  # These stand for xarray's objects.
FUNCTIONS = [
    ("open_dwi", {"dwi": "IN/scan/dwi.nii.gz", "mask": "IN/scan/mask.nii.gz", **TABLES}),
    ("open_dwi", {"dwi": "IN/scan/dwi.nii.gz", "grad": "IN/dwi.b"}),
    ("add_grad_dev", {"scan": SCAN_DATA, "grad_dev": "IN/grad_dev.nii"}),
    ("write_store", {"dataset": FIT, "path": "OUT/a.zarr"}),
    ("open_store", {"path": "OUT/a.zarr"}),
    ("write_nifti", {"dataset": FIT, "folder": "OUT/maps"}),
    ("write_tensors", {"tensors": FIT, "folder": "OUT/dipy", "to": "dipy"}),
    (
        "open_tensors",
        {"dt": "OUT/dipy/dt.nii.gz", "dkt": "OUT/dipy/dkt.nii.gz", "tool": "dipy"}
        | {"mask": "IN/scan/mask.nii.gz"},
    ),
    ("write_report", {"results": "OUT/a.zarr", "path": "OUT/page.html"}),
    (
        "track",
        {
            "tensors": FIT,
            "path": "OUT/a.trk",
            "seeds": "IN/labels.nii",
            "count": 2,
            "min_length": 1,
        },
    ),
    ("resample", {"maps": FIT, "template": "IN/labels.nii", "transforms": "IN/shift.txt"}),
    (
        "roi_table",
        {"source": "OUT/a.zarr", "labels": "IN/labels.nii", "lut": "IN/names.txt"}
        | {"transforms": "IN/shift.txt"},
    ),
    ("roi_table", {"source": FIT, "weights": "IN/weights"}),
    (
        "run_cohort",
        {"source": "IN/bids", "out": "OUT/cohort", "estimator": "wls", "maps": "mk", "workers": 1},
    ),
    ("open_cohort", {"path": "OUT/cohort"}),
    ("write_cohort_map", {"variable": BY_SCAN, "cohort": "OUT/cohort", "name": "doubled"}),
    (
        "stats",
        {
            "source": "OUT/cohort",
            "model": "group",
            "test": "group",
            "out": "OUT/stats",
            "draws": 100,
            "accept": "small-group",
        },
    ),
]
# Temporary files need a disk. `compile` is left out too, as it reads no file that its options name.
NOT_URLS = {"scratch", "storage_options"}
SHIFT = """#Insight Transform File V1.0
#Transform 0
Transform: AffineTransform_double_3_3
Parameters: 1 0 0 0 1 0 0 0 1 0 0.5 0
FixedParameters: 0 0 0
"""
# These say where and when they were made.
DATED = re.compile(r"\.(json|html|zip|txt)$|(^|/)(\.|(status|index)\.tsv|logs/|records/)")


def command_lines():
    return [shlex.split(line) for line in COMMANDS.strip().splitlines()]


def is_path(parameter):
    if isinstance(parameter, click.Argument):
        return not isinstance(parameter.type, click.Choice)
    declared = {option.name for option in cohort_options() if option.is_file}
    named = re.search("FILE|DIR|STORE|PATH|PATTERN|IMAGE", parameter.metavar or "")
    return (named or parameter.name in declared) and parameter.name not in NOT_URLS


def test_no_command_is_forgotten():
    """An option that several commands declare alike need be tried on only one."""

    def identity(name, parameter):
        own = parameter.name == "out" or isinstance(parameter, click.Argument)
        return parameter.name, name if own else parameter.help

    tried = set()
    for name, *words in command_lines():
        context = cli.commands[name].make_context(name, words)
        given = (p for p in context.command.get_params(context) if p.name in context.params)
        tried |= {
            identity(name, p) for p in given if re.search("IN/|OUT/", str(context.params[p.name]))
        }
    for name, command in cli.commands.items():
        paths = list(filter(is_path, parameters := command.get_params(click.Context(command))))
        assert not paths or "storage_options" in {parameter.name for parameter in parameters}
        assert name == "compile" or not {identity(name, path) for path in paths} - tried, name


def test_no_function_is_forgotten():
    public = [getattr(module, name) for module in (dk, dk.plot) for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        name, parameters = function.__name__, inspect.signature(function).parameters
        paths = {n for n, p in parameters.items() if "Path" in str(p.annotation)} - NOT_URLS
        calls = [arguments for called, arguments in FUNCTIONS if called == name]
        tried = {
            n for call in calls for n, value in call.items() if re.match("IN/|OUT/", str(value))
        }
        assert paths <= tried, name
        assert not paths or (
            "storage_options" in parameters and "storage_options:" in function.__doc__
        )


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    scan = files.write_scan(folder / "scan", model.noisy_scan())
    mask = files.load(scan.mask)
    np.savetxt(folder / "dwi.b", np.column_stack([model.BVECS, model.BVALS]))
    corner = np.zeros_like(mask)
    corner[0, 0, 0] = 1
    (folder / "weights").mkdir()
    for name, image in {
        "sigma.nii": np.full(mask.shape, 20, np.float32),
        "grad_dev.nii": np.full((*mask.shape, 9), 0.01, np.float32),
        "labels.nii": np.uint8(mask * (1 + np.indices(mask.shape)[1] % 2)),
        "corner.nii": corner,
        "weights/half.nii.gz": np.float32(mask / 2),
    }.items():
        files.save(folder / name, image)
    bids, people = cohorts.make_dataset(folder / "bids", 6), [f"sub-0{n}" for n in range(1, 7)]
    for path, column, values in (
        (bids / "participants.tsv", "group", "ababab"),
        (folder / "doses.tsv", "dose", "121122"),
    ):
        rows = zip(["participant_id", *people], [column, *values], strict=True)
        path.write_text("".join(f"{person}\t{value}\n" for person, value in rows))
    for name in ("shift.txt", *(f"moves/{person}/shift.txt" for person in people)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(SHIFT)
    (folder / "names.txt").write_text("1 Even\n2 Odd\n")
    (folder / "filter.json").write_text('{"dwi": {"desc": "preproc"}}')
    return folder


def contents(folder):
    return {key.as_posix(): data for key, data in files.snapshot(folder).items() if data}


@pytest.fixture
def storage(s3, inputs, tmp_path, monkeypatch, warm):
    """A file of options, without which no bucket can be reached. Nothing may be left here."""
    if not s3.keys("s3://consortium/every path"):
        s3.put("s3://consortium/every path", contents(inputs))
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not to be used")
    server, file = s3.environment["AWS_ENDPOINT_URL"], tmp_path / "storage.yaml"
    file.write_text(
        "".join(
            f"s3://{name}:\n  key: {key}\n  secret: '{s3.secrets[key]}'\n  endpoint_url: {server}\n"
            for name, key in (("consortium", "consortium"), ("lab", "tester"))
        )
    )
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    yield file
    assert not list((tmp_path / "work").iterdir())


def placed(word, source, out):
    return (
        word.replace("IN/", f"{source}/").replace("OUT/", f"{out}/")
        if isinstance(word, str)
        else word
    )


def assert_same_files(s3, url, folder):
    uploaded, saved = s3.get(url), contents(folder)
    differing = {key for key in uploaded if uploaded[key]} ^ saved.keys()
    assert all("/records/plans/" in key for key in differing)  # They are named for their source.
    assert not [key for key in saved if not DATED.search(key) and uploaded[key] != saved[key]]
    assert not any(
        secret.encode() in data for secret in s3.secrets.values() for data in uploaded.values()
    )


@pytest.mark.services
@pytest.mark.xdist_group("s3")
@pytest.mark.filterwarnings("ignore:.*small-group")
def test_commands(s3, inputs, storage, tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "simulate", partial(dk.simulate, shape=(16, 18, 6)))
    places = ("s3://consortium/every path", "s3://lab/every command")
    for words in command_lines():
        files.run(*(placed(word, inputs, tmp_path / "out") for word in words))
        files.run(*(placed(word, *places) for word in words), "--storage-options", storage)
    assert_same_files(s3, places[1], tmp_path / "out")


@pytest.mark.services
@pytest.mark.xdist_group("s3")
@pytest.mark.filterwarnings("ignore:.*small-group")
def test_functions(s3, inputs, storage, tmp_path):
    places = ("s3://consortium/every path", "s3://lab/every function")
    scan = dk.open_dwi(inputs / "scan/dwi.nii.gz")
    data = {SCAN_DATA: scan, FIT: dk.derive_maps(dk.fit(scan, "wls")).compute()}
    for name, arguments in FUNCTIONS:
        here, there = (
            getattr(dk, name)(
                **{n: data.get(v, placed(v, *where)) for n, v in arguments.items()}, **more
            )
            for where, more in (
                ((inputs, tmp_path / "out"), {}),
                (places, {"storage_options": storage}),
            )
        )
        if isinstance(here, xr.Dataset):  # It is lazy, and read only now that the call is over.
            xr.testing.assert_equal(there, here)
            data |= {BY_SCAN: 2 * there.mk} if name == "open_cohort" else {}
        elif name == "roi_table":
            assert there.drop(columns="scan").equals(here.drop(columns="scan"))
        elif isinstance(here, list):
            assert there == [str(path).replace(str(tmp_path / "out"), places[1]) for path in here]
    assert_same_files(s3, places[1], tmp_path / "out")
