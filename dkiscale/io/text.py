"""Turning a user's file into text."""

from charset_normalizer import from_bytes

from dkiscale.base.errors import InputError
from dkiscale.base.words import format_size
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.options.reading import MOST_TEXT_BYTES

_ENCODINGS = ["ascii", "utf_8", "utf_16", "cp1252"]
_PADDING = "\0\x1a"


def decode(content: bytes, file: object, remedy: str) -> str:
    """`remedy` says what to give in place of a file that is not text."""
    best = from_bytes(content, cp_isolation=_ENCODINGS).best()
    if best is None or "\0" in (text := str(best).rstrip(_PADDING)):
        raise InputError(
            "not-text",
            file,
            "not a text file in UTF-8, Windows-1252, or UTF-16 with a byte-order mark.",
            remedy,
        )
    return text


def read_text(path: Location, remedy: str) -> str:
    with readable_file(path).open() as file:
        content = file.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        cause = f"is larger than the {format_size(MOST_TEXT_BYTES)} allowed for a text file."
        raise InputError("file-too-large", path, cause, remedy)
    return decode(content, path, remedy)
