"""The job behind `dkiscale fit`."""

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.checks.fitted import require_fitted
from dkiscale.clusters.resources import allocate
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.scan.files import ScanFiles
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.options.option import Options
from dkiscale.pipeline.names import REPORT_NAME, file_name, made_from_a_fit
from dkiscale.pipeline.recipe import Recipe
from dkiscale.pipeline.save import save
from dkiscale.pipeline.source import find_source
from dkiscale.pipeline.workspace import on_this_machine, workspace
from dkiscale.report.verdict import Verdict, judge_store


def _refuse_replacing_input(files: ScanFiles, store: Location) -> None:
    """For a job whose `store` will hold no signal: its input may be the only copy there is."""
    for image in files.images:
        if image.resolve() in (store.resolve(), store.parent.resolve()) and store.exists():
            cause = "the results would replace this store, and its signal would be lost."
            remedy = "Choose another --out, or give --keep-dwi."
            raise InputError("would-replace-input", image, cause, remedy)


def fit_scan(
    files: ScanFiles,
    recipe: Recipe,
    out: PathLike | Location,
    resources: Options,
    overwrite: bool = False,
    report: bool = False,
) -> tuple[list[str], Verdict]:
    """Returns the maps made, and the verdict. Any input or output may be in an object store."""
    folder, scratch = locate(out), on_this_machine(resources.scratch)
    images = {name: file_name(name) for name in [*recipe.images(), *["mask"] * files.auto_mask]}
    names = [*images.values(), *[REPORT_NAME] * report, STORE_NAME]
    if not recipe.options.keep_dwi:
        folder.check_service()
        _refuse_replacing_input(files, folder / STORE_NAME)
    with (
        save(folder, names, overwrite, store=True, scratch=scratch) as saving,
        scratch_folder(scratch or saving.stage) as downloads,
    ):
        saving.outdated, saving.spared = made_from_a_fit(), files.places()
        saving.sources = files.images if recipe.options.keep_dwi else ()
        source = find_source(files, downloads)
        recipe.check(source)
        allocation = allocate(resources, source.stored_chunk, recipe.extra_chunks())
        tasks = source.chunk_count(allocation.chunk_bytes)
        with (
            workspace(allocation, saving.stage, folder, tasks) as space,
            space.open(source, recipe.needs_whole_signal()) as scan,
        ):
            result = recipe.apply(scan, source)
            for unsupported in images.keys() - result.keys():
                saving.release(images.pop(unsupported))
            stored = saving.write(result, images, STORE_NAME, space, "Fitting")
            if report:
                from dkiscale.report.scan.suspects import with_suspects

                stored = with_suspects(stored, scan["dwi"])
        require_fitted(stored, source.name)
        verdict = judge_store(stored)
        if report:
            from dkiscale.report.scan_page import scan_page

            (saving.stage / REPORT_NAME).write_text(scan_page(stored), encoding="utf-8")
    return list(result.attrs["options"]["maps"]), verdict
