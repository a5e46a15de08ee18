"""The steps from a scan to its maps."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from dkiscale.base.errors import Findings, InputError
from dkiscale.base.types import Array
from dkiscale.checks.axes import require_sound_axes
from dkiscale.checks.error_bars import errors_of, require_noise, require_spare_samples
from dkiscale.dataset.compute import compute
from dkiscale.dataset.provenance import record
from dkiscale.io.nifti.images import read_image
from dkiscale.maps.registry import MAPS, Map
from dkiscale.ops.denoise.chain import Chain
from dkiscale.ops.denoise.noise_level import check_sigma_image
from dkiscale.ops.denoise.probe import probe_noise
from dkiscale.ops.denoise.verb import run_chain
from dkiscale.ops.fit import estimator_for, run_estimator
from dkiscale.ops.grad_dev import add_grad_dev, read_grad_dev
from dkiscale.ops.maps import (
    choose_maps,
    derive_maps,
    integrator_settings,
    measured_terms,
    supported_by,
)
from dkiscale.options.denoisers import DENOISERS, SIGMA_METHODS
from dkiscale.options.estimators import ESTIMATORS, KURTOSIS_TERMS
from dkiscale.options.maps import MAPPING, WITH_ERRORS
from dkiscale.options.method import Method, options_of
from dkiscale.options.option import Option, Options
from dkiscale.options.recipe import recipe_options
from dkiscale.pipeline.source import Source


def _given_sigma(options: Options, source: Source) -> float | Array | None:
    if "sigma" not in options.files():
        return None if options.sigma in SIGMA_METHODS else options.sigma
    file = source.locate(options.sigma)
    if not file.exists():
        remedy = f"Give a number, a NIfTI map, or one of: {', '.join(SIGMA_METHODS)}."
        raise InputError("no-such-file", "", f"--sigma {file}: no such file.", remedy)
    image = read_image(file, Findings(), "--sigma", 1, on=(source.grid, source.name))[0][..., 0]
    check_sigma_image(image, file)
    return image


def check_denoising(options: Options, source: Source) -> None:
    """Refuse a scan that will not do, before its signal is read."""
    may_have_sigma = source.stored_chunk is not None  # Denoising will see if a store does.
    Chain.of(options).check(source.grid, source.scheme, source.attrs, may_have_sigma, source.name)
    _given_sigma(options, source)


def denoised(scan: xr.Dataset, options: Options, source: Source) -> xr.Dataset:
    chain = Chain.of(options)
    if not (chain.steps or chain.sigma):
        return scan
    result = run_chain(scan, chain, _given_sigma(options, source), now=True)
    given = {} if options.sigma is None else {"sigma": options.sigma}
    return record(result, probe_noise(scan, chain), **given)


def check_mapping(options: Options) -> None:
    """Refuse a misspelling before any work."""
    integrator_settings(options)
    choose_maps(options.maps, (need for m in MAPS.values() for need in m.needs), options.integrator)


def mapped(tensors: xr.Dataset, options: Options) -> xr.Dataset:
    chosen = choose_maps(options.maps, map(str, tensors.data_vars), options.integrator, options.se)
    if any(entry.error_of for entry in chosen):
        # With the mask at hand, no chunk is held while the middle slices' residuals are judged.
        mask = tensors["mask"].copy(data=compute(tensors["mask"].data, label="Masking")[0])
        tensors = tensors.assign(mask=mask)
    names = [entry.name for entry in chosen]
    settings: dict[str, Any] = options.only(MAPPING).given | {"maps": names}
    made = derive_maps(tensors, **settings)
    return record(made, maps=[entry.name for entry in supported_by(measured_terms(made), chosen)])


def idle_options(options: Options) -> set[Option]:
    """Those of the estimators and denoisers that these options do not choose."""
    used = [ESTIMATORS[options.estimator], *(DENOISERS[name] for name in options.denoise or ())]
    used += [DENOISERS["mppca"]] * (options.sigma == "mppca")
    return {*options_of([*ESTIMATORS.values(), *DENOISERS.values()])} - {*options_of(used)}


@dataclass(frozen=True)
class Recipe:
    """Making one checks that its options suit each other."""

    options: Options

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", self.options.only(recipe_options()))
        check_mapping(self.options)
        self.methods()
        if self.has_errors():
            errors_of(estimator_for(self.options))
            require_noise({"options": {"denoise": self.options.denoise}}, "--denoise")

    def methods(self) -> list[Method]:
        return [*Chain.of(self.options).methods, estimator_for(self.options)]

    def extra_chunks(self) -> int:
        return max(method.extra_chunks for method in self.methods())

    def needs_whole_signal(self) -> bool:
        """Whether voxels outside the mask are read."""
        measured = self.options.sigma in SIGMA_METHODS
        return self.options.keep_dwi or measured or any(m.unmasked for m in self.methods())

    def chosen_maps(self) -> list[Map]:
        made = estimator_for(self.options).variables
        return choose_maps(self.options.maps, made, self.options.integrator, self.options.se)

    def has_errors(self) -> bool:
        return any(entry.error_of for entry in self.chosen_maps())

    def images(self) -> list[str]:
        """The variables that are written as NIfTI."""
        return [*(entry.variable for entry in self.chosen_maps()), "fit_flags"]

    def deciding(self) -> dict[str, Any]:
        """What decides the results, apart from files."""
        idle = idle_options(self.options)
        unused, maps = [*self.options.files(), *(o.name for o in idle)], self.chosen_maps()
        unused.append(WITH_ERRORS.name)  # The maps' names say it.
        if not any(entry.integrated for entry in maps):
            unused += [option.name for option in MAPPING]
        found = {name: value for name, value in self.options.chosen().items() if name not in unused}
        return {**found, "maps": sorted(entry.name for entry in maps)}

    def check(self, source: Source) -> None:
        """Refuse a scan that will not do, before its signal is read."""
        check_denoising(self.options, source)
        estimator = estimator_for(self.options)
        setup = estimator.setup(source.grid, source.scheme, self.options, source.table_name)
        supported_by(setup.options.get(KURTOSIS_TERMS), self.chosen_maps(), source.table_name)
        if self.has_errors():
            require_noise(source.attrs, source.name)
            require_spare_samples(estimator, source.scheme, source.table_name)
        if self.options.grad_dev:
            read_grad_dev(
                source.locate(self.options.grad_dev), source.grid, source.name, Findings()
            )

    def has_directions(self) -> bool:
        return any(entry.dims for entry in self.chosen_maps())

    def apply(self, scan: xr.Dataset, source: Source, exported: bool = True) -> xr.Dataset:
        """The lazy result. Unless its maps are to be `exported`, wrong axes are only recorded."""
        if exported and self.has_directions():
            scan = require_sound_axes(scan)
        scan = ready = denoised(scan, self.options, source)
        if self.options.grad_dev:
            ready = add_grad_dev(scan, source.locate(self.options.grad_dev))
        result = mapped(run_estimator(ready, self.options, now=True), self.options)
        return result.assign(dwi=scan["dwi"]) if self.options.keep_dwi else result
