"""A table with a row for each scan, and a column for each map in each region."""

import pickle
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

_CELLS_AT_ONCE = 100_000

Feature = tuple[str, int, str]  # a map, a label and its name


def _plain(text: str) -> str:
    """R changes any other character in a column's name, and formulas trip over them."""
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _headings(features: list[Feature]) -> list[str]:
    """Regions whose names would be alike gain their labels."""
    labels = [str(label).replace("-", "minus") for _, label, _ in features]
    names = [
        _plain(f"{kind}_{name if name != str(label) and _plain(name) else number}")
        for (kind, label, name), number in zip(features, labels, strict=True)
    ]
    while len(set(names)) < len(names):
        uses = Counter(names)
        renamed = [f"{n}_{m}" if uses[n] > 1 else n for n, m in zip(names, labels, strict=True)]
        if len(set(renamed)) == len(uses):
            return [f"{name}_{place}" for place, name in enumerate(names, 1)]
        names = renamed
    return names


def wide_pieces(
    measured: Iterable[tuple[int, pd.DataFrame]], scans: pd.DataFrame, value: str
) -> Iterator[pd.DataFrame]:
    """`measured` has each scan's place in `scans`, and its rows.

    The last scan may bring a new region, so the numbers wait on disk until all columns are known.
    """
    seen: dict[Feature, int] = {}
    places = []
    with tempfile.TemporaryFile() as spool:
        for place, rows in measured:
            own = zip(*(rows[name].tolist() for name in ("map", "label", "name")), strict=True)
            columns = [seen.setdefault(feature, len(seen)) for feature in own]
            pickle.dump((np.array(columns, int), rows[value].to_numpy(float)), spool)
            places.append(place)
        maps = list(dict.fromkeys(feature[0] for feature in seen))
        features = sorted(seen, key=lambda feature: (maps.index(feature[0]), feature[1]))
        headings, order = _headings(features), [seen[feature] for feature in features]
        scans = scans.rename(columns={name: f"{name}_given" for name in headings})
        spool.seek(0)
        step = max(_CELLS_AT_ONCE // max(len(seen), 1), 50)
        for start in range(0, max(len(places), 1), step):
            described = scans.iloc[places[start : start + step]].reset_index(drop=True)
            cells = np.full((len(described), len(seen)), np.nan)
            for row in cells:
                columns, values = pickle.load(spool)
                row[columns] = values
            yield pd.concat([described, pd.DataFrame(cells[:, order], columns=headings)], axis=1)
