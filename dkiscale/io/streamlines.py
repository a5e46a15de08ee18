"""Writing streamlines as .tck, .trk or .trx, a batch at a time.

nibabel's and trx-python's writers take one streamline at a time, far slower than they are made.
"""

import json
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np

from dkiscale.base.errors import InputError
from dkiscale.base.types import Array
from dkiscale.base.version import VERSION
from dkiscale.dataset.grid import Grid
from dkiscale.io.files.location import Location

if TYPE_CHECKING:
    from dkiscale.fibres.tracking import Batch

_SIGNATURE = b"dkiscale_version: "
_MRTRIX_KINDS = {".tck": b"mrtrix tracks\n", ".tsf": b"mrtrix track scalars\n"}
_MRTRIX_HEADER_BYTES = 256
_TRK_MAPS, _TRK_NAME_BYTES = 10, 20


def scalar_file(path: Path, name: str) -> Path:
    """Where one map's values along a .tck file's streamlines go."""
    return path.with_name(f"{path.stem}_{name}.tsf")


class Header(NamedTuple):
    """What a file says beside its streamlines."""

    grid: Grid
    names: Sequence[str]  # of the sampled maps
    step: float
    accepted: Sequence[str] = ()  # the codes of the checks that were waived

    @property
    def note(self) -> bytes:
        return f"\ndkiscale_accept: {','.join(self.accepted)}".encode() * bool(self.accepted)

    @property
    def signature(self) -> bytes:
        return _SIGNATURE + VERSION.encode() + self.note

    @property
    def mrtrix_bytes(self) -> int:
        return _MRTRIX_HEADER_BYTES + 4 * len(self.note)


def _mrtrix_header(suffix: str, count: int, about: Header, stamp: int) -> bytes:
    fields = (
        f"\ndatatype: Float32LE\ncount: {count}\nstep_size: {about.step:.9g}\ntimestamp: {stamp}\n"
        f"file: . {about.mrtrix_bytes}\nEND\n"
    )
    text = _MRTRIX_KINDS[suffix] + about.signature + fields.encode()
    return text.ljust(about.mrtrix_bytes, b"\0")


def _delimited(rows: Array, lengths: Array) -> Array:
    """(point, ...) float32 values, with a row of NaN after each streamline."""
    rows = np.ascontiguousarray(rows, "<f4")
    whole_row = f"V{rows.itemsize * rows.shape[1]}"
    gap = np.full(rows.shape[1], np.nan, "<f4").view(whole_row)
    return np.insert(rows.view(whole_row).ravel(), np.cumsum(lengths), gap)


def _write_tck(path: Path, batches: Iterable["Batch"], about: Header) -> None:
    with ExitStack() as stack:
        paths = [path, *(scalar_file(path, name) for name in about.names)]
        tracks, *scalars = (stack.enter_context(each.open("wb")) for each in paths)
        for file in (tracks, *scalars):
            file.seek(about.mrtrix_bytes)
        count = stamp = 0
        for batch in batches:
            count += len(batch.lengths)
            # MRtrix3 pairs files by their timestamps. A checksum does so too, and is repeatable.
            stamp = zlib.crc32(batch.points[np.cumsum(batch.lengths) - 1].tobytes(), stamp)
            tracks.write(_delimited(batch.points, batch.lengths).data)
            for file, values in zip(scalars, batch.samples.T, strict=True):
                finite = np.where(np.isfinite(values), values, 0)  # NaN would end the streamline.
                file.write(_delimited(finite[:, None], batch.lengths).data)
        tracks.write(np.full(3, np.inf, "<f4").data)
        for file in (tracks, *scalars):
            file.seek(0)
            file.write(_mrtrix_header(".tck" if file is tracks else ".tsf", count, about, stamp))


def _trk_header(grid: Grid, names: Sequence[str], signature: bytes) -> Array:
    from nibabel.orientations import aff2axcodes
    from nibabel.streamlines.trk import header_2_dtype

    header = np.zeros((), header_2_dtype.newbyteorder("<"))
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, header.itemsize
    header["dimensions"], header["voxel_sizes"] = grid.shape, grid.voxel_size
    header["voxel_to_rasmm"] = grid.affine
    header["voxel_order"] = "".join(aff2axcodes(header["voxel_to_rasmm"]))
    header["nb_scalars_per_point"] = len(names)
    header["scalar_name"][: len(names)] = names
    header["reserved"] = signature
    return header


def _write_trk(path: Path, batches: Iterable["Batch"], about: Header) -> None:
    grid, names = about.grid, about.names
    header = _trk_header(grid, names, about.signature)
    # TrackVis counts millimetres along the image's axes, from the first voxel's corner.
    to_image = np.linalg.inv(grid.affine)[:3] + np.array([0, 0, 0, 0.5])
    to_image *= grid.voxel_size[:, None]
    with path.open("wb") as file:
        file.seek(header.itemsize)
        for points, lengths, _, samples in batches:
            rows = np.empty((len(points), 3 + len(names)), "<f4")
            x, y, z = points.T.astype(np.float64, order="C")
            for axis, (a, b, c, shift) in enumerate(to_image):
                rows[:, axis] = a * x + b * y + c * z + shift
            rows[:, 3:] = samples
            starts = (np.cumsum(lengths) - lengths) * rows.shape[1]
            file.write(np.insert(rows.view("<i4").ravel(), starts, lengths).data)
            header["nb_streamlines"] += len(lengths)
        file.seek(0)
        file.write(header.tobytes())


def _member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Uncompressed, so that readers can map it, and undated, so that runs repeat exactly."""
    return archive.open(zipfile.ZipInfo(name), "w", force_zip64=True)


def _write_trx(path: Path, batches: Iterable["Batch"], about: Header) -> None:
    grid, names = about.grid, about.names
    with ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        archive.comment = about.signature
        # A zip file is written one member at a time, so all but the points wait on disk.
        members = ["offsets.uint64", *(f"dpv/{name}.float32" for name in names)]
        waiting = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in members]
        offsets, *scalars = waiting
        offsets.write(bytes(8))
        count = size = 0
        with _member(archive, "positions.3.float32") as positions:
            for points, lengths, _, samples in batches:
                positions.write(points.astype("<f4", copy=False).tobytes())
                offsets.write((size + np.cumsum(lengths)).astype("<u8").tobytes())
                for file, values in zip(scalars, samples.T, strict=True):
                    file.write(values.astype("<f4").tobytes())
                count, size = count + len(lengths), size + len(points)
        for name, file in zip(members, waiting, strict=True):
            file.seek(0)
            with _member(archive, name) as member:
                shutil.copyfileobj(file, member)
        header = {"DIMENSIONS": grid.shape, "VOXEL_TO_RASMM": grid.affine.tolist()}
        with _member(archive, "header.json") as member:
            member.write(
                json.dumps({**header, "NB_VERTICES": size, "NB_STREAMLINES": count}).encode()
            )


Writer = Callable[[Path, Iterable["Batch"], Header], None]
_WRITERS: dict[str, Writer] = {".tck": _write_tck, ".trk": _write_trk, ".trx": _write_trx}


def choose_writer(path: Location, names: Sequence[str]) -> Writer:
    """The writer for this file's format, if that can hold these maps."""
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            "unknown-format",
            path,
            "not a format for streamlines.",
            f"End it in {', '.join(_WRITERS)}.",
        )
    for name in names:
        if not (name.isascii() and name.replace("-", "_").isidentifier()):
            raise InputError(
                "bad-option",
                path,
                f"cannot hold a map named {name!r}.",
                "--sample takes the plain name of a map, such as fa, not a file.",
            )
    if suffix == ".trk" and (
        len(names) > _TRK_MAPS or any(len(n) > _TRK_NAME_BYTES for n in names)
    ):
        raise InputError(
            "too-many-maps",
            path,
            f"a .trk file holds at most {_TRK_MAPS} maps, with names of at most {_TRK_NAME_BYTES} "
            "letters.",
            "Sample fewer, or write .trx or .tck.",
        )
    return _WRITERS[suffix]
