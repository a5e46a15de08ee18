"""The lists of what dkiscale wrote, by which it tells its own files from the user's.

A store lists the files that were saved with it, in its own metadata. Any other result has a hidden
file beside it, and a cohort's scan has its record.
"""

import gzip
import json
import zlib
from collections.abc import Callable
from typing import NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.io.files.checksum import Seen, whole_checksum
from dkiscale.io.files.journal import MARKER, Files
from dkiscale.io.files.location import Location
from dkiscale.io.files.scratch import scratch_folder
from dkiscale.io.nifti.output import export_images
from dkiscale.io.store.format import FILES_KEY, read_manifest, read_marker
from dkiscale.io.store.reader import STORE_NAME
from dkiscale.io.store.stored import StoredScan
from dkiscale.options.reading import AUTO_MASK
from dkiscale.pipeline.names import REPORT_NAME, file_name

A_STORE = Seen(-1, "")  # Its own checksums vouch for it.
_ENDING = ".dkiscale"
# In a NIfTI-1 file, the text that names the version which wrote it.
_DESCRIPTION = slice(148, 228)


class Receipt(NamedTuple):
    """A file that lists a result's files, and how to read it and to make it."""

    file: Location
    read: Callable[[], Files]
    describe: Callable[[Files], bytes]


def _as_json(files: Files) -> dict[str, list[int | str]]:
    return {name: [seen.size, seen.checksum] for name, seen in files.items()}


def _from_json(listed: dict[str, list[int | str]]) -> dict[str, Seen]:
    return {name: Seen(int(size), "", str(checksum)) for name, (size, checksum) in listed.items()}


def _read_hidden(file: Location) -> Files:
    try:
        return _from_json(json.loads(file.read_bytes()))
    except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError, TypeError):
        return {}


def hidden_receipt(folder: Location, lead: str) -> Receipt:
    file = folder / f".{lead}{_ENDING}"
    return Receipt(file, lambda: _read_hidden(file), lambda f: json.dumps(_as_json(f)).encode())


def _is_same_image(one: bytes, other: bytes) -> bool:
    try:
        first, second = (bytearray(gzip.decompress(content)) for content in (one, other))
    except (OSError, EOFError, zlib.error):
        return False
    del first[_DESCRIPTION], second[_DESCRIPTION]
    return first == second


def _exported_from(store: Location) -> dict[str, Seen]:
    """A store of the first release lists nothing, but can still give the images that it gave."""
    if store.name != STORE_NAME:
        return {}
    scan, present = StoredScan(store, read_manifest(store)), store.parent.children()
    options = scan.attrs.get("options", {})
    made_mask = options.get("mask") == AUTO_MASK or "template" in options
    inputs = ["dwi"] if made_mask else ["dwi", "mask"]
    names = {name: file_name(name) for name in scan.images if name not in inputs}
    with scratch_folder(None) as folder:
        paths = {variable: folder / name for variable, name in names.items() if name in present}
        export_images(scan, paths)
        ours = [
            path.name
            for path in paths.values()
            if _is_same_image(path.read_bytes(), store.with_name(path.name).read_bytes())
        ]
    if REPORT_NAME in present and is_first_release_page(store.with_name(REPORT_NAME)):
        ours.append(REPORT_NAME)
    return {n: Seen.of(present[n], whole_checksum(store.with_name(n))) for n in ours}


def is_first_release_page(file: Location) -> bool:
    content = file.read_bytes()
    signed = b'<meta name="generator" content="dkiscale' in content[:512]
    return signed and content.rstrip().endswith(b"</html>")


def listed_by_store(store: Location) -> dict[str, Seen]:
    """Empty if it is no finished store. It lists itself unless a user has put a file in it."""
    try:
        listed = read_marker(store)["attributes"].get(FILES_KEY)
        arrays = read_manifest(store).arrays.values()
        files = _exported_from(store) if listed is None else _from_json(listed)
    except InputError:
        return {}
    keys = {MARKER, *(f"{array.name}/{MARKER}" for array in arrays)}
    keys.update(array.key(index) for array in arrays for index in array.indices())
    return {**files, store.name: A_STORE} if store.walk().keys() <= keys else files


def list_in_store(store: Location, files: Files) -> None:
    root = read_marker(store)
    root["attributes"][FILES_KEY] = _as_json({n: s for n, s in files.items() if n != store.name})
    (store / MARKER).write_chunk(json.dumps(root).encode())


def every_receipt(folder: Location) -> list[Files]:
    """Those of all the results in a folder, since one command may replace another's file."""
    hidden = (name for name in folder.names() if name.startswith(".") and name.endswith(_ENDING))
    return [listed_by_store(folder / STORE_NAME), *(_read_hidden(folder / n) for n in hidden)]
