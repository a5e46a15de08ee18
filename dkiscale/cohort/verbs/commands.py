"""`maps`, `export`, `peaks` and `report`, when given a cohort. Each returns what to tell."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings, filterwarnings

from dkiscale.base.errors import InputError, InputWarning
from dkiscale.checks.accepting import Codes
from dkiscale.cohort import names
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.verbs.amending import add_maps, add_pages
from dkiscale.cohort.verbs.exporting import Fibres, Maps, Tensors, export_scans
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import is_nifti_name, locate
from dkiscale.options.option import Options
from dkiscale.options.tracking import HARMONIC_ORDER
from dkiscale.pipeline.names import REPORT_NAME
from dkiscale.pipeline.recipe import check_mapping


def _folder(cohort: Location, out: str | None) -> Location:
    """The cohort itself, unless another is given."""
    if out and is_nifti_name(out):
        cause = "names one image, but a cohort has one for each scan."
        raise InputError("bad-output-name", out, cause, "Give a folder, or leave it out.")
    return cohort if out is None or locate(out).resolve() == cohort.resolve() else locate(out)


@contextmanager
def _second_pass() -> Iterator[None]:
    """The first has said which scans are left out, or cannot be checked."""
    with catch_warnings():
        filterwarnings("ignore", ".*( left out: |made from cannot be reached)", InputWarning)
        yield


def maps_of_cohort(
    cohort: Location,
    out: str | None,
    mapping: Options,
    accept: Codes,
    running: Options,
    overwrite: bool,
) -> str:
    check_mapping(mapping)
    if (folder := _folder(cohort, out)) == cohort:
        return f"Maps in {cohort}: {add_maps(cohort, mapping, accept, running)}"
    tally = export_scans(cohort, Maps(folder, mapping, accept, overwrite), running)
    return f"Maps in {folder}: {tally}"


def tensors_of_cohort(
    cohort: Location, out: str | None, tool: str, accept: Codes, running: Options, overwrite: bool
) -> str:
    task = Tensors(_folder(cohort, out), Options(()), accept, overwrite, tool)
    return f"Tensors in {task.out}: {export_scans(cohort, task, running)}"


def peaks_of_cohort(
    cohort: Location,
    out: str | None,
    harmonics: str | None,
    options: Options,
    accept: Codes,
    running: Options,
    overwrite: bool,
) -> str:
    without = options.only(o for o in options.declared.values() if o is not HARMONIC_ORDER)
    peaks = Fibres(_folder(cohort, out), without, accept, overwrite, names.PEAKS)
    odf = Fibres(_folder(cohort, harmonics), options, accept, overwrite, names.ODF)
    told = f"Peaks in {peaks.out}: {export_scans(cohort, peaks, running)}"
    if harmonics:
        with _second_pass():
            told += f"\nHarmonics in {odf.out}: {export_scans(cohort, odf, running)}"
    return told


def pages_of_cohort(
    cohort: Location, out: str | None, title: str | None, running: Options, overwrite: bool
) -> str:
    from dkiscale.cohort.group import run_group

    page = cohort / REPORT_NAME
    if out and locate(out).resolve() not in (cohort.resolve(), page.resolve()):
        cause = "holds a cohort, whose pages link to each other and so go inside it."
        raise InputError("holds-a-cohort", cohort, cause, "Leave out --out.")
    tally = add_pages(cohort, running, overwrite)
    if running.shard:
        return f"Pages in {cohort}: {tally.checked(cohort)}"
    with _second_pass():
        run_group(None, cohort, Selection(), title=title)
    return f"Pages in {cohort}: {tally.checked(cohort)}\nWrote {page}"
