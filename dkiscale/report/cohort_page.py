"""The page for a whole cohort. It is made from a table of summaries, never from images."""

from typing import Any
from urllib.parse import quote

import pandas as pd

from dkiscale.io.tables import format_table
from dkiscale.report.differences import differences
from dkiscale.report.outliers import ODD, THRESHOLD, measured, rank_scans, site_column, standings
from dkiscale.report.pages import render
from dkiscale.report.quality import MEASURES
from dkiscale.report.verdict import LOOK, SOUND, UNUSABLE
from dkiscale.report.wording import capitalised

_TEXTS = (
    *("reason", "remedy", "report", "log", "thumbnail"),
    *("verdict", "verdict_reasons", "suggested_volumes", "grounds"),
)
_RANKING = ("score", "concerns", "oddities")
_OWN_COLUMNS = ("scan", "status", "warnings", *_RANKING, *_TEXTS)
# Other columns are offered for splitting if they have this many values at most.
_MOST_VALUES = 12
_MOST_SPLITS = 12
# The labels of the counts. Those of the second kind are shown only if they have any scans.
_COUNTED = {SOUND: "sound", LOOK: "to look at", "failed": "failed", "excluded": "excluded"}
_RARER = {ODD: "sound, but unlike their peers", UNUSABLE: "not to be used", "pending": "pending"}
_EXCLUSION_COLUMNS = ["scan", "volumes", "reason"]


def _column(values: pd.Series, label: str, description: str = "") -> dict[str, Any]:
    numeric = pd.api.types.is_float_dtype(values)
    plain = (lambda value: float(f"{value:.7g}")) if numeric else str
    return {
        "name": str(values.name),
        "label": label,
        "description": description,
        "numeric": numeric,
        "values": [
            None if blank or value == "" else plain(value)
            for value, blank in zip(values.tolist(), values.isna().tolist(), strict=True)
        ],
    }


def _splits(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The site and protocol if they vary, and other columns that sort scans into a few groups."""
    facts = [name for name in table if name not in (*_OWN_COLUMNS, *MEASURES)]
    counts = table.loc[table["status"] == "done", facts].astype(str).nunique()
    usual = [name for name in (site_column(table), "protocol") if name and counts.get(name, 0) > 1]
    most = min(_MOST_VALUES, len(table) // 2)
    others = [name for name, count in counts.items() if 1 < count <= most and name not in usual]
    return usual, others[:_MOST_SPLITS]


def _explanations(table: pd.DataFrame) -> pd.Series:
    """What is wrong, what is odd, why it failed or was excluded, and the way out."""
    said = table[["verdict_reasons", "oddities", "reason", "remedy"]].to_numpy()
    lines = [
        "\n".join(filter(None, [wrong and f"{capitalised(wrong)}.", odd, reason, way_out]))
        for wrong, odd, reason, remedy in said
        for way_out in [remedy * (remedy not in reason)]
    ]
    return pd.Series(lines, table.index, object, "reason")


def _links(table: pd.DataFrame) -> list[str | None]:
    """To each scan's page; for a scan that failed, to its log."""
    paths = table["report"].where(table["status"] != "failed", table["log"])
    # Quoting leaves no colon, and "./" no leading slashes, so a link stays a relative path.
    return [f"./{quote(path)}" if path else None for path in paths]


def _exclusion_lines(table: pd.DataFrame) -> list[str]:
    """The heading of exclusions.tsv, and the row that ticking each scan gives.

    A row's reason ends up in the methods, where a failure's files and options have no place.
    """
    failure = table["status"].map({"failed": "it could not be fitted"}).fillna("")
    cells = table[["scan", "suggested_volumes", "grounds", "oddities"]].assign(failure=failure)
    rows = [
        {"scan": scan, "volumes": volumes or "all", "reason": next(filter(None, why), "by eye")}
        for scan, volumes, *why in cells.to_numpy()
    ]
    return format_table(rows, _EXCLUSION_COLUMNS).decode().splitlines()


def _counts(standing: pd.Series) -> list[tuple[str, int, str]]:
    counts, labels = standing.value_counts(), _COUNTED | _RARER
    order = (SOUND, ODD, LOOK, UNUSABLE, "failed", "excluded", "pending")
    return [(n, counts.get(n, 0), labels[n]) for n in order if n in _COUNTED or n in counts]


def cohort_page(table: pd.DataFrame, title: str = "Cohort", methods: Any = None) -> str:
    """HTML from a table with a row per scan. `methods` has `text` and `references`.

    Its columns are `scan` and `status`, and any of `reason`, `remedy`, `report` and `log` (paths
    relative to this page), `thumbnail`, a verdict's columns and its `grounds`, the quality
    measures, and facts about the participants.
    """
    # A study may well have a score of its own.
    table = table.rename(columns={name: f"{name}_given" for name in _RANKING})
    table = rank_scans(table.assign(**table.reindex(columns=_TEXTS).astype(object).fillna("")))
    standing, measures = standings(table), measured(table)
    concerns = table["concerns"].str.split(", ")
    far = pd.DataFrame({n: [n in named for named in concerns] for n in measures}, table.index)
    usual, others = _splits(table)
    columns = [
        _column(table["scan"].astype(str), "Scan"),
        _column(standing.rename("verdict"), "Verdict", f"“{ODD}” is sound, but unlike its peers."),
        _column(_explanations(table), "Reason", "What is wrong or odd, and the way out."),
        _column(table["score"], "Score", "The largest distance from its peers, in robust SDs."),
    ]
    for name, values in measures.items():
        entry = _column(values, MEASURES[name].label, MEASURES[name].description)
        columns.append({**entry, "far": table.index[far[name]].tolist()})
    if "warnings" in table:
        findings = pd.to_numeric(table["warnings"], errors="coerce").astype(float)
        columns.append(_column(findings, "Warnings", "How many warnings the run gave."))
    columns += [_column(table[name].astype(object), name) for name in (*usual, *others)]

    heading, *lines = _exclusion_lines(table)
    data = {
        "columns": columns,
        "links": _links(table),
        "thumbnails": table["thumbnail"].tolist(),
        "exclusions": {"heading": heading, "rows": lines},
        "finished": [SOUND, ODD, LOOK, UNUSABLE],
        "doubtful": [ODD, LOOK, UNUSABLE],
        "splits": [*usual, *others],
        "splitAtFirst": bool(usual),
        "threshold": THRESHOLD,
    }
    typical = measures.mask(far)[standing != UNUSABLE]
    kinds = {name: "protocol" if name == "protocol" else "site" for name in usual}
    return render(
        "cohort.html",
        title=title,
        counts=_counts(standing),
        differences=[s for n, kind in kinds.items() for s in differences(typical, table[n], kind)],
        data=data,
        methods=methods,
    )
