"""Writing a table of regions piece by piece, so that a cohort's never has to fit in memory."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from pandas.api.types import is_numeric_dtype

from dkiscale.base.errors import InputError
from dkiscale.base.extras import require_extra
from dkiscale.io.files.location import Location
from dkiscale.io.tables import NO_VALUE, as_text
from dkiscale.pipeline.save import save_file

_DELIMITERS = {".tsv": "\t", ".csv": ","}
# A Parquet file's writer keeps a note of each group of rows, so groups must not be small.
_GROUP_CELLS = 200_000


class Table(NamedTuple):
    """There is at least one piece, and all have the same columns and types."""

    pieces: Iterable[pd.DataFrame]
    exact: list[str]  # the user's own columns, whose numbers must not be rounded
    sources: Sequence[Location] = ()  # The file must be no more readable than these.


def _cell(value: object) -> str:
    """One missing value must not turn site 2 into site 2.0."""
    if pd.isna(value):
        return NO_VALUE
    return as_text(value).removesuffix(".0") if isinstance(value, float) else as_text(value)


def _words(piece: pd.DataFrame) -> list[str]:
    return [name for name, kind in piece.dtypes.items() if not is_numeric_dtype(kind)]


def write_text(table: Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for number, piece in enumerate(table.pieces):
            columns = dict(piece.items())
            for name in {*_words(piece), *table.exact} & columns.keys():
                codes, values = pd.factorize(piece[name], use_na_sentinel=False)
                columns[name] = pd.Index(list(map(_cell, values)), object)[codes]
            pd.DataFrame(columns).to_csv(
                file,
                sep=_DELIMITERS[path.suffix.lower()],
                header=False if number else list(map(as_text, columns)),
                index=False,
                na_rep=NO_VALUE,
                float_format="%.8g",
                lineterminator="\n",
            )


def _groups(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for first in pieces:
        more = min(_GROUP_CELLS // max(first.size, 1), 100)
        yield pd.concat([first, *itertools.islice(pieces, more)])


def _write_parquet(table: Table, path: Path) -> None:
    arrow = require_extra("pyarrow", "parquet", "Writing Parquet")
    parquet = require_extra("pyarrow.parquet", "parquet", "Writing Parquet")
    groups = _groups(iter(table.pieces))
    first = next(groups)
    kinds = {
        name: arrow.from_numpy_dtype(kind) if is_numeric_dtype(kind) else arrow.string()
        for name, kind in first.dtypes.items()
    }
    with parquet.ParquetWriter(path, arrow.schema(kinds)) as writer:
        for group in itertools.chain([first], groups):
            writer.write_table(arrow.Table.from_pandas(group, writer.schema, preserve_index=False))


def write_region_table(table: Table, path: Location, overwrite: bool) -> None:
    """The format follows the file's name. A bad name is refused before any piece is asked for."""
    if path.suffix.lower() not in (*_DELIMITERS, ".parquet"):
        raise InputError(
            "bad-output-name",
            path,
            "not a kind of table.",
            "End its name in .tsv, .csv or .parquet.",
        )
    write = write_text if path.suffix.lower() in _DELIMITERS else _write_parquet
    with save_file(path, overwrite) as saving:
        saving.sources = table.sources
        write(table, saving.stage / path.name)
