"""Every option that says what to compute from a scan."""

from dkiscale.options.denoisers import denoising_options
from dkiscale.options.estimators import fitting_options
from dkiscale.options.maps import MAPPING
from dkiscale.options.option import Option

KEEP_DWI = Option("keep_dwi", bool, "", "Keep the signal in the store.", False)


def recipe_options() -> tuple[Option, ...]:
    return *denoising_options(), *fitting_options(), *MAPPING, KEEP_DWI
