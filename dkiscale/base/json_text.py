"""JSON that any program can read."""

import json
from typing import Any


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def to_json(document: Any, indent: int | None = None) -> str:
    """JSON has no NaN or infinity, so they become "NaN", "Infinity" and "-Infinity", as in Zarr."""
    try:
        return json.dumps(document, default=_plain, indent=indent, allow_nan=False)
    except ValueError:
        spelt = json.loads(json.dumps(document, default=_plain), parse_constant=str)
        return json.dumps(spelt, indent=indent)
