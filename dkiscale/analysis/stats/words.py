"""A test's methods paragraph, and what it found, in sentences."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkiscale.analysis.stats.study import Study
from dkiscale.base.types import Array
from dkiscale.base.version import VERSION
from dkiscale.base.words import count_of
from dkiscale.options.stats import ALPHA, LEAST_COVERAGE, LEAST_DF, WILD

_CR2 = "Bell and McCaffrey 2002, Survey Methodology 28:169"
_SANDWICH = "Guillaume et al. 2014, NeuroImage 94:287"
_PERMUTATION = "Winkler et al. 2014, NeuroImage 92:381"
_TFCE = "Smith and Nichols 2009, NeuroImage 44:83"
_FDR = "Benjamini and Hochberg 1995, J R Stat Soc B 57:289"


class Paragraph(NamedTuple):
    text: str
    references: list[str]

    def __str__(self) -> str:
        listed = (f"[{number}] {reference}" for number, reference in enumerate(self.references, 1))
        return "\n".join([self.text, "", *listed, ""])


def _sample(study: Study) -> list[str]:
    scans, people = len(study.table), study.people.nunique()
    known = set() if study.sites is None else {*study.sites} - {"n/a"}
    sites = f" at {count_of(len(known), 'site')}" * bool(known)
    sentences = [
        f"The analysis took {count_of(scans)} of {count_of(people, 'participant')}{sites}."
    ]
    if reasons := Counter(study.left_out.values()):
        listed = "; ".join(f"{reason.rstrip('.')}: {n}" for reason, n in reasons.most_common())
        sentences.append(f"It left out {count_of(len(study.left_out))} ({listed}).")
    return sentences


def _varies(study: Study) -> bool:
    """Whether the model lets the effect differ between scans, by an interaction or a curve."""
    for term in study.model.terms:
        moved = [[f for f in term if change.moves(f)] for change in study.changes]
        curved = any(
            factor != change.factor and factor.function not in ("factor", "scale")
            for change, factors in zip(study.changes, moved, strict=True)
            for factor in factors
        )
        if all(moved) and (curved or len(term) > len(moved)):
            return True
    return False


def _model(study: Study, maps: Sequence[str], unit: str) -> list[str]:
    options, names = study.options, f"the map{'s' * (len(maps) > 1)} {', '.join(maps)}"
    measure = names if unit == "voxel" else f"the {options.value} of {names}"
    smoothing = (
        f"Each map was smoothed within its scan's mask by a Gaussian of {options.fwhm or 0:g} mm "
        "full width at half maximum."
    )
    coverage = f"at least {LEAST_COVERAGE:.0%}" if options.method == WILD else "all"
    gaps = (
        f"A {unit} that some scans lacked was fitted to the others, if that left over half of the "
        f"degrees of freedom, and at least {LEAST_DF}."
    )
    within = " within a mask" * bool(options.mask)
    return [
        *[smoothing] * bool(options.fwhm),
        f"In each {unit}{within} that {coverage} of the scans had, the linear model "
        f"“{study.model.text}” was fitted to {measure} by least squares, with dkiscale {VERSION}.",
        *[gaps] * (options.method == WILD),
        f"The effect tested was {study.contrast}{', averaged over the scans' * _varies(study)}.",
    ]


def methods_of(study: Study, maps: Sequence[str], unit: str) -> Paragraph:
    """`unit` is "voxel" or "region"."""
    options, references = study.options, []

    def cite(reference: str) -> str:
        references.append(reference)
        return f"[{len(references)}]"

    if options.method == WILD:
        errors = (
            "Standard errors were cluster-robust by participant, which allows for unequal "
            f"variances and repeat visits {cite(_SANDWICH)}, with the CR2 correction and "
            f"Satterthwaite degrees of freedom {cite(_CR2)}."
        )
        drawn = (
            "draws of a wild bootstrap, which flipped the sign of each participant's residuals "
            "under the null hypothesis, with an allowance for skewed residuals"
        )
    else:
        errors = "Ordinary t values were used, which assume equal variances and independent scans."
        drawn = f"Freedman\N{EN DASH}Lane permutations {cite(_PERMUTATION)}"
    statistic = "the largest |t|"
    if unit == "voxel":
        statistic = (
            "the largest threshold-free cluster enhancement (E = 0.5, H = 2, face neighbours, "
            f"integrated exactly) {cite(_TFCE)}"
        )
    sentences = [
        *_sample(study),
        *_model(study, maps, unit),
        errors,
        f"Two-sided p values were corrected for the family-wise error over each map's {unit}s by "
        f"{options.draws:,} {drawn} (seed {options.seed}), using {statistic}.",
        f"False discovery rates were also found {cite(_FDR)}.",
        *["There was no correction across maps."] * (len(maps) > 1),
        *[f"These checks were waived: {', '.join(options.accept or ())}."] * bool(options.accept),
    ]
    return Paragraph(" ".join(sentences), references)


def finding_of(name: str, unit: str, effects: Array, p_fwe: Array) -> str:
    tested, found = int(np.isfinite(effects).sum()), effects[p_fwe <= ALPHA]
    above = np.count_nonzero(found > 0)
    signs = f" ({above:,} with a positive effect, {len(found) - above:,} negative)"
    untested = f" Another {len(effects) - tested:,} had too few scans, or no spread, to be tested."
    return (
        f"{name}: {len(found):,} of {count_of(tested, unit)} reached a family-wise p of {ALPHA}"
        f"{signs * bool(len(found))}.{untested * (unit == 'region' and tested < len(effects))}"
    )
