"""Small facts about files."""

import os
import re
from pathlib import Path
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.io.files.location import is_url


def disk_path(given: PathLike) -> Path:
    """The path that an argument names. No shell has expanded the ~ of one written in Python."""
    if is_url(given):
        raise InputError(f"{given}: this needs a place on a disk. Give a path, not a URL.")
    return Path(os.path.expanduser(given))


def readable_file(path: Path) -> Path:
    if is_url(path):
        raise InputError(f"{path}: this reads only from a disk. Download it, and give the path.")
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be reached ({error}). Check the path.") from None
    if path.is_symlink() and not os.path.exists(path):
        raise InputError(
            f"{path}: a link to {os.readlink(path)}, which does not exist. Fetch that file first."
        )
    if os.path.isfile(path / "zarr.json"):
        raise InputError(
            f"{path}: a store, but a file is needed here. A store goes to `dkiscale fit`, or in "
            "Python to open_store."
        )
    if not path.is_file():
        raise InputError(f"{path}: not a file. Name the file itself.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it. Change its permissions.")
    return path


def is_nifti_name(name: str) -> bool:
    return name.lower().endswith((".nii", ".nii.gz"))


def image_stem(path: Path) -> str:
    return re.sub(r"(\.nii|\.hdr|\.img)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)


def describe_file(path: Path) -> dict[str, Any]:
    """What a store records about one of its inputs."""
    status = path.stat()
    return {"path": os.path.abspath(path), "size": status.st_size, "mtime_ns": status.st_mtime_ns}
