"""Which of a dataset's scans to take."""

import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import Entities, entities_of, identifier
from dkiscale.io.files.paths import locate
from dkiscale.io.text import decode
from dkiscale.options.cohort import SELECTION
from dkiscale.options.option import Options

Item = TypeVar("Item")

# The names that filter files use, after pybids, for the keys in file names.
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "description": "desc",
}
_KEYS = (*_LONG_NAMES.values(), "run", "part", "echo", "chunk", "space", "task", "cohort")
_OTHER_QUERIES = {"t1w", "t2w", "flair", "bold", "fmap", "sbref", "roi", "anat", "pet", "asl"}
_NOT_ENTITIES = ("datatype", "suffix", "extension", "regex_search")


def _labels(given: Iterable[str] | None, prefix: str) -> frozenset[str]:
    return frozenset(identifier(word.removeprefix(prefix)) for word in given or ())


def _key(name: str, where: str) -> str:
    key = _LONG_NAMES.get(name, name)
    if key not in _KEYS:
        raise InputError(
            "bad-filter", where, f"{name!r} is not an entity.", f"Choose from {', '.join(_KEYS)}."
        )
    return key


def _is_flat(wanted: Any) -> bool:
    listed = wanted if isinstance(wanted, list) else [wanted]
    return not any(isinstance(one, list | dict) for one in listed)


def _read_filter(source: str) -> dict[str, Any]:
    example = 'Write JSON such as {"dwi": {"acquisition": "hardi"}}.'
    try:
        queries = json.loads(decode(locate(source).read_bytes(), source, example))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            "bad-filter", source, f"cannot be read as a filter ({error}).", example
        ) from error
    query = queries
    if isinstance(queries, dict):
        query = queries.get("dwi", {k: v for k, v in queries.items() if k not in _OTHER_QUERIES})
    if not isinstance(query, dict) or not all(map(_is_flat, query.values())):
        raise InputError("bad-filter", source, "is not a filter.", example)
    return query


def _check_patterns(wanted: Any, key: str, source: str) -> None:
    if isinstance(wanted, list):
        for one in wanted:
            _check_patterns(one, key, source)
    elif (text := str(wanted).removeprefix(f"{key}-")) != "*":
        try:
            with warnings.catch_warnings(action="ignore"):
                re.compile(text, re.IGNORECASE)
        except (re.error, OverflowError, RecursionError, ValueError) as error:
            raise InputError(
                "bad-filter",
                source,
                f"{wanted!r} is not a regular expression ({error}).",
                "Correct it, or leave out regex_search.",
            ) from error


def _matches(wanted: Any, value: str | None, key: str, as_pattern: bool) -> bool:
    if isinstance(wanted, list):
        return any(_matches(one, value, key, as_pattern) for one in wanted)
    if wanted is None or value is None:
        return wanted is value
    text = str(wanted).removeprefix(f"{key}-")
    text = text if as_pattern else identifier(text)
    if text.isdigit() and value.isdigit() and (isinstance(wanted, int | float) or key == "run"):
        return int(text) == int(value)
    return text in ("*", value) or (as_pattern and bool(re.search(text, value, re.IGNORECASE)))


class Selection:
    """It takes the options of SELECTION, and checks them."""

    def __init__(self, **given: Any) -> None:
        self.options = Options(SELECTION, given)
        self.shard = self.options.shard
        self.subjects = _labels(self.options.participant_label, "sub-")
        self.sessions = _labels(self.options.session_label, "ses-")
        _ = self.query, self.joined

    @cached_property
    def joined(self) -> tuple[str, ...]:
        keys = tuple(_key(word, "--join") for word in dict.fromkeys(self.options.join or ()))
        for key in {"sub", "ses", "space", "part", "res"}.intersection(keys):
            raise InputError(
                "bad-option",
                "",
                f"--join {key}: series that differ in {key} are not parts of one scan.",
                "Join by acq, dir or run, or list each scan's series in a table.",
            )
        return keys

    @cached_property
    def query(self) -> Mapping[str, Any]:
        if self.options.bids_filter_file is None:
            return {}
        source = str(self.options.bids_filter_file)
        found = _read_filter(source)
        query = {_key(n, source): v for n, v in found.items() if n not in _NOT_ENTITIES}
        if as_patterns := bool(found.get("regex_search")):
            for key, wanted in query.items():
                _check_patterns(wanted, key, source)
        return {**query, "regex_search": as_patterns}

    @property
    def limits(self) -> list[Any]:
        """What narrows the dataset, for telling one selection from another."""
        parts = (sorted(self.subjects), sorted(self.sessions), self.query)
        return list(parts) if any(parts) else []

    def labels_alone(self) -> "Selection":
        """The participants and sessions, without the filter, the join and the shard."""
        return Selection(participant_label=self.subjects, session_label=self.sessions)

    def takes_subject(self, label: str) -> bool:
        wanted = self.query.get("sub", "*")
        listed = not self.subjects or label in self.subjects
        return listed and _matches(wanted, label, "sub", self.query.get("regex_search", False))

    def takes(self, entities: Entities) -> bool:
        if self.sessions and entities.get("ses") not in self.sessions:
            return False
        as_pattern = self.query.get("regex_search", False)
        return self.takes_subject(entities.get("sub", "")) and all(
            _matches(wanted, entities.get(key), key, as_pattern)
            for key, wanted in self.query.items()
            if key != "regex_search"
        )

    def entities(self, name: str, stem: str) -> Entities:
        """A table's scan answers to its name, such as A_01, as well as to its label, A01."""
        label = name.removeprefix("sub-")
        return entities_of(stem) | ({"sub": label} if label in self.subjects else {})

    def selects(self, stem: str) -> bool:
        """Whether a scan with these outputs is among the labels. A filter cannot tell."""
        return not self.query and self.takes(entities_of(stem))

    def take_shard(self, scans: Sequence[Item]) -> Sequence[Item]:
        """Every Nth scan, so that neighbours, which tend to be alike, are spread evenly."""
        if self.shard is None:
            return scans
        number, count = map(int, self.shard.split("/"))
        return scans[number - 1 :: count]
