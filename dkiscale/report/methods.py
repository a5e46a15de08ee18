"""A methods paragraph, from what a store records about how it was made."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dkiscale.base.version import VERSION
from dkiscale.dataset.provenance import findings_of
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import INTEGRATORS, MAPS
from dkiscale.math.scheme import Scheme
from dkiscale.options.checks import CHECKS
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATORS, PRIOR_TERMS, fitting_options, model_of
from dkiscale.options.option import Option
from dkiscale.options.reading import AUTO_MASK, READING
from dkiscale.report.wording import listed

_KURTOSIS_MODEL = "Jensen et al. 2005, Magn Reson Med 53:1432"
_SURNAMES = ("Marchenko",)
_ACRONYMS = ("s0", "md", "ad", "rd", "fa", "mk", "ak", "rk", "mkt", "ka", "kfa", "msd", "msk")

_ROBUST = "outlier-robust weighted least squares"
_BOUNDS = "non-negative kurtosis, positive diffusivity and a signal no higher than at b = 0"
_WEIGHTED = "linear least squares on the log signal, weighted by the square of the"
_BY_DIRECTION = "non-linear least squares along each gradient direction, from which the kurtosis"
# A method's description helps a user to choose it. Where that would not suit a paper, this does.
_IN_A_PAPER = {
    "bayes": "an outlier-robust Bayesian method, whose prior was learnt from the scan and from "
    f"each voxel's neighbours in its slice, and which was constrained to {_BOUNDS}",
    "constrained": f"{_ROBUST}, constrained in every direction to {_BOUNDS}",
    "dti": f"{_ROBUST}, constrained to a positive tensor",
    "nlls": "non-linear least squares on the signal",
    "wls": f"{_WEIGHTED} signal that an unweighted fit predicted",
    "wls-measured": f"{_WEIGHTED} measured signal",
    "iwls": f"{_WEIGHTED} measured signal and then twice by that of the predicted signal",
    "monotonic": "iterated weighted least squares, constrained in every direction to non-negative "
    "kurtosis and a falling signal",
    "mean-signal": "weighted least squares on the mean signal of each shell",
    "directional-pinv": f"{_BY_DIRECTION} tensor was found by the pseudo-inverse",
    "directional-kapp": f"{_BY_DIRECTION} tensor was found by least squares in apparent kurtosis",
    "exact": "reduction to a one-dimensional integral",
    "adaptive": "adaptive subdivision of spherical triangles",
    "d-eigenvalues": "taking the mean over its stationary directions",
}
_SIGMA_SOURCES = {
    "background": "estimated from the background",
    "baselines": "estimated from the repeated b = 0 volumes",
    "mppca": "estimated by Marchenko-Pastur PCA",
}


def _shells(scheme: Scheme) -> str:
    """For example "6 at b = 0 and 30 at b = 990 to 1005 s/mm²"."""
    parts = []
    for shell in range(scheme.shell_count):
        bvals = scheme.bvals[scheme.shells == shell]
        span = " to ".join(dict.fromkeys(f"{b:.0f}" for b in (bvals.min(), bvals.max())))
        parts.append(f"{len(bvals)} at b = {span}")
    return f"{listed(parts)} s/mm²"


def _phrase(description: str) -> str:
    """A description's first clause, to stand within a sentence."""
    clause = description.split("; ")[0].rstrip(".")
    if clause.startswith(_SURNAMES):
        return clause
    return re.sub(r"^[A-Z](?![A-Z0-9])", lambda first: first[0].lower(), clause)


def _in_words(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return listed(value)
    if isinstance(value, list):
        return " \N{MULTIPLICATION SIGN} ".join(map(_in_words, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


class Methods:
    """`text` cites `references` by number."""

    def __init__(self, scan: StoredScan) -> None:
        self._scan, self._options = scan, scan.attrs.get("options", {})
        self.references: list[str] = []
        parts = [self._data(), self._denoising(), self._fitting(), self._maps()]
        self.text = " ".join(sentence for part in parts for sentence in part)

    def _cite(self, citations: str) -> str:
        cited = [citation for citation in citations.split("; ") if citation]
        self.references += [citation for citation in cited if citation not in self.references]
        numbers = sorted(self.references.index(citation) + 1 for citation in cited)
        return f" [{', '.join(map(str, numbers))}]" if cited else ""

    def _method(self, registry: Mapping[str, Any], name: str) -> str:
        entry = registry.get(name)  # A later version may have written a name unknown here.
        if entry is None:
            return f"the method “{name}”"
        return (_IN_A_PAPER.get(name) or _phrase(entry.description)) + self._cite(entry.citation)

    def _options_in_words(self, declared: Sequence[Option]) -> list[str]:
        values = ((option, self._options.get(option.name)) for option in declared)
        return [
            option.words.format(_in_words(value))
            for option, value in values
            if option.words and value is not None and value is not False
        ]

    def _data(self) -> list[str]:
        version = self._scan.attrs.get("versions", {}).get("dkiscale", VERSION)
        sizes = " \N{MULTIPLICATION SIGN} ".join(f"{s:.3g}" for s in self._scan.grid.voxel_size)
        voxels = "" if "template" in self._options else f" ({sizes} mm voxels)"
        sentences = [f"Diffusion MRI data{voxels} were analysed with dkiscale {version}."]
        if (scheme := self._scan.scheme) is not None:
            sentences.append(f"The analysis used {len(scheme.bvals)} volumes: {_shells(scheme)}.")
        if count := len(self._scan.left_out):
            others = "One other volume was" if count == 1 else f"{count} other volumes were"
            sentences.append(f"{others} left out.")
        return [*sentences, *self._reading(), *self._gain()]

    def _reading(self) -> list[str]:
        options, sentences = self._options, self._options_in_words(READING)
        if flip := options.get("flip"):
            sentences.append(f"The gradient directions were negated along {listed([*flip])}.")
        if swap := options.get("swap"):
            pairs = ", and then ".join(listed([*pair]) for pair in swap.split(","))
            sentences.append(f"The gradient axes {pairs} were exchanged.")
        if options.get("mask") == AUTO_MASK:
            sentences.append("A mask of the tissue was made by thresholding the signal.")
        return sentences + [
            f"{which} used although a check found that {_phrase(CHECKS[code])}."
            for code, which in self._despite().items()
            if code in CHECKS
        ]

    def _despite(self) -> dict[str, str]:
        """The codes of the checks that were overruled, each with the start of its sentence."""
        fired = {finding.code for finding in findings_of(self._scan.attrs)}
        return {code: "The scan was" for code in self._options.get("accept") or () if code in fired}

    def _gain(self) -> list[str]:
        sentences, gain = [], self._scan.gain
        if "rescale_factors" in self._options:
            sentences.append("Each series was matched to the first's baselines by a smooth field.")
        if gain is not None and (gain != 1).any():
            sentences.append(
                "Steps and drift in the scanner's gain were estimated from "
                f"the scan, and each volume was divided by its gain, of {gain.min():.3f} to "
                f"{gain.max():.3f}."
            )
        return sentences

    def _denoising(self) -> list[str]:
        sentences: list[str] = []
        for name in self._options.get("denoise") or ():
            turn = "then" if sentences else "first"
            sentences.append(f"The signal was {turn} processed by {self._method(DENOISERS, name)}.")
            sentences += self._options_in_words(
                DENOISERS[name].options if name in DENOISERS else ()
            )
        if source := _SIGMA_SOURCES.get(str(self._options.get("sigma"))):
            sentences.append(f"The noise level was {source}.")
        return sentences

    def _fitting(self) -> list[str]:
        if "estimator" not in self._options:
            return []
        model = "The diffusion tensor was"
        if model_of(self._options) != "dti":
            # A store of resampled maps has no tensors, although they were fitted.
            known = ESTIMATORS.get(self._options["estimator"])
            tensors = "diffusion_tensor" in (known.variables if known else self._scan)
            model = "The diffusion and kurtosis tensors" if tensors else "Diffusivity and kurtosis"
            model += f"{self._cite(_KURTOSIS_MODEL)} were"
        estimator = self._method(ESTIMATORS, self._options["estimator"])
        sentences = [f"{model} fitted in each voxel by {estimator}."]
        floor = self._options.get("noise_floor") in (True, "on")
        if "prior" in self._scan:
            floor = bool(self._scan.read("prior")[PRIOR_TERMS.index("noise_floor")])
        if floor:
            sentences.append("The fit allowed for the noise floor.")
        return [*sentences, *self._options_in_words(fitting_options())]

    def _maps(self) -> list[str]:
        made = [e for e in MAPS.values() if e.variable in self._scan and e.citation]
        names = [
            _phrase(entry.description).split(":")[0].split(", ")[0]
            + (f" ({entry.name.upper()})" if entry.name in _ACRONYMS else "")
            + self._cite(entry.citation)
            for entry in made
        ]
        sentences = [f"Maps were made of {listed(names)}."] if names else []
        # Maps may have been added to the store by several integrators.
        integrated: dict[str, list[str]] = {}
        for entry in made:
            if name := self._scan.arrays[entry.variable].attrs.get("integrator"):
                integrated.setdefault(name, []).append(entry.name.upper())
        for name, maps in integrated.items():
            subject = "Kurtosis" if len(integrated) == 1 else f"For {listed(maps)}, kurtosis"
            method = self._method(INTEGRATORS, name)
            sentences.append(f"{subject} was averaged over directions by {method}.")
        if any(entry.error_of and entry.variable in self._scan for entry in MAPS.with_errors()):
            sentences.append(
                "Standard errors were propagated to first order from the noise in the residuals."
            )
        if "template" in self._options:
            template, kind = Path(self._options["template"]).name, self._options["interpolation"]
            sentences.append(f"The maps were resampled to {template} with {kind} interpolation.")
        return sentences
