"""What a run does with each scan."""

import dataclasses
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.scans import Scan, Series
from dkiscale.cohort.discover.selection import Words, split_words
from dkiscale.io.files.location import locate
from dkiscale.io.scan.files import AUTO_MASK, Reading
from dkiscale.io.scan.sidecars import SLICE_KEY, merge_sidecars
from dkiscale.pipeline.recipe import Recipe

# Raise this with any change that alters a result. Scans fitted before it are then fitted again;
# no other upgrade outdates them.
RESULT_VERSION = 1
NIFTI, ZARR, REPORT = "nifti", "zarr", "report"


def _absolute(path: str | None) -> str | None:
    return path if path in (None, AUTO_MASK) else str(locate(path or ""))


@dataclass(frozen=True)
class Settings:
    """`bval`, `bvec`, `grad` and `mask` serve every scan, in place of its own."""

    recipe: Recipe = field(default_factory=Recipe)
    reading: Reading = field(default_factory=Reading)
    outputs: Words = "both"
    report: bool = False
    bval: str | None = None
    bvec: str | None = None
    grad: str | None = None
    mask: str | None = None

    def __post_init__(self) -> None:
        # Workers have another working folder.
        for name in ("bval", "bvec", "grad", "mask"):
            object.__setattr__(self, name, _absolute(getattr(self, name)))
        files = {role: str(locate(path)) for role, path in self.recipe.files().items()}
        object.__setattr__(self, "recipe", self.recipe.with_files(files))
        if self.recipe.keep_dwi and ZARR not in self.kinds:
            raise InputError("--keep-dwi keeps the signal in the store. Add zarr to --outputs.")
        _ = self.kinds

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of output wanted."""
        words = {word.lower() for word in split_words(self.outputs)}
        if not words or words - {NIFTI, ZARR, "both"}:
            raise InputError(f"--outputs {self.outputs}: give nifti, zarr or both.")
        kinds = [kind for kind in (NIFTI, ZARR) if words & {kind, "both"}]
        return (*kinds, *[REPORT] * self.report)

    @cached_property
    def _options(self) -> dict[str, Any]:
        return {"result_version": RESULT_VERSION, **self.recipe.options(), **self.reading.chosen()}

    def options(self, scan: Scan) -> dict[str, Any]:
        """All that decides a scan's results, apart from the content of files."""
        return {**self._options, "mask": AUTO_MASK} if scan.mask == AUTO_MASK else self._options

    def apply(self, scan: Scan) -> Scan:
        """The scan with the files that serve every scan."""
        if self.bval or self.bvec or self.grad:
            series = [
                one._replace(
                    bval=self.bval or (None if self.grad else one.bval),
                    bvec=self.bvec or (None if self.grad else one.bvec),
                    grad=self.grad,
                    inherited=False,
                )
                for one in scan.series
            ]
            scan = dataclasses.replace(scan, series=tuple(series))
        # A scan's own mask is better than one made from its signal.
        if self.mask and not (self.mask == AUTO_MASK and scan.mask):
            scan = dataclasses.replace(scan, mask=self.mask)
        return scan

    def _deciding(self, series: Series) -> dict[str, str]:
        """By role, the files that settle the series' axes. No others may outdate a scan."""
        paths = {}
        if not series.grad and not self.reading.grad_frame:
            for path in series.witnesses:
                paths["b" if path.endswith(".b") else "description"] = path
            if "b" in paths and series.inherited:
                paths.pop("description", None)
        denoising = self.recipe.denoising
        if denoising.denoise and not denoising.slice_axis and "gibbs" in denoising.plan().steps:
            sidecar = merge_sidecars(map(locate, series.sidecars))
            if str(sidecar.fields.get(SLICE_KEY) or "k").strip("+-") != "k":
                paths["sidecar"] = str(sidecar.origins[SLICE_KEY])
        return paths

    def inputs(self, scan: Scan) -> dict[str, str]:
        """By role, each file whose content decides the scan's results."""
        paths: dict[str, str | None] = {}
        for number, series in enumerate(scan.series, 1):
            ending = f"_{number}" * (number > 1)
            for role in ("dwi", "bval", "bvec", "grad"):
                paths[role + ending] = getattr(series, role)
            for path in series.beside:
                role = re.split(r"[/._]", path)[-1] + ending
                while paths.get(role):
                    role += "+"
                paths[role] = path
            paths |= {role + ending: path for role, path in self._deciding(series).items()}
        paths |= {"mask": None if scan.mask == AUTO_MASK else scan.mask, **self.recipe.files()}
        paths["grad_dev"] = scan.grad_dev or paths.get("grad_dev")
        return {role: path for role, path in paths.items() if path}
