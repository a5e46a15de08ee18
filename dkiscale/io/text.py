"""Turning a user's file into text."""

import contextlib

from dkiscale.base.errors import InputError
from dkiscale.base.words import format_size
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.options.reading import MOST_TEXT_BYTES

_WIDE = ["utf_16", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_16", "cp1252"]  # utf_16 is tried only after a byte-order mark.
_PADDING = "\0\x1a"


def decode(content: bytes, file: object, remedy: str) -> str:
    """`remedy` says what to give in place of a file that is not text."""
    wide = b"\0" in content.rstrip(_PADDING.encode())
    # Valid UTF-8 is not left to the detector, which takes some short, accented files for UTF-16,
    # and whose import every fit would pay for.
    if not wide:
        with contextlib.suppress(UnicodeDecodeError):
            return content.decode("utf-8-sig").rstrip(_PADDING)
    from charset_normalizer import from_bytes

    # By its default threshold, a small table with a few signs such as ° and µ is not text.
    best = from_bytes(content, threshold=1.0, cp_isolation=_WIDE if wide else _NARROW).best()
    if best is None or "\0" in (text := str(best).rstrip(_PADDING)):
        raise InputError("not-text", file, "not a text file.", remedy)
    return text


def read_text(path: Location, remedy: str) -> str:
    with readable_file(path).open() as file:
        content = file.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        cause = f"is larger than the {format_size(MOST_TEXT_BYTES)} allowed for a text file."
        raise InputError("file-too-large", path, cause, remedy)
    return decode(content, path, remedy)
