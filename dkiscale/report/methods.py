"""A methods paragraph, from what a store records about how it was made."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dkiscale.base.version import VERSION
from dkiscale.io.store.stored import StoredScan
from dkiscale.maps.registry import INTEGRATORS, MAPS
from dkiscale.options.denoisers import DENOISERS, denoising_options
from dkiscale.options.estimators import ESTIMATORS, PRIOR_TERMS, fitting_options, model_of
from dkiscale.options.option import Option
from dkiscale.options.reading import READING

_KURTOSIS_MODEL = "Jensen et al. 2005, Magn Reson Med 53:1432"
_SURNAMES = ("Marchenko",)
_ACRONYMS = ("s0", "md", "ad", "rd", "fa", "mk", "ak", "rk", "mkt", "ka", "kfa", "msd", "msk")


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _phrase(description: str) -> str:
    """A description's first clause, to stand within a sentence."""
    clause = description.split("; ")[0].rstrip(".")
    if clause.startswith(_SURNAMES):
        return clause
    return re.sub(r"^[A-Z](?![A-Z0-9])", lambda first: first[0].lower(), clause)


def _in_words(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return _listed(value)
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
            return f"“{name}”"
        return f"“{name}” ({_phrase(entry.description)}){self._cite(entry.citation)}"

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
            shells = scheme.describe_shells()
            sentences.append(f"The {len(scheme.bvals)} volumes, with b in s/mm², were {shells}.")
        if count := len(self._scan.left_out):
            others = "One other volume was" if count == 1 else f"{count} other volumes were"
            sentences.append(f"{others} left out.")
        return [*sentences, *self._options_in_words(READING), *self._gain()]

    def _gain(self) -> list[str]:
        sentences, gain = [], self._scan.gain
        if "rescale_factors" in self._options:
            sentences.append("Each series was matched to the first's baselines by a smooth field.")
        if gain is not None and (gain == 1).all():
            sentences.append("No step or drift was found in the scanner's gain.")
        elif gain is not None:
            sentences.append(
                "Steps and drift in the scanner's gain were estimated from "
                f"the scan, and each volume was divided by its gain, of {gain.min():.3f} to "
                f"{gain.max():.3f}."
            )
        return sentences

    def _denoising(self) -> list[str]:
        steps = [self._method(DENOISERS, name) for name in self._options.get("denoise") or ()]
        first = [f"The signal was first processed with {', then '.join(steps)}."] if steps else []
        return [*first, *self._options_in_words(denoising_options())]

    def _fitting(self) -> list[str]:
        if "estimator" not in self._options:
            return []
        model = "The diffusion tensor was"
        if model_of(self._options) != "dti":
            tensors = "diffusion_tensor" in self._scan
            model = "The diffusion and kurtosis tensors" if tensors else "Diffusivity and kurtosis"
            model += f"{self._cite(_KURTOSIS_MODEL)} were"
        estimator = self._method(ESTIMATORS, self._options["estimator"])
        sentences = [f"{model} fitted in each voxel with the estimator {estimator}."]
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
        sentences = [f"Maps were made of {_listed(names)}."] if names else []
        # Maps may have been added to the store by several integrators.
        integrated: dict[str, list[str]] = {}
        for entry in made:
            if name := self._scan.arrays[entry.variable].attrs.get("integrator"):
                integrated.setdefault(name, []).append(entry.name.upper())
        for name, maps in integrated.items():
            subject = "Kurtosis" if len(integrated) == 1 else f"For {_listed(maps)}, kurtosis"
            method = self._method(INTEGRATORS, name)
            sentences.append(f"{subject} was averaged over directions by the method {method}.")
        if any(entry.error_of and entry.variable in self._scan for entry in MAPS.with_errors()):
            sentences.append(
                "Standard errors were propagated to first order from the noise in the residuals."
            )
        if "template" in self._options:
            template, kind = Path(self._options["template"]).name, self._options["interpolation"]
            sentences.append(f"The maps were resampled to {template} with {kind} interpolation.")
        return sentences
