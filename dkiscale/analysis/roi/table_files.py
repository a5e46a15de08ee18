"""Writing a table of regions piece by piece, so that a cohort's never has to fit in memory."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from dkiscale.analysis.roi.statistics import COLUMNS
from dkiscale.base.errors import InputError
from dkiscale.base.extras import require_extra
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.tables import NO_VALUE, as_text
from dkiscale.pipeline.save import save_file

_DELIMITERS = {".tsv": "\t", ".csv": ","}
_TEXT_COLUMNS = ("scan", "name", "map")


def _write_text(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for number, piece in enumerate(pieces):
            safe = {
                name: piece[name].map({text: as_text(text) for text in piece[name].unique()})
                for name in _TEXT_COLUMNS
            }
            piece.assign(**safe).to_csv(
                file,
                sep=_DELIMITERS[path.suffix.lower()],
                header=not number,
                index=False,
                na_rep=NO_VALUE,
                float_format="%.8g",
                lineterminator="\n",
            )


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    arrow = require_extra("pyarrow", "parquet", "Writing Parquet")
    parquet = require_extra("pyarrow.parquet", "parquet", "Writing Parquet")
    kinds = dict.fromkeys(COLUMNS, arrow.float64())
    kinds |= dict.fromkeys(_TEXT_COLUMNS, arrow.string())
    kinds |= dict.fromkeys(["label", "count", "missing", "flagged"], arrow.int64())
    with parquet.ParquetWriter(path, arrow.schema(kinds)) as writer:
        for piece in pieces:
            writer.write_table(arrow.Table.from_pandas(piece, writer.schema, preserve_index=False))


def write_region_table(pieces: Iterable[pd.DataFrame], path: OnDisk, overwrite: bool) -> None:
    """The format follows the file's name. A bad name is refused before any piece is asked for."""
    if path.suffix.lower() not in (*_DELIMITERS, ".parquet"):
        raise InputError(
            "bad-output-name",
            path,
            "not a kind of table.",
            "End its name in .tsv, .csv or .parquet.",
        )
    write = _write_text if path.suffix.lower() in _DELIMITERS else _write_parquet
    with save_file(path, overwrite) as saving:
        write(pieces, saving.stage / path.name)
