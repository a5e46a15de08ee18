"""Where a path or a URL enters, and becomes a location."""

import os
import re
from pathlib import Path, PurePath

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.io.files.credentials import rules_in_force
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.remote import WEB, InObjectStore

# pathlib turns s3://bucket into s3:/bucket, which must not become a local folder named "s3:".
_URL = re.compile(r"([a-z][a-z0-9+]+)://|(s3a?|gc?s|az|abfss?|https?|memory):/", re.IGNORECASE)
# A user and password, or a signed query. Azure's container@account is neither.
_SECRET = re.compile(r"^[^/]*:.*@|\?.*=", re.DOTALL)
_AZURE = ("abfs", "abfss", "az")
# After a space, or after one of fsspec's layers as in simplecache::s3://, it is still no path.
_BURIED_URL = re.compile(rf"(\s+|(\w+::)+)({_URL.pattern})", re.IGNORECASE)


def is_url(where: PathLike | Location) -> bool:
    return bool(_URL.match(str(where)))


def as_given(where: PathLike | Location) -> Location:
    """The place that a path or an fsspec URL names. A relative path stays as the user knows it."""
    if isinstance(where, Location):
        return where
    text = os.fspath(where)
    if buried := _BURIED_URL.match(text):
        cause = "a URL cannot follow a space or `::`."
        raise InputError("bad-url", f"{buried[0]}...", cause, "Give the plain URL.")
    url = _URL.match(text)
    if not url:  # No shell has expanded the ~ of a path written in Python or in a table.
        return OnDisk(PurePath(os.path.expanduser(text)))
    protocol, rest = (url[1] or url[2]).lower(), text[url.end() :]
    if protocol == "file":
        return as_given(rest)
    has_user = protocol not in _AZURE and "@" in rest.partition("/")[0]
    if has_user or _SECRET.search(rest) or (protocol in WEB and "?" in rest):
        raise InputError(
            "secret-in-url",
            f"{protocol}://...",
            "the URL holds a user, password or signature, which would be copied into logs.",
            "Give the plain URL, and put credentials in the environment, as in AWS_ACCESS_KEY_ID "
            "and AWS_SECRET_ACCESS_KEY, or in --storage-options.",
        )
    return InObjectStore({"s3a": "s3"}.get(protocol, protocol), "", rules_in_force()) / rest


def locate(where: PathLike | Location) -> Location:
    """`as_given`, but such that a process with another working folder finds it."""
    return as_given(where).absolute()


def reached(where: PathLike | Location) -> Location:
    """`as_given`, for a command's first look: a wrong server or bucket is refused at once."""
    (place := as_given(where)).check_service()
    return place


def shown(place: Location) -> Path | str:
    """As a caller in Python gets it back: a path, or a URL."""
    return place.local or str(place)


def on_disk(where: PathLike | Location) -> OnDisk:
    if not isinstance(place := as_given(where), OnDisk):
        cause = "temporary files need a disk."
        raise InputError("not-on-disk", place, cause, "Give a path, not a URL.")
    return place


def readable_file(file: Location) -> Location:
    """The file, if it can be read."""
    path = file.local
    try:
        status = file.stat()
        if path and status is None:
            os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        path = None
    except (OSError, ValueError) as error:
        if path is None and not isinstance(error, PermissionError):
            raise
        cause = f"cannot be reached ({error})."
        raise InputError("unreadable-file", file, cause, "Check the path.") from None
    if status is None and path:
        cause = f"a link to {os.readlink(path)}, which does not exist."
        raise InputError("dangling-link", file, cause, "Fetch that file first.")
    if status is None:
        raise InputError("no-such-file", file, "no such file.", "Check the path.")
    if status.is_dir and (file / "zarr.json").exists():
        remedy = "A store goes to `dkiscale fit`, or in Python to open_store."
        raise InputError("not-a-file", file, "a store, but a file is needed here.", remedy)
    if status.is_dir or (path and not path.is_file()):
        raise InputError("not-a-file", file, "not a file.", "Name the file itself.")
    if path and not os.access(path, os.R_OK):
        cause = "no permission to read it."
        raise InputError("unreadable-file", file, cause, "Change its permissions.")
    return file


def is_nifti_name(name: str) -> bool:
    return name.lower().endswith((".nii", ".nii.gz"))


def image_stem(file: Location | PurePath) -> str:
    return re.sub(r"(\.nii|\.hdr|\.img)?(\.gz)?$", "", file.name, count=1, flags=re.IGNORECASE)


def recall(path: str, memo: Memo) -> Location:
    """The place that `locate` has named before, quickly."""
    return OnDisk(path) if path.startswith("/") else as_given(path).remembering(memo)
