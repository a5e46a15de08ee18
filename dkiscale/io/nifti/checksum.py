"""Checksums of input files, by which a copy is known to be the same file."""

import os
from contextlib import suppress
from typing import Any
from warnings import catch_warnings

from dkiscale.base.errors import Findings, InputError, InputWarning
from dkiscale.io.files.checksum import whole_checksum
from dkiscale.io.files.location import Location
from dkiscale.io.nifti.header import NiftiImage, is_gzipped, open_image


def gzip_checksum(image: NiftiImage) -> str | None:
    """gzip's own checksum of the image, if the file ends with one that covers it all.

    It does not if the file is cut short, padded, or made of several gzip members.
    """
    if not image.gzipped:
        return None
    with image.data_path.open() as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 8))
        checksum, length = (int.from_bytes(file.read(4), "little") for _ in range(2))
    return f"gzip:{checksum:08x}" if length == image.end % 2**32 else None


def file_checksum(path: Location) -> str:
    """The checksum that a scan's record holds for one of its inputs."""
    if is_gzipped(path):
        with suppress(InputError), catch_warnings(action="ignore", category=InputWarning):
            image = open_image(path, Findings())
            if image.data_path == path and (checksum := gzip_checksum(image)):
                return checksum
    return whole_checksum(path)


def describe_input(path: Location) -> dict[str, Any]:
    """What a store records about a small input."""
    return {**describe_file(path), "checksum": file_checksum(path)}


def describe_file(file: Location) -> dict[str, Any]:
    """What a store records about one of its inputs."""
    size, mtime_ns, *_ = file.stat() or (0, 0)
    return {"path": str(file), "size": size, "mtime_ns": mtime_ns}
