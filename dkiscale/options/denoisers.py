"""The denoisers, and the options of denoising."""

from typing import Any

from dkiscale.base.registry import Registry
from dkiscale.options.method import Method, Output, options_of
from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, number, words

SIGMA_METHODS = ("background", "baselines", "mppca")
# These change the signal without removing its noise.
CORRECTIONS = ("gibbs", "rician")

_MPPCA = "Veraart et al. 2016, NeuroImage 142:394; Cordero-Grande et al. 2019, NeuroImage 200:391"


def _patch_sides(value: Any) -> list[int]:
    sides = [int(side) if side.isdigit() else 0 for side in words(value)]
    if len(sides) not in (1, 3) or any(side % 2 == 0 for side in sides):
        raise ValueError("Give one odd number, or three as in 5,5,3.")
    return sides


_PATCH_SIZE = Option(
    "patch_size",
    _patch_sides,
    "N[,N,N]",
    "For mppca, in voxels.",
    usual="the smallest cube with a voxel for each volume",
    words="Its patches were {} voxels.",
)
_RANK = Option(
    "rank",
    number(1, whole=True),
    "N",
    "The components that ica or pca keep.",
    usual="as many as Mallows' Cp chooses",
    words="It kept {} components.",
)
_FWHM = Option(
    "fwhm",
    number(above=True),
    "MM",
    "For gaussian, the full width at half maximum.",
    usual="1.25 voxels",
    words="The Gaussian's full width at half maximum was {} mm.",
)
_SLICE_AXIS = Option(
    "slice_axis",
    choice(("i", "j", "k")),
    "i|j|k",
    "For gibbs, the axis across slices.",
    usual="the sidecar's SliceEncodingDirection, or k",
)

DENOISERS: Registry[Method] = Registry("denoiser")


def _declare(name: str, citation: str, description: str, module: str, **needs: Any) -> None:
    """The functions are the module's."""
    for role in {"kernel", "check", "learn", "reach"} & needs.keys():
        needs[role] = f"dkiscale.denoisers.{module}:{needs[role]}"
    needs = {"outputs": ("dwi",), "unmasked": True, **needs}
    DENOISERS.add(Method(name, description, citation, **needs))


for _name, _which, _description in (
    ("mppca", "dense", "Marchenko-Pastur PCA of a patch around each voxel"),
    (
        "mppca-strided",
        "strided",
        "Marchenko-Pastur PCA, averaged over a sparse grid of overlapping patches",
    ),
):
    _declare(
        _name,
        _MPPCA,
        _description,
        "mppca",
        kernel=_which,
        outputs=("dwi", "noise_rank", "sigma"),
        options=(_PATCH_SIZE,),
        inputs=("mask",),
        check="check",
        reach=f"{_which}_reach",
    )
for _name, _which, _citation in (
    ("ica", "independent", "Liu, Wei, Jiang and Yu 2010, Proc IEEE ICIP"),
    ("pca", "principal", ""),
):
    _declare(
        _name,
        _citation,
        f"Projection on the scan's leading {_which} components",
        "subspace",
        kernel="project_block",
        options=(_RANK,),
        inputs=("mask",),
        check="check",
        learn=f"learn_{_which}",
        learns=(
            Output(
                "component_variance",
                "a.u.",
                "Variance of each component",
                ("component",),
                sizes=("volume",),
            ),
            Output("component_rank", "1", "Components kept", dtype="int64"),
        ),
    )
_declare(
    "gaussian",
    "",
    "Smoothing of each volume by a Gaussian",
    "gaussian",
    kernel="smooth_block",
    options=(_FWHM,),
    check="check",
    reach="reach",
)
_declare(
    "gibbs",
    "Kellner et al. 2016, Magn Reson Med 76:1574",
    "Removal of Gibbs ringing by sub-voxel shifts",
    "gibbs",
    kernel="unring_block",
    options=(_SLICE_AXIS,),
    check="check",
    reach="reach",
)
_declare(
    "rician",
    "",
    "Correction of the Rician noise floor",
    "rician",
    kernel="correct_block",
    inputs=("mask", "sigma"),
)


def _steps(value: Any) -> list[str]:
    names = words(value)
    if not names and value not in ([], ()):  # Empty text is more likely an unset shell variable.
        raise ValueError(f"No denoiser was named. Choose from: {', '.join(DENOISERS)}.")
    return [DENOISERS[name].name for name in names]


def _sigma(value: Any) -> Any:
    """A level, a way to estimate one, or a file."""
    try:
        float(value)
    except ValueError:
        return value
    except TypeError:
        raise ValueError("Give a number, a NIfTI map, or a way to estimate it.") from None
    return number()(value)


DENOISE = Option(
    "denoise",
    _steps,
    "A,B",
    "Denoisers to apply in turn, such as mppca,gibbs; see `dkiscale list`.",
    listed=True,
)
SIGMA = Option(
    "sigma",
    _sigma,
    "VALUE",
    "The noise level: a number, a NIfTI map, background, baselines or mppca.",
    is_file=True,
    keywords=SIGMA_METHODS,
)


def denoising_options() -> tuple[Option, ...]:
    return DENOISE, SIGMA, *options_of(DENOISERS.values())
