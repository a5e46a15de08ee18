"""Maps that an estimator makes itself, and that cannot be derived from tensors."""

from dkiscale.maps.registry import MAPS, Map


def _declare(
    name: str, units: str, description: str, citation: str = "", dtype: str | None = None
) -> Map:
    MAPS.add(Map(name, units, description, citation, needs=(name,), dtype=dtype))
    return MAPS[name]


_HENRIQUES = "Henriques et al. 2019, Magn Reson Med 81:3245"

FITTED_MAPS = (
    _declare("residual", "a.u.", "Root-mean-square difference between the signal and the fit"),
    _declare("outliers", "1", "Outlying samples, counted by the robust estimators", dtype="uint16"),
    _declare("noise", "a.u.", "Standard deviation of the noise, from bayes"),
    _declare("msd", "mm^2/s", "Diffusivity of the mean signal, from mean-signal", _HENRIQUES),
    _declare("msk", "1", "Kurtosis of the mean signal, from mean-signal", _HENRIQUES),
)
