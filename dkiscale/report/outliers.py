"""Which scans of a cohort to look at first."""

import numpy as np
import pandas as pd

from dkiscale.report.quality import MEASURES, Measure

THRESHOLD = 4.0
_SD_PER_MAD = 1.4826
# The median and spread of fewer scans than this say too little.
_LEAST_PEERS = 8
_STATUS_ORDER = {"failed": 0, "done": 1}


def site_column(table: pd.DataFrame) -> str | None:
    return next((name for name in table if str(name).lower() in ("site", "site_id")), None)


def measured(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of quality measures that have any value, as finite numbers or NaN."""
    names = [measure.name for measure in MEASURES.values() if measure.name in table]
    numbers = table[names].apply(pd.to_numeric, errors="coerce").astype(float)
    return numbers.where(np.isfinite(numbers)).dropna(axis=1, how="all")


def _distance(values: pd.Series, peers: pd.Series, measure: Measure) -> pd.Series:
    """From the median of each scan's peers toward the bad side; NaN where they are too few."""
    groups = values.groupby(peers)
    median = groups.transform("median")
    offset = values - median
    spread = _SD_PER_MAD * offset.abs().groupby(peers).transform("median")
    least = measure.least_spread * (median.abs() if measure.relative else 1.0)
    distance = offset / np.maximum(spread, least + 1e-12)
    distance = (distance * measure.bad_side).clip(lower=0) if measure.bad_side else distance.abs()
    return distance.where(groups.transform("count") >= min(_LEAST_PEERS, values.count()))


def distances(table: pd.DataFrame) -> pd.DataFrame:
    """For each scan and measure, its distance from similar scans in robust standard deviations.

    Similar scans share its protocol and site; if those are too few, its protocol; failing that,
    they are the whole cohort.
    """
    keys = [name for name in ("protocol", site_column(table)) if name in table]
    circles = [
        table.groupby(keys[:count], dropna=False).ngroup() for count in range(len(keys), 0, -1)
    ]
    circles.append(pd.Series(0, table.index))
    found = pd.DataFrame(index=table.index)
    for name, values in measured(table).items():
        found[name] = np.nan
        for peers in circles:
            found[name] = found[name].fillna(_distance(values, peers, MEASURES[name]))
    return found


def rank_scans(table: pd.DataFrame) -> pd.DataFrame:
    """The table with `score` and `concerns`: failures first, then by falling score."""
    table = table.reset_index(drop=True)
    found = distances(table)
    concerns = pd.Series("", table.index, dtype=object)
    for row, far in found[(found >= THRESHOLD).any(axis=1)].iterrows():
        concerns[row] = ", ".join(far[far >= THRESHOLD].sort_values(ascending=False).index)
    ranked = table.assign(score=found.max(axis=1).astype(float), concerns=concerns)
    stage = table["status"].astype(object).map(_STATUS_ORDER).fillna(len(_STATUS_ORDER))
    order = np.lexsort((-ranked["score"].fillna(-1), stage))
    return ranked.iloc[order].reset_index(drop=True)


def suggestions(table: pd.DataFrame) -> list[dict[str, str]]:
    """Rows for exclusions.tsv. A scan that merely differs from its peers gets none."""
    cells = table.reindex(columns=["scan", "status", "suggested_volumes", "verdict_reasons"])
    return [
        {"scan": scan, "volumes": volumes, "reason": reason}
        for scan, status, volumes, reason in cells.astype(object).fillna("").to_numpy()
        if status == "done" and volumes
    ]
