"""Turning a user's file into text."""

from charset_normalizer import from_bytes

from dkiscale.base.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def decode(content: bytes, file: object, remedy: str) -> str:
    """`remedy` says what to give in place of a file that is not text."""
    best = from_bytes(content, cp_isolation=_ENCODINGS).best()
    if best is None:
        raise InputError("not-text", file, "not a text file.", remedy)
    return str(best)
