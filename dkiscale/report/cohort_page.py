"""The page for a whole cohort. It is made from a table of summaries, never from images."""

from typing import Any
from urllib.parse import quote

import pandas as pd

from dkiscale.report.outliers import THRESHOLD, distances, measured, rank_scans, site_column
from dkiscale.report.pages import render
from dkiscale.report.quality import MEASURES

_OWN_COLUMNS = ("scan", "status", "score", "reason", "concerns", "report", "warnings", "log")
_OWN_COLUMNS += ("verdict", "verdict_reasons", "suggested_volumes", "remedy", "thumbnail")
# Other columns are offered for splitting if they have this many values at most.
_MOST_VALUES = 12
_MOST_SPLITS = 12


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
    counts = table[table["status"] == "done"].astype(str).nunique()
    usual = [name for name in (site_column(table), "protocol") if name and counts.get(name, 0) > 1]
    most = min(_MOST_VALUES, len(table) // 2)
    others = [
        name
        for name, count in counts.items()
        if 1 < count <= most and name not in (*usual, *_OWN_COLUMNS, *MEASURES)
    ]
    return usual, others[:_MOST_SPLITS]


def _explanations(table: pd.DataFrame) -> pd.Series:
    """Why a scan failed, or else the measures that set it apart."""
    labels = table["concerns"].map(
        lambda names: "; ".join(MEASURES[name].label for name in names.split(", ") if name)
    )
    reasons = table.get("reason", labels).astype(object).fillna("")
    return reasons.where(reasons != "", labels).rename("reason")


def _links(table: pd.DataFrame) -> list[str | None]:
    """To each scan's page; for a scan that failed, to its log."""
    files = table.reindex(columns=["report", "log"]).astype(object)
    paths = files["report"].where(table["status"] != "failed", files["log"])
    # Quoting leaves no colon, and "./" no leading slashes, so a link stays a relative path.
    return [f"./{quote(path)}" if isinstance(path, str) and path else None for path in paths]


def cohort_page(table: pd.DataFrame, title: str = "Cohort", methods: Any = None) -> str:
    """HTML from a table with a row per scan.

    Its columns are `scan` and `status`, and any of `reason`, `report` and `log` (paths relative to
    this page), the quality measures, and facts about the participants.
    """
    # A study may well have a score of its own.
    table = rank_scans(table.rename(columns={n: f"{n}_given" for n in ("score", "concerns")}))
    far = distances(table) >= THRESHOLD
    usual, others = _splits(table)
    columns = [
        _column(table["scan"].astype(str), "Scan"),
        _column(table["status"], "Status"),
        _column(table["score"], "Score", "The largest distance from similar scans, in robust SDs."),
        _column(_explanations(table), "Reason", "Why it failed, or where it is an outlier."),
    ]
    for name, values in measured(table).items():
        entry = _column(values, MEASURES[name].label, MEASURES[name].description)
        columns.append({**entry, "far": table.index[far[name]].tolist()})
    if "warnings" in table:
        findings = pd.to_numeric(table["warnings"], errors="coerce").astype(float)
        columns.append(_column(findings, "Warnings", "How many warnings the run gave."))
    columns += [_column(table[name].astype(object), name) for name in (*usual, *others)]

    data = {
        "columns": columns,
        "links": _links(table),
        "splits": [*usual, *others],
        "splitAtFirst": bool(usual),
        "threshold": THRESHOLD,
    }
    counts = [
        ("scans", len(table)),
        *table["status"].value_counts().items(),
        ("outliers", int(far.any(axis=1).sum())),
    ]
    return render("cohort.html", title=title, counts=counts, data=data)
