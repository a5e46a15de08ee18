"""Which of a dataset's scans to take."""

import json
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from dkiscale.base.errors import InputError
from dkiscale.cohort.names import Entities, entities_of, identifier
from dkiscale.io.files.location import locate
from dkiscale.io.text import decode

Item = TypeVar("Item")
Words = str | int | Iterable[str | int] | None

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


def split_words(words: Words, prefix: str = "") -> tuple[str, ...]:
    """Words given singly, in a list, or separated by commas or spaces."""
    many = isinstance(words, Iterable) and not isinstance(words, str)
    listed: Any = words if many else [] if words is None else [words]
    found = re.findall(r"[^\s,]+", " ".join(map(str, listed)))
    return tuple(dict.fromkeys(identifier(word.removeprefix(prefix)) for word in found))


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


@dataclass(frozen=True)
class Selection:
    """Making one checks it."""

    participant_label: Words = None
    session_label: Words = None
    bids_filter_file: str | None = None
    join: Words = None
    shard: str | None = None

    def __post_init__(self) -> None:
        _ = self.query, self.joined, self.take_shard([])

    @cached_property
    def subjects(self) -> frozenset[str]:
        return frozenset(split_words(self.participant_label, "sub-"))

    @cached_property
    def sessions(self) -> frozenset[str]:
        return frozenset(split_words(self.session_label, "ses-"))

    @cached_property
    def joined(self) -> tuple[str, ...]:
        keys = tuple(_key(word, "--join") for word in split_words(self.join))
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
        if self.bids_filter_file is None:
            return {}
        source = str(self.bids_filter_file)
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

    def take_shard(self, scans: Sequence[Item]) -> Sequence[Item]:
        """Every Nth scan, so that neighbours, which tend to be alike, are spread evenly."""
        if self.shard is None:
            return scans
        match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", str(self.shard))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(
                "bad-option",
                "",
                f"--shard {self.shard}: give I/N with I from 1 to N, such as 3/100.",
                "If your array jobs count from 0, add one.",
            )
        return scans[int(match[1]) - 1 :: int(match[2])]
