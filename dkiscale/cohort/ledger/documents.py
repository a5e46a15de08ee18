"""The ledger's JSON files, each of which says what format it has."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.json_text import to_json
from dkiscale.base.version import VERSION
from dkiscale.io.files.location import Location

RECORDS = "records"
# Raise this only if an older reader would misread a file. A new field needs only a default.
FORMAT_VERSION = 2


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def encode(fields: Mapping[str, Any]) -> bytes:
    return to_json({"format": FORMAT_VERSION, **fields}).encode()


def read_document(file: Location) -> dict[str, Any] | None:
    """None if there is none, or it is damaged. The first release's files do not name a format."""
    try:
        found = {"format": 1, **json.loads(file.read_bytes())}
        newer = found["format"] > FORMAT_VERSION
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, RecursionError):
        return None
    if newer:
        cause = (
            f"has format version {found['format']}, but dkiscale {VERSION} reads only up to "
            f"version {FORMAT_VERSION}."
        )
        raise InputError("newer-format", file, cause, "Upgrade dkiscale.")
    return found
