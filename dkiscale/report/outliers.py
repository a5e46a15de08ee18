"""Which scans of a cohort to look at first."""

from typing import Any

import numpy as np
import pandas as pd

from dkiscale.report.quality import MEASURES, Measure
from dkiscale.report.verdict import LOOK, SOUND, UNUSABLE
from dkiscale.report.wording import figure

ODD = "odd"  # sound in itself, but unlike its peers
THRESHOLD = 4.0
_SD_PER_MAD = 1.4826
# The median and spread of fewer scans than this say too little.
_LEAST_PEERS = 8
_MOST_NAMED = 3
_ORDER = ("failed", UNUSABLE, LOOK, ODD, SOUND, "pending", "excluded")


def site_column(table: pd.DataFrame) -> str | None:
    return next((name for name in table if str(name).lower() in ("site", "site_id")), None)


def measured(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of quality measures that have any value, as finite numbers or NaN."""
    names = [measure.name for measure in MEASURES.values() if measure.name in table]
    numbers = table[names].apply(pd.to_numeric, errors="coerce").astype(float)
    return numbers.where(np.isfinite(numbers)).dropna(axis=1, how="all")


def _among(values: pd.Series, peers: pd.Series, measure: Measure) -> pd.DataFrame:
    """The median of each scan's peers, their count, and its distance toward the bad side.

    All are NaN where the peers are too few.
    """
    groups = values.groupby(peers)
    median, count = groups.transform("median"), groups.transform("count")
    offset = values - median
    spread = _SD_PER_MAD * offset.abs().groupby(peers).transform("median")
    least = measure.least_spread * (median.abs() if measure.relative else 1.0)
    distance = offset / np.maximum(spread, least + 1e-12)
    distance = (distance * measure.bad_side).clip(lower=0) if measure.bad_side else distance.abs()
    found = pd.DataFrame({"median": median, "count": count, "distance": distance})
    return found.where(count >= min(_LEAST_PEERS, values.count()), axis=0)


def _circles(table: pd.DataFrame) -> list[tuple[pd.Series, str]]:
    """Ever wider groups of peers, each with its words."""
    keys = [name for name in ("protocol", site_column(table)) if name in table]
    words = ["protocol" if name == "protocol" else "site" for name in keys]
    circles = [
        (table.groupby(keys[:count], dropna=False).ngroup(), f"its {' and '.join(words[:count])}")
        for count in range(len(keys), 0, -1)
    ]
    return [*circles, (pd.Series(0, table.index), "the whole cohort")]


def _comparisons(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each scan and measure, with its distance from its peers in robust SDs.

    Peers share its protocol and site; if those are too few, its protocol; failing that, they are
    the whole cohort.
    """
    circles, found = _circles(table), []
    for name, values in measured(table).items():
        left = values.notna()
        for peers, words in circles:
            among = _among(values, peers, MEASURES[name]).assign(name=name, value=values, of=words)
            found.append(among[left & among["distance"].notna()])
            left &= among["distance"].isna()
    return pd.concat(found) if found else pd.DataFrame({"distance": []})


def _oddity(far: Any) -> str:
    side = "above" if far.value > far.median else "below"
    return (
        f"{MEASURES[far.name].label}: {figure(far.value)}, far {side} the {figure(far.median)} "
        f"that is typical of the {far.count:,.0f} scans of {far.of}."
    )


def standings(ranked: pd.DataFrame) -> pd.Series:
    """Each finished scan's verdict, or ODD; and the status of the others."""
    verdicts = ranked.reindex(columns=["verdict"])["verdict"].astype(object)
    verdicts = verdicts.where(verdicts.isin([LOOK, UNUSABLE]), SOUND)
    verdicts = verdicts.mask((verdicts == SOUND) & (ranked["score"] >= THRESHOLD), ODD)
    return verdicts.where(ranked["status"] == "done", ranked["status"].astype(object))


def rank_scans(table: pd.DataFrame) -> pd.DataFrame:
    """The table, the worst first, with each scan's `score`; and the measures that set it apart, by
    name in `concerns` and in words in `oddities`.
    """
    table = table.reset_index(drop=True)
    found = _comparisons(table).sort_values("distance", ascending=False, kind="stable")
    far: list[list[Any]] = [[] for _ in table.index]
    for entry in found[found["distance"] >= THRESHOLD].itertuples():
        far[entry.Index].append(entry)
    ranked = table.assign(
        score=found["distance"].groupby(level=0).max().astype(float),
        concerns=pd.Series([", ".join(entry.name for entry in own) for own in far], dtype=object),
        oddities=pd.Series(
            ["\n".join(map(_oddity, own[:_MOST_NAMED])) for own in far], dtype=object
        ),
    )
    stage = standings(ranked).map({name: n for n, name in enumerate(_ORDER)}).fillna(len(_ORDER))
    order = np.lexsort((-ranked["score"].fillna(-1), stage))
    return ranked.iloc[order].reset_index(drop=True)


def suggestions(table: pd.DataFrame) -> list[dict[str, str]]:
    """Rows for exclusions.tsv. A scan that merely differs from its peers gets none."""
    cells = table.reindex(columns=["scan", "status", "suggested_volumes", "grounds"])
    return [
        {"scan": scan, "volumes": volumes, "reason": reason}
        for scan, status, volumes, reason in cells.astype(object).fillna("").to_numpy()
        if status == "done" and volumes
    ]
