"""Runs the examples of each page of the manual, in order, among the files that they name.

What a page takes to have been done already stands in a block inside an HTML comment.
"""

import re
import shlex
import shutil

import nibabel as nib
import numpy as np
import pytest
from matplotlib import pyplot

import dkiscale as dk
from dkiscale.base.kernel_cache import KernelCache
from dkiscale.maps.registry import MAPS
from dkiscale.options.estimators import ESTIMATORS
from dkiscale.pipeline.jobs.simulate import write_scan
from tests.support.files import ROOT, run

pytestmark = pytest.mark.manual

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```|^    (dkiscale [^\n]*)", re.MULTILINE | re.DOTALL)
# These need a queue or a bucket, and tests/clusters runs their like on real ones.
NEEDS_A_SERVICE = ("--cluster", "s3://", "$")
ITK_IDENTITY = """\
#Insight Transform File V1.0
#Transform 0
Transform: AffineTransform_double_3_3
Parameters: 1 0 0 0 1 0 0 0 1 0 0 0
FixedParameters: 0 0 0
"""


def examples(text):
    """("python", code) and ("dkiscale", arguments)."""
    for language, block, indented in BLOCK.findall(text):
        if language == "python":
            yield language, block
            continue
        for line in (block or indented).replace("\\\n", " ").splitlines():
            command = re.match(r"(\.venv/bin/)?dkiscale (.*)", line)
            if command and not any(word in line for word in NEEDS_A_SERVICE):
                yield "dkiscale", shlex.split(command[2], comments=True)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    scan = dk.simulate("brain", (24, 28, 12), snr=40).compute()
    write_scan(scan, folder)
    affine = nib.load(folder / "dwi.nii.gz").affine
    labels = (scan.mask * (1 + (scan.fa > 0.4))).values.astype(np.int16)

    def save(name, values, kind=nib.Nifti1Image):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        nib.save(kind(values, affine), folder / name)

    def copy_scan(source, stem):
        stem.parent.mkdir(parents=True, exist_ok=True)
        for ending in ("nii.gz", "bval", "bvec"):
            shutil.copy(source / f"dwi.{ending}", f"{stem}.{ending}")

    for b in (1000, 2000):
        (folder / "series").mkdir()
        write_scan(scan.isel(volume=np.isin(scan.bval, [0, b])), folder / "series")
        copy_scan(folder / "series", folder / f"b{b}")
        shutil.rmtree(folder / "series")
    for subject in ("sub-01", "sub-02"):
        copy_scan(folder, folder / f"study/{subject}/dwi/{subject}_desc-preproc_dwi")
        save(f"study/{subject}/dwi/{subject}_desc-brain_mask.nii.gz", np.sign(labels))
        save(f"atlases/{subject}/{subject}_dseg.nii.gz", labels)
        anat = folder / "qsiprep" / subject / "anat"
        anat.mkdir(parents=True)
        name = f"{subject}_from-ACPC_to-MNI152NLin2009cAsym_mode-image_xfm.h5"
        (anat / name).write_text(ITK_IDENTITY)  # Formats are told by content.
        name = f"{subject}_from-MNI152NLin2009cAsym_to-ACPC_mode-image_xfm.h5"
        (anat / name).write_text(ITK_IDENTITY)
        save(f"tracts/{subject}/CST_left.nii.gz", (labels == 2).astype(np.uint8))
    save("tpl-MNI152NLin2009cAsym_dseg.nii.gz", labels)
    (folder / "dseg.tsv").write_text("index\tname\n1\tgrey\n2\twhite\n")
    (folder / "study/participants.tsv").write_text("participant_id\tgroup\nsub-01\ta\nsub-02\tb\n")
    shutil.copytree(folder / "study", folder / "bids")
    save("aparc+aseg.mgz", labels, nib.MGHImage)
    save("cortex.nii.gz", (labels == 1).astype(np.uint8))
    save("tpl-MNI152NLin2009cAsym_res-02_T1w.nii.gz", labels)
    (folder / "FreeSurferColorLUT.txt").write_text("1 Grey 0 0 0 0\n2 White 9 9 9 0\n")
    return folder


@pytest.fixture
def declarations_restored(monkeypatch):
    """Examples declare methods, whose kernels belong in no cache."""
    save = KernelCache.save_overload
    monkeypatch.setattr(
        KernelCache,
        "save_overload",
        lambda cache, *a: cache._module == "example" or save(cache, *a),
    )
    before = [(registry, set(registry)) for registry in (MAPS, ESTIMATORS)]
    yield
    pyplot.close("all")
    for registry, names in before:
        for name in set(registry) - names:
            del registry[name]


def pages():
    """Today's pages, and those of the first release."""
    texts = {
        p.stem: p.read_text() for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    }
    for section in (ROOT / "tests/first_release.md").read_text().split("\n## ")[1:]:
        texts[f"0.1.0-{section.split()[0]}"] = section
    return [pytest.param(text, id=name) for name, text in texts.items() if any(examples(text))]


@pytest.mark.parametrize("page", pages())
def test_examples_run(page, inputs, tmp_path, monkeypatch, declarations_restored, warm):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    scan = dk.open_dwi("dwi.nii.gz", mask="mask.nii.gz")
    tensors = dk.fit(scan)
    names = {"__name__": "example", "dk": dk, "scan": scan, "tensors": tensors}
    names["maps"] = dk.derive_maps(tensors)
    for kind, example in examples(page):
        if kind == "python":
            exec(compile(example, "example", "exec"), names)
        else:
            run(*example)
