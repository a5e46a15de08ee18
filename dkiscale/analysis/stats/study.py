"""A study's scans, model and test, checked before any image is read."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dkiscale.analysis.stats.columns import (
    SITE,
    as_levels,
    model_columns,
    people_of,
    with_covariates,
)
from dkiscale.analysis.stats.contrast import Change, contrast_of, read_test
from dkiscale.analysis.stats.core.linear import Design
from dkiscale.analysis.stats.formula import Model
from dkiscale.base.errors import Findings, InputError, warn
from dkiscale.base.types import Array
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.participants import PARTICIPANT
from dkiscale.io.files.paths import reached
from dkiscale.options.option import Options
from dkiscale.options.stats import (
    LEAST_DF,
    PERMUTATION,
    SHELLS_DIFFER,
    SITE_DECIDES,
    SMALL_GROUP,
    UNUSABLE_SCANS,
)
from dkiscale.report.verdict import UNUSABLE

_LEAST_PARTICIPANTS, _LEAST_IN_LEVEL = 6, 3
_SAFE_IN_LEVEL = 6
_ROUNDING = 1e-6
# Protocols round b to 50, so that two which straddle a boundary differ by this much.
_SAME_B = 50


@dataclass(frozen=True, eq=False)
class Study:
    """`scans` has every known column, and `table` the model's, by name in the design's order.

    `left_out` gives the reason for each scan that is not among them.
    """

    source: str
    model: Model
    changes: list[Change]
    scans: pd.DataFrame
    table: pd.DataFrame
    people: "pd.Series[str]"
    left_out: dict[str, str]
    options: Options

    @cached_property
    def coded(self) -> tuple[Array, Array]:
        return contrast_of(self.changes, self.model, self.table)

    @cached_property
    def design(self) -> Design:
        return Design.of(*self.coded, pd.factorize(self.people)[0])

    @property
    def contrast(self) -> str:
        several = len(self.changes) > 1
        return "the interaction of " * several + " with ".join(map(str, self.changes))

    @property
    def short_contrast(self) -> str:
        """For a NIfTI header, which holds 79 characters."""
        if len(self.changes) == 1:
            return self.contrast
        return " x ".join(
            f"({c.levels[1]} - {c.levels[0]})" if c.levels else str(c.factor) for c in self.changes
        )

    @property
    def tested(self) -> list[str]:
        return [change.factor.column for change in self.changes]

    @cached_property
    def sites(self) -> "pd.Series[str] | None":
        name = next(filter(SITE.fullmatch, self.scans), None)
        return None if name is None else as_levels(self.scans[name]).fillna("n/a")


def _spans(columns: Array, vectors: Array) -> bool:
    """Whether the columns can be combined to give each of the vectors."""
    sizes = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(sizes > 0, sizes, 1)
    left = vectors - scaled @ np.linalg.lstsq(scaled, vectors, rcond=1e-9)[0]
    return bool(np.linalg.norm(left) <= _ROUNDING * np.linalg.norm(vectors))


def _estimable(matrix: Array, contrast: Array) -> bool:
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    return bool(contrast.any()) and _spans((matrix / sizes).T, contrast / sizes)


def _too_few(study: Study, cause: str) -> InputError:
    remedy = "Add participants, or use a model with fewer terms or levels."
    return InputError("too-few-participants", study.source, cause, remedy)


def _smallest_level(study: Study) -> tuple[int, str]:
    """The fewest participants in a tested level or combination of them, and a clause that says so.

    A number with two values, such as 0 and 1, makes groups too.
    """
    sides, found = {}, []
    for change, name in zip(study.changes, study.tested, strict=True):
        if change.levels or study.table[name].nunique() == 2:
            sides[name] = change.levels or tuple(study.table[name].unique())
    for levels in itertools.product(*sides.values()):
        count = study.people[(study.table[list(sides)] == list(levels)).all(axis=1)].nunique()
        shown = as_levels(pd.Series(levels, list(sides), object)).items()
        cell = " and ".join(f"{name} is {level}" for name, level in shown)
        found.append((count, f"{cell} in only {count_of(count, 'participant')}"))
    return min(found)


def _check_counts(study: Study) -> None:
    count, clause = _smallest_level(study)
    if count < _LEAST_IN_LEVEL:
        raise _too_few(study, f"{clause}, and a test needs {_LEAST_IN_LEVEL}.")


def _check_estimable(study: Study) -> None:
    with np.errstate(all="ignore"):
        matrix, contrast = study.coded
    if not np.isfinite(matrix).all():
        cause = "A column has too few different values for the model's scale() or poly()."
        raise InputError("bad-model", "", cause, "Leave that term out, or lower its degree.")
    if not np.isfinite(contrast).all():
        cause = f"The model has no slope at the lowest {study.tested[0]}."
        raise InputError("bad-test", "", cause, "Test the term as the model writes it.")
    if _estimable(matrix, contrast):
        return
    others = [name for name in study.model.columns if name not in study.tested]
    guilty = [
        name
        for name in others
        if _estimable(*contrast_of(study.changes, study.model.without(name), study.table))
    ]
    raise InputError(
        "confounded",
        study.source,
        f"{':'.join(study.tested)} is confounded with "
        f"{' and '.join(guilty or others) or 'the levels that have no scans'}: these scans cannot "
        "tell the effect of one from that of the other.",
        "Compare scans that are alike in the other respect, such as groups from one site. Leaving "
        "it out of the model would only hide the problem.",
    )


def _check_df(study: Study) -> None:
    if (df := study.design.complete.df[0]) < LEAST_DF - _ROUNDING:
        people, columns = study.people.nunique(), study.design.basis.shape[1]
        raise _too_few(
            study,
            f"with {people} participants and {columns} columns in the model, the test has "
            f"{np.floor(10 * df) / 10:g} degrees of freedom, and needs {LEAST_DF}.",
        )


def _check_permutable(study: Study, findings: Findings) -> None:
    repeated = study.people[study.people.duplicated()].unique().tolist()
    if repeated and study.options.method == PERMUTATION:
        findings.add(
            "repeat-visits",
            study.source,
            f"permutation takes scans to be independent, but there are several of "
            f"{some_of(repeated)}.",
            "Leave out --method: the default allows for repeat visits.",
        )


def _waivable(study: Study, findings: Findings, code: str, cause: str, remedy: str) -> None:
    if code not in (study.options.accept or ()):
        findings.add(code, study.source, cause, f"{remedy} To go on anyway, add --accept {code}.")


def _check_small_groups(study: Study, findings: Findings) -> None:
    count, clause = _smallest_level(study)
    if count < _SAFE_IN_LEVEL:
        cause = (
            f"{clause}. If fewer than {_SAFE_IN_LEVEL} vary more than the others, false positives "
            "can be twice as common as the p values say."
        )
        _waivable(study, findings, SMALL_GROUP, cause, "Add participants.")


def _check_verdicts(study: Study, findings: Findings) -> None:
    if "verdict" in study.scans and (bad := [*study.scans.index[study.scans.verdict == UNUSABLE]]):
        cause = f'the quality checks say "{UNUSABLE}" of {count_of(len(bad))}: {some_of(bad, 8)}.'
        remedy = "Read their pages, list them in exclusions.tsv, and make any table again."
        _waivable(study, findings, UNUSABLE_SCANS, cause, remedy)


def _indicators(levels: "pd.Series[Any]") -> Array:
    return pd.get_dummies(levels).to_numpy(float)


def _compares_scanners(study: Study) -> bool:
    return any(name == "protocol" or SITE.fullmatch(name) for name in study.tested)


def _check_sites(study: Study, findings: Findings) -> None:
    """A site that the model leaves out confounds the test no less."""
    if _compares_scanners(study):
        return
    matrix, contrast = study.coded
    for name in filter(SITE.fullmatch, study.scans.columns.difference(study.model.columns)):
        sites = _indicators(as_levels(study.scans[name]).fillna("n/a"))
        if not _estimable(np.hstack([matrix, sites]), np.pad(contrast, (0, sites.shape[1]))):
            tested = ":".join(study.tested)
            cause = f"{tested} is confounded with {name}: it never varies within one."
            remedy = "Any difference may come from the scanners."
            _waivable(study, findings, SITE_DECIDES, cause, remedy)


def _shells(protocols: "pd.Series[Any]") -> "pd.Series[str]":
    """Each scan's weighted shells, without their counts of volumes."""
    known: list[list[int]] = []
    names = {}
    for protocol in protocols.value_counts().index:
        written = (part.partition(":")[0] for part in str(protocol).split())
        own = [int(b) for b in written if b.isdecimal() and int(b)]
        alike = (k for k in known if len(k) == len(own) and np.allclose(k, own, 0, _SAME_B))
        known.append(next(alike, own))
        names[protocol] = f"b = {', '.join(map(str, known[-1]))}"
    return protocols.map(names)


def _check_shells(study: Study, findings: Findings) -> None:
    if "protocol" not in study.scans:
        return
    shells = _shells(as_levels(study.scans["protocol"]))
    known, basis = shells.notna().to_numpy(), study.design.basis
    # The tested term must not be what accounts for them, unless scanners are what is compared.
    if shells.nunique() < 2 or _spans(
        (basis if _compares_scanners(study) else basis[:, :-1])[known], _indicators(shells[known])
    ):
        return
    kinds = [f"{kind} in {some_of([*part.index])}" for kind, part in shells.groupby(shells)]
    cause = (
        "the scans have different shells, which changes kurtosis, and no other term of the model "
        f"accounts for that: {'; '.join(kinds[:6])}."
    )
    remedy = "Add site or protocol to the model, or fit the same shells of every scan."
    _waivable(study, findings, SHELLS_DIFFER, cause, remedy)


def _warn_of_two_groups(study: Study) -> None:
    """Where most keep their level from visit to visit, a change may be a slip of the pen."""
    returning = study.people[study.people.duplicated(keep=False)]
    for name in (change.factor.column for change in study.changes if change.levels):
        changed = study.table[name].groupby(returning).nunique() > 1
        if 0 < changed.sum() <= len(changed) / 2:
            cause = f"{name} differs between the scans of {some_of([*changed.index[changed]], 8)}."
            remedy = f"Each scan counts with its own {name}. If that is a mistake, correct it."
            warn("level-changes", study.source, cause, remedy)


def _incomplete(table: pd.DataFrame, source: str) -> dict[str, str]:
    gaps = table.isna()
    lacking = {
        str(scan): f"no {' or '.join(table.columns[row])}"
        for scan, row in gaps[gaps.any(axis=1)].iterrows()
    }
    if lacking:
        named = some_of([f"{scan} ({reason})" for scan, reason in lacking.items()], 20)
        cause = f"{count_of(len(lacking))} left out for a missing covariate: {named}."
        warn("missing-covariate", source, cause)
    return lacking


def plan_study(
    scans: pd.DataFrame,
    source: str,
    model: Model,
    test: str,
    options: Options,
    excluded: dict[str, str],
) -> Study:
    """`scans` has a row for each, with the columns `scan` and participant_id at least."""
    if options.covariates:
        scans = with_covariates(scans, reached(options.covariates))
    scans = scans.set_index("scan", drop=False).rename_axis(None).sort_index()
    # In this order a result depends on no table's order of rows.
    people = people_of(scans).sort_values(kind="stable").rename(PARTICIPANT)
    table = model_columns(model, scans.loc[people.index], source)
    lacking = _incomplete(table, source)
    table = table.drop(index=list(lacking))
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    scans, people = scans.loc[table.index], people[table.index]
    if (count := people.nunique()) < _LEAST_PARTICIPANTS:
        cause = (
            f"a test needs {_LEAST_PARTICIPANTS} participants with every covariate, not {count}."
        )
        raise InputError("too-few-participants", source, cause, "Add some, or their covariates.")
    changes = read_test(test, model, table)
    study = Study(source, model, changes, scans, table, people, excluded | lacking, options)
    for check in (_check_counts, _check_estimable, _check_df):
        check(study)
    findings = Findings()
    for look in (
        _check_permutable,
        _check_small_groups,
        _check_verdicts,
        _check_sites,
        _check_shells,
    ):
        look(study, findings)
    findings.refuse()
    _warn_of_two_groups(study)
    return study
