"""The estimators, and the options of a fit."""

from collections.abc import Mapping
from typing import Any

from dkiscale.base.registry import Registry
from dkiscale.options.method import Errors, Method, Output, options_of
from dkiscale.options.option import Option
from dkiscale.options.parsers import choice, path
from dkiscale.options.uncertainty import NOISE_OUTPUTS

_COMMON = ("s0", "fit_flags", "dropped_samples", "residual")
TENSOR_OUTPUTS = (*_COMMON, "diffusion_tensor", "kurtosis_tensor")
NEEDS_TENSOR_SCHEME = "dkiscale.estimators.requirements:check_tensor_scheme"
DIRECTION = "fitted_direction"
# The name under which a fit records how many of W's 15 terms it measured, unless it was all.
KURTOSIS_TERMS = "kurtosis_terms"
PRIOR_TERMS = (
    *("voxels", "noise_floor", "diffusivity", "anisotropy", "kurtosis"),
    *(f"{part}_from_{given}" for part in ("d2", "v2") for given in ("square", "d2", "v2")),
    *("v4_from_square", "v4_from_v4", "d2_variance", "d2_v2_covariance"),
    *("v2_variance", "v4_variance"),
)

_JENSEN = "Jensen et al. 2005, Magn Reson Med 53:1432"
_VERAART = "Veraart et al. 2013, NeuroImage 81:335"
_TABESH = "Tabesh et al. 2011, Magn Reson Med 65:823"
_WELSCH = "Holland and Welsch 1977, Commun Stat Theory Methods 6:813"
# Down-weighting large residuals widens a fit's scatter by this much.
_ROBUST = 1.06

ESTIMATORS: Registry[Method] = Registry("estimator")


def _declare(name: str, kernel: str, citation: str, description: str, **needs: Any) -> None:
    needs = {"outputs": TENSOR_OUTPUTS, "check": NEEDS_TENSOR_SCHEME, **needs}
    needs["outputs"] += NOISE_OUTPUTS if "errors" in needs else ()
    ESTIMATORS.add(Method(name, description, citation, f"dkiscale.estimators.{kernel}", **needs))


_declare(
    "nlls",
    "nonlinear:fit",
    _JENSEN,
    "Non-linear least squares on the signal, with a noise floor when sigma is known.",
    errors=Errors(),
    inputs=("sigma",),
)
for _name, _how in (
    ("pinv", "W by the pseudo-inverse"),
    ("kapp", "W by least squares in K itself"),
):
    _declare(
        f"directional-{_name}",
        f"directional:{_name}",
        "Kuder et al. 2012, Magn Reson Med 67:1401",
        f"A non-linear fit of D and K along each direction, then {_how}.",
        outputs=(
            *TENSOR_OUTPUTS,
            Output(
                "directional_diffusivity", "mm^2/s", "D fitted along each direction", (DIRECTION,)
            ),
            Output("directional_kurtosis", "1", "K fitted along each direction", (DIRECTION,)),
        ),
        inputs=("sigma",),
        check="dkiscale.estimators.directional:check",
        directions="dkiscale.estimators.directional:directions",
    )
_declare(
    "irls",
    "irls:fit",
    "Liu, Wei, Jiang and Yu 2010, Proc IEEE ICIP",
    "Least squares on the log signal, reweighted three times by a Gaussian of the residual, "
    "with D kept positive semidefinite.",
)
_declare("ols", "linear:ols", _JENSEN, "Unweighted least squares on the log signal.")
_declare(
    "wls",
    "linear:wls",
    _VERAART,
    "Weighted by the squared signal that ols predicts, as DIPY's WLS.",
    errors=Errors(),
)
_declare(
    "wls-measured", "linear:wls_measured", _VERAART, "Weighted by the squared measured signal."
)
_declare(
    "iwls",
    "linear:iwls",
    _VERAART,
    "wls-measured, then reweighted twice by the predicted signal, as MRtrix3's dwi2tensor.",
    errors=Errors(),
)
_declare(
    "mean-signal",
    "mean_signal:fit",
    "Henriques et al. 2019, Magn Reson Med 81:3245",
    "Weighted least squares on the mean signal of each shell, which needs no directions and "
    "gives no tensors.",
    errors=Errors(),
    outputs=(*_COMMON, "msd", "msk"),
    check="dkiscale.estimators.requirements:check_shells",
)
_declare(
    "monotonic",
    "monotonic:fit",
    _TABESH,
    "Iterated weighted least squares, constrained in every direction to non-negative "
    "kurtosis and a falling signal, as MRtrix3's dwi2tensor -constrain.",
)
_declare(
    "robust",
    "robust:robust",
    f"{_VERAART}; {_WELSCH}",
    "Iteratively reweighted least squares on the log signal that down-weights outliers.",
    errors=Errors(_ROBUST),
    outputs=(*TENSOR_OUTPUTS, "outliers"),
)
_declare(
    "constrained",
    "robust:constrained",
    f"{_TABESH}; {_WELSCH}",
    "Outlier-robust weighted least squares, constrained in every direction to non-negative "
    "kurtosis, positive diffusivity and a signal no higher than S0.",
    errors=Errors(_ROBUST, bounded=True),
    outputs=(*TENSOR_OUTPUTS, "outliers"),
)
_declare(
    "dti",
    "dti:fit",
    f"Basser, Mattiello and LeBihan 1994, J Magn Reson B 103:247; {_WELSCH}",
    "Outlier-robust weighted least squares for a positive diffusion tensor alone, which needs "
    "only one shell and gives no kurtosis.",
    outputs=(*_COMMON, "diffusion_tensor", "outliers"),
    check="dkiscale.estimators.requirements:check_diffusion_scheme",
    model="dti",
    errors=Errors(_ROBUST),
)

NOISE_FLOOR = Option(
    "noise_floor",
    choice(("auto", "on", "off")),
    "auto|on|off",
    "For bayes, whether to model the floor that noise gives a magnitude image. With auto it is "
    "modelled unless the scan shows that it has none.",
    "auto",
)
_declare(
    "bayes",
    "bayes.fit:fit",
    f"{_TABESH}; {_WELSCH}",
    "An outlier-robust fit of the signal, within the bounds of constrained, under a prior that is "
    "learnt from the scan and from each voxel's neighbours in its slice.",
    outputs=(
        *TENSOR_OUTPUTS,
        "outliers",
        "noise",
        Output("prior_strengths", "1", "Weights of the prior's parts", ("prior_part",), sizes=(4,)),
    ),
    errors=Errors(
        prior="dkiscale.estimators.bayes.errors:priors",
        reads=("prior", "prior_strengths", "noise"),
    ),
    options=(NOISE_FLOOR,),
    inputs=("sigma", "fit_flags"),
    check="dkiscale.estimators.requirements:check_short_scheme",
    learn="dkiscale.estimators.bayes.fit:learn",
    learns=(
        Output(
            "prior",
            "1",
            "What bayes learnt from the scan; the diffusivity is in mm^2/s",
            ("prior_term",),
            sizes=(len(PRIOR_TERMS),),
            labels=PRIOR_TERMS,
        ),
    ),
    patches=True,
    reach="dkiscale.estimators.bayes.fit:reach",
    held=2,
)


def _estimator(value: Any) -> str:
    return ESTIMATORS[str(value)].name


ESTIMATOR = Option("estimator", _estimator, "NAME", "How to fit; see `dkiscale list`.", "bayes")
GRAD_DEV = Option(
    "grad_dev",
    path,
    "FILE",
    "Correct for gradient non-linearity, given an HCP-style image of nine volumes.",
    is_file=True,
    words="Gradient non-linearity was corrected in each voxel.",
)


def model_of(options: Mapping[str, Any]) -> str:
    """The model of a result that records these options. Its estimator may be unknown here."""
    method = ESTIMATORS.get(options.get("estimator", ""))
    return method.model if method else Method.model


def fitting_options() -> tuple[Option, ...]:
    return ESTIMATOR, *options_of(ESTIMATORS.values()), GRAD_DEV
