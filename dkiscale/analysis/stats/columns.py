"""The columns that a model names, each read as numbers or as the levels of a factor."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph

from dkiscale.analysis.stats.contrast import near_misses
from dkiscale.analysis.stats.formula import Model, without_quoted
from dkiscale.base.errors import Findings, InputError
from dkiscale.base.words import some_of
from dkiscale.cohort.covariates import typed
from dkiscale.cohort.names import entities_of, identifier
from dkiscale.cohort.participants import PARTICIPANT, Cells, read_participants, scan_columns
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.io.tables import means_missing, read_table

SITE = re.compile(r"(site|cent(re|er)|scanner)([ _-]?id)?", re.IGNORECASE)
_PERSON = re.compile(r"(participant|subject|subj?)([ _-]?id)?(_given)?", re.IGNORECASE)
# Numbers in these columns are codes: site 3 is not further from site 1 than site 2 is.
_CODED = re.compile(
    rf"{SITE.pattern}|{_PERSON.pattern}|group|diagnosis|ses(sion)?(_id)?|protocol", re.IGNORECASE
)
# As programs write a missing level. A word such as "none" or "unknown" may well be a level.
_NO_LEVEL = ("", "na", "n/a", "nan", "<na>")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")


def _given_cells(file: Location, scans: pd.DataFrame) -> list[Cells]:
    try:
        rows = read_table(readable_file(file).read_bytes(), str(file), ["scan"], [PARTICIPANT])
    except InputError as error:
        if error.findings[0].code != "missing-column":
            raise
        listed = read_participants(file, of_table=True) | read_participants(file)
        return [
            scan_columns(listed, person + f"_ses-{session}" * pd.notna(session))
            for person, session in zip(scans[PARTICIPANT], scans["session"], strict=True)
        ]
    found: dict[str, Cells] = {}
    for row in rows:
        if found.setdefault(name := row.cells.pop("scan"), row.cells) != row.cells:
            cause, remedy = f"{name} is listed again, with other values.", "Give each scan one row."
            raise InputError("listed-twice", f"{file}, line {row.line}", cause, remedy)
    return [found.get(name, {}) for name in scans["scan"]]


def with_covariates(scans: pd.DataFrame, file: Location) -> pd.DataFrame:
    """Join a table that has a row for each participant, session or scan."""
    given = pd.DataFrame(_given_cells(file, scans), scans.index, dtype=object)
    if given.columns.empty:
        raise InputError(
            "no-covariates",
            file,
            f"has no values for any scan, such as {scans['scan'].iloc[0]}.",
            "Give it a column participant_id or scan, with the names that the scans have.",
        )
    # What the checks rely on is never replaced. The suffix is the one that a cohort gives.
    own = [name for name in (PARTICIPANT, "protocol", "verdict") if name in scans]
    given = given.rename(columns={name: f"{name}_given" for name in own})
    return scans.drop(columns=given.columns, errors="ignore").join(given)


def as_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Text, or NaN. One missing value turns site 2 into 2.0, which is undone."""
    text = column.map(
        lambda cell: str(cell).removesuffix(".0" * isinstance(cell, float)).strip(), "ignore"
    ).astype(object)
    return text.mask(text.map(lambda cell: cell.lower() in _NO_LEVEL, "ignore").astype(bool))


def with_identity(scans: pd.DataFrame) -> pd.DataFrame:
    """Fill in participant_id and session from the scans' names, as old tables need."""
    named = pd.DataFrame(map(entities_of, scans["scan"]), scans.index, ["sub", "ses"], object)
    usual = {PARTICIPANT: ("sub-" + named["sub"]).fillna(scans["scan"]), "session": named["ses"]}
    given = {name: as_levels(scans.get(name, column)) for name, column in usual.items()}
    # Not fillna, which in pandas 2 warns the user of a column that stays empty.
    return scans.assign(**{n: c.where(c.notna(), usual[n]) for n, c in given.items()})


def people_of(scans: pd.DataFrame) -> "pd.Series[str]":
    """Whose each scan is. In a table of paths, a column such as `subject` may be what says so.

    Scans that any such column joins are one participant's, so no column can part them.
    """
    own = scans[PARTICIPANT]
    columns = [own, *(as_levels(scans[name]) for name in scans if _PERSON.fullmatch(name))]
    rows = pd.Series(range(len(scans)), scans.index)
    firsts = [rows.groupby(column).transform("min").fillna(rows) for column in columns]
    ends = np.tile(rows, len(firsts)), np.concatenate(firsts).astype(int)
    links = coo_array((np.ones(len(ends[0])), ends), (len(rows), len(rows)))
    return own.groupby(csgraph.connected_components(links, directed=False)[1]).transform("first")


def _numbers(cells: "pd.Series[Any]", source: str, needed: bool) -> "pd.Series[float] | None":
    """None if most cells are words, unless numbers are `needed`. The index names the scans."""
    text = as_levels(cells)
    given = text[~text.map(means_missing, "ignore").astype(bool)].dropna()
    numbers = pd.to_numeric(typed(given), errors="coerce").astype(float)
    stray = given[~np.isfinite(numbers)]
    if stray.empty and (len(given) or needed):
        return numbers.reindex(cells.index)
    if not needed and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in given) <= len(given):
        return None
    # Beside a word, a decimal comma is not read either. The word is then the fault to name.
    words = stray[[not _NUMBER.fullmatch(cell) for cell in stray]]
    odd = [f"{cell!r} for {scan}" for scan, cell in (stray if words.empty else words).items()]
    raise InputError(
        "not-a-number",
        source,
        f"the column {cells.name} should hold numbers, but has {some_of(odd)}.",
        f"Correct that, or write n/a to leave the scan out. If {cells.name} holds categories, "
        f"write factor({cells.name}) in the model.",
    )


def _plain(level: str) -> str:
    """The same for Patient and patient, and for 1, 01 and 1.0."""
    return re.sub(r"^0+(?=\d+$)", "", identifier(level)).casefold()


def _levels(cells: "pd.Series[Any]", source: str) -> "pd.Series[Any]":
    text = as_levels(cells)
    spellings: dict[str, str] = {}
    for scan, level in text.dropna().drop_duplicates().items():
        if (other := spellings.setdefault(_plain(level), level)) != level:
            cause = f"the column {cells.name} has both {other!r} and {level!r} (for {scan})."
            raise InputError("levels-alike", source, cause, "Spell them alike.")
    return text.astype(pd.CategoricalDtype(sorted(spellings.values(), key=str.casefold)))


def _column(name: str, model: Model, scans: pd.DataFrame, source: str) -> "pd.Series[Any]":
    if name not in scans:
        raise InputError(
            "no-such-column",
            source,
            f"the model names {name}, which is not a column.",
            f"{near_misses(name, scans)}The columns are {some_of(list(scans), 40)}. Add others "
            "with --covariates FILE.",
        )
    functions = {factor.function for factor in model.factors if factor.column == name}
    of_numbers = bool(functions - {"", "factor"})
    if "factor" in functions and len(functions) > 1:
        cause = f"The model has {name} both as a factor and as it is."
        raise InputError("bad-model", "", cause, "Write it in the same way throughout.")
    coded = "factor" in functions or (_CODED.fullmatch(name) and not of_numbers)
    numbers = None if coded else _numbers(scans[name], source, of_numbers)
    return _levels(scans[name], source) if numbers is None else numbers


def _check_quoting(model: Model, scans: pd.DataFrame) -> None:
    """Unquoted, age-onset would be read as age without onset, and waist/hip as two terms."""
    for name in filter(re.compile(r"\w[-+*/:^]+\w").search, scans):
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", without_quoted(model.text)):
            cause = f"{name} is a column, but the model would read it as several."
            remedy = f"Write `{name}`, and put the whole model in single quotes."
            raise InputError("bad-model", "", cause, remedy)


def model_columns(model: Model, scans: pd.DataFrame, source: str) -> pd.DataFrame:
    """`scans` is indexed by their names. A missing value is NaN."""
    _check_quoting(model, scans)
    findings, table = Findings(), pd.DataFrame(index=scans.index)
    for name in model.columns:
        with findings.caught():
            table[name] = _column(name, model, scans, source)
    findings.refuse()
    for factor in (factor for factor in model.factors if factor.is_one_number):
        given = table[factor.column].dropna()
        if odd := [f"{n} ({given[n]:g})" for n in given.index[~np.isfinite(factor.values(given))]]:
            cause = f"{factor} has no value for {some_of(odd)}."
            raise InputError("not-a-number", source, cause, "Correct those, or change the model.")
    return table
