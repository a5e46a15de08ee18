"""The scans that a path stands for, one or a cohort's, and each one's own files."""

import glob
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import xarray as xr

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.base.words import some_of
from dkiscale.cohort import names
from dkiscale.cohort.covariates import given_cells
from dkiscale.cohort.ledger.pooling import finished_scans
from dkiscale.cohort.ledger.status import State, is_cohort
from dkiscale.cohort.participants import PARTICIPANT
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import as_given, locate
from dkiscale.io.files.patterns import matching
from dkiscale.io.store.reader import open_store
from dkiscale.report.scan_page import scan_name

_FIELD = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class Member:
    """`fields` fill in patterns. A scan of a cohort's folder has a `state`."""

    name: str
    fields: Mapping[str, str]
    open: Callable[[], xr.Dataset]
    state: State | None = None

    def _value(self, field: re.Match[str]) -> str:
        if not self.fields.get(field[1]):
            known = ", ".join(f"{{{key}}}" for key, value in self.fields.items() if value)
            raise InputError(
                "bad-pattern",
                "",
                f"{self.name} has no {field[0]} for a file's name.",
                f"Use any of {known}.",
            )
        return self.fields[field[1]]

    def file(self, pattern: PathLike | Location) -> Location:
        """The one file or folder that a pattern with {fields} and * names for this scan."""
        place = as_given(pattern)
        pieces = str(place).split("*")
        if (len(pieces) == 1 and not _FIELD.search(pieces[0])) or (place.local and place.exists()):
            return place
        pieces = [_FIELD.sub(self._value, piece) for piece in pieces]
        if len(pieces) == 1:
            return as_given(pieces[0])
        found = matching("*".join(map(glob.escape, pieces)))
        if len(found) != 1:
            several = f"several files match ({some_of(list(map(str, found)))})"
            cause = several if found else "no file matches"
            raise InputError(
                "bad-pattern", "*".join(pieces), f"{cause}.", "Name one file for each scan."
            )
        return found[0]


def _fields(name: str, stem: str, facts: Mapping[str, str]) -> dict[str, str]:
    entities = names.entities_of(stem)
    subject = {PARTICIPANT: f"sub-{entities['sub']}"} if "sub" in entities else {}
    return {**facts, **subject, **entities, "scan": name}


def _as_written(fact: object) -> str:
    """One missing value turns a column into floats, but site 2 is not in a folder named 2.0."""
    if isinstance(fact, float):
        return "" if math.isnan(fact) else str(fact).removesuffix(".0")
    return str(fact)


def _in_dataset(dataset: xr.Dataset) -> Iterator[Member]:
    if "scan" in dataset.coords and dataset["scan"].dims not in ((), ("scan",)):
        raise InputError(
            "bad-argument",
            "",
            "`scan` is no longer a dimension of this Dataset.",
            "Undo `swap_dims`.",
        )
    if dataset.sizes.get("scan") == 0:
        raise InputError(
            "no-scans", "", "This Dataset has no scans.", "Check how they were selected."
        )
    if "scan" not in dataset.dims:
        name = str(dataset["scan"].item()) if "scan" in dataset.coords else scan_name(dataset.attrs)
        yield Member(name, _fields(name, name, {}), dataset.copy)
        return
    columns = {str(key): c.values for key, c in dataset.coords.items() if c.dims == ("scan",)}
    for place, name in enumerate(map(str, dataset["scan"].values)):
        facts = {key: _as_written(values[place]) for key, values in columns.items()}
        yield Member(name, _fields(name, name, facts), partial(dataset.isel, scan=place))


def _in_folder(out: Location) -> Iterator[Member]:
    states, _ = finished_scans(out)
    for state, cells in zip(states, given_cells(out, states), strict=True):
        name, stem = state.entry.name, state.entry.stem
        facts = {**state.entry.columns, **cells}
        yield Member(name, _fields(name, stem, facts), partial(open_store, str(state.store)), state)


def members_of(source: xr.Dataset | PathLike, shard: str | None = None) -> list[Member]:
    """The finished scans of a cohort's folder or Dataset; or the one of a store or Dataset.

    Only a cohort may be given a `shard`, which the caller takes.
    """
    if isinstance(source, xr.DataArray):
        raise InputError(
            "bad-argument",
            "",
            "Give a Dataset or a path, not a DataArray: the mask is needed too.",
        )
    if isinstance(source, xr.Dataset):
        return list(_in_dataset(source))
    locate(source).check_service()
    if is_cohort(source):
        return list(_in_folder(locate(source)))
    if shard:
        cause = "is one scan, and --shard shares a cohort."
        raise InputError("unused-option", source, cause, "Leave it out.")
    return list(_in_dataset(open_store(source)))
