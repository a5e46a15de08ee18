"""Which scans of a cohort to take, what to make of each, and where."""

import os
import re
from dataclasses import replace
from typing import Any

from dkiscale.options.maps import MAP_NAMES
from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, path, words
from dkiscale.options.reading import MASK, READING
from dkiscale.options.recipe import recipe_options
from dkiscale.options.resources import CLUSTER, LIMITS, SCRATCH

NIFTI, ZARR, REPORT = "nifti", "zarr", "report"
# Says that a scan without a mask is to be fitted whole, although others have one.
WHOLE_IMAGE = "whole"


# Of SLURM, PBS, Torque, LSF, Grid Engine, AWS Batch, Google's Batch and Kubernetes.
_TASK_VARIABLES = (
    *("SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX", "PBS_ARRAYID", "LSB_JOBINDEX", "SGE_TASK_ID"),
    *("AWS_BATCH_JOB_ARRAY_INDEX", "BATCH_TASK_INDEX", "JOB_COMPLETION_INDEX"),
)


def _share_of_task(count: int) -> str:
    """Task 0 takes the last share, so that an array may count from 0 or from 1."""
    given = {name: os.environ.get(name, "") for name in _TASK_VARIABLES}
    if given["LSB_JOBINDEX"] == "0":  # LSF's word for a job that is in no array.
        del given["LSB_JOBINDEX"]
    if not (numbers := [int(text) for text in given.values() if text.isdecimal()]):
        raise ValueError("This is not a task of a job array. Give I/N, such as 3/100.")
    if numbers[0] > count:
        raise ValueError(f"This is task {numbers[0]}. Make N the size of the whole array.")
    return f"{numbers[0] or count}/{count}"


def _share(value: Any) -> str:
    if task := re.fullmatch(r"\s*task\s*/\s*(\d{1,9})\s*", str(value)):
        value = _share_of_task(int(task[1]))
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(value))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ValueError("Give I/N with I from 1 to N, such as 3/100. In a job array, give task/N.")
    return f"{int(match[1])}/{int(match[2])}"


def _kinds(value: Any) -> list[str]:
    asked = {word.lower() for word in words(value)}
    if not asked or asked - {NIFTI, ZARR, "both"}:
        raise ValueError("Give nifti, zarr or both.")
    return [kind for kind in (NIFTI, ZARR) if asked & {kind, "both"}]


SHARD = Option(
    "shard",
    _share,
    "I/N",
    "Do the Ith of N shares of the scans, counting from 1. In a job array, task/N takes "
    "I from the task's number.",
)
JOIN = Option("join", words, "A,B", "Join series that differ only in these entities.", listed=True)
SELECTION = (
    Option("participant_label", words, "LABEL...", "Subjects to take.", listed=True),
    Option("session_label", words, "LABEL...", "Sessions to take.", listed=True),
    Option("bids_filter_file", path, "FILE", "A JSON file of the entities that scans must have."),
    JOIN,
    SHARD,
)
OUTPUTS = (
    Option("outputs", _kinds, "KIND", "nifti, zarr or both.", (NIFTI, ZARR), usual="both"),
    Option("report", bool, "", "Write a quality page for each scan.", False),
)
# Each serves every scan, in place of its own.
SHARED_FILES = (
    Option("bval", path, "FILE", "FSL b-values for every scan.", is_file=True),
    Option("bvec", path, "FILE", "FSL vectors for every scan.", is_file=True),
    Option("grad", path, "FILE", "In their place, a table in another format.", is_file=True),
    replace(
        MASK,
        help="A mask for every scan; or, for those that have none, auto or whole.",
        usual="",
        keywords=(*MASK.keywords, WHOLE_IMAGE),
    ),
)
MISSING = Option(
    "missing",
    choice(("retire", "keep")),
    "retire|keep",
    "Whether finished scans that have left the source still count in analyses.",
)
# Where the scans of a cohort are worked on, whatever the work.
RUNNING = (
    replace(CLUSTER, default="local", help=CLUSTER.help.removeprefix("threads, ")),
    *LIMITS,
    replace(SCRATCH, help="For temporary files.", usual="each worker's temporary folder"),
    Option(
        "timeout",
        number(above=True),
        "SECONDS",
        "Stop a scan that reads no volume, finishes no chunk and writes no file for this long.",
        1800,
    ),
)


# For a command that takes one scan or a cohort. The defaults differ between them.
ON_A_COHORT = (
    replace(RUNNING[-1], help=f"For a cohort: s{RUNNING[-1].help[1:]}"),
    replace(SHARD, help=f"For a cohort: d{SHARD.help[1:]}"),
)


def cohort_options() -> tuple[Option, ...]:
    """Those that a cohort remembers."""
    return *OUTPUTS, *SHARED_FILES, *READING, *recipe_options()


def _transforms(value: Any) -> list[str]:
    return [path(one) for one in value]


def _label(value: Any) -> str:
    if not re.fullmatch("[a-zA-Z0-9]+", str(value)):
        raise ValueError("A BIDS label has only letters and digits.")
    return str(value)


SCALAR_MAPS = replace(MAP_NAMES, help="The maps to use.", usual="the scalar maps that were derived")
INTERPOLATION = Option(
    "interpolation",
    choice(("linear", "nearest")),
    "linear|nearest",
    "For maps. Masks, counts and flags take the nearest voxel.",
    "linear",
)
TRANSFORM = Option(
    "transform",
    _transforms,
    "FILE",
    "From ANTs or FSL, taking the scan to the template. Repeat it as for antsApplyTransforms -t, "
    "the one nearest the template first; [FILE,1] inverts an affine. For a cohort, a pattern such "
    "as 'qsiprep/sub-{sub}/anat/*_to-MNI*_xfm.h5'.",
    repeated=True,
)
RESAMPLING = (
    Option("template", path, "FILE", "An image on the wanted grid.", is_file=True),
    TRANSFORM,
    SCALAR_MAPS,
    INTERPOLATION,
    Option(
        "space", _label, "LABEL", "For a cohort's file names.", usual="from the template's name"
    ),
)
