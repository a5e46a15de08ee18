"""What the files in the output folder of one scan are called."""

from dkiscale.maps.registry import MAPS

REPORT_NAME = "report.html"
TENSOR_FILES = {"diffusion_tensor": "dt.nii.gz", "kurtosis_tensor": "dkt.nii.gz"}


def file_name(variable: str) -> str:
    """The NIfTI file of a variable."""
    hyphenated = variable.replace("_", "-")
    stem = "flags" if variable == "fit_flags" else hyphenated if hyphenated in MAPS else variable
    return f"{stem}.nii.gz"


def made_from_a_fit() -> list[str]:
    """The files that must not be left beside a store that replaces the one they came from."""
    maps = (file_name(entry.variable) for entry in MAPS.values())
    return [REPORT_NAME, *TENSOR_FILES.values(), file_name("fit_flags"), *maps]
