"""What the user named: a scan's files, and how to read them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.base.types import PathLike
from dkiscale.io.files.ahead import InflatedAhead
from dkiscale.io.files.location import Location, Memo
from dkiscale.io.files.paths import as_given
from dkiscale.options.option import Options
from dkiscale.options.reading import AUTO_MASK, READING

# One file, or one for each series.
Paths = PathLike | Location | Sequence[PathLike | Location | None] | None


class SeriesFiles(NamedTuple):
    """One image and its text files. Those that are None are looked for beside the image."""

    dwi: Location
    bval: Location | None
    bvec: Location | None
    grad: Location | None


def _file(name: str, given: Any, memo: Memo) -> Location | None:
    if given is None or (isinstance(given, str) and given == "-"):
        return None
    if not isinstance(given, str | os.PathLike | Location):
        raise InputError(
            "bad-option",
            "",
            f"`{name}` takes a file's path, not {type(given).__name__}.",
            "Give the path or, for what is already in memory, use create_dataset.",
        )
    return as_given(given).remembering(memo)


class ScanFiles:
    """The files of one scan. Several series are joined in the order given.

    `bval`, `bvec` and `grad` are each absent, or have an entry, which may be None, for each
    series. They are `inherited` if a cohort found them, and the user did not choose them. `mask`
    is a file, or the text "auto".
    """

    def __init__(
        self,
        dwi: Paths,
        bval: Paths = None,
        bvec: Paths = None,
        mask: PathLike | None = None,
        reading: Options | None = None,
        grad: Paths = None,
        inherited: bool = False,
        memo: Memo | None = None,
    ) -> None:
        self.reading, self.inherited = reading or Options(READING), inherited
        self.memo = memo or Memo()
        self.named: dict[str, list[Location | None]] = {}
        for name, given in zip(SeriesFiles._fields, (dwi, bval, bvec, grad), strict=True):
            several = isinstance(given, Sequence | Iterator) and not isinstance(given, str)
            listed: Any = given if several else [] if given is None else [given]
            self.named[name] = [_file(name, one, self.memo) for one in listed]
        self.images = [image for image in self.named["dwi"] if image]
        self.ahead: dict[Location, InflatedAhead] = {}  # for the first reader of each to take
        self.auto_mask = isinstance(mask, str) and mask == AUTO_MASK
        self.mask = None if self.auto_mask else _file("mask", mask, self.memo)

    def places(self) -> list[Location]:
        return [place for files in (*self.named.values(), [self.mask]) for place in files if place]

    @contextmanager
    def inflating_ahead(self, most: int) -> Iterator[None]:
        """Start on the first image now, if it is a gzipped file here, holding at most so much."""
        image = self.images[0] if self.images else None
        if most and image and image.local and image.suffix == ".gz" and os.path.isfile(image.local):
            with InflatedAhead(image.local, most) as self.ahead[image]:
                yield
        else:
            yield

    def series(self) -> list[SeriesFiles]:
        count = len(self.images)
        if not count:
            raise InputError("bad-option", "", "No image was given.", "Name the diffusion series.")
        columns = [self.named[name] or [None] * count for name in SeriesFiles._fields[1:]]
        for name, given in zip(SeriesFiles._fields[1:], columns, strict=True):
            if len(given) != count:
                raise InputError(
                    "count-mismatch",
                    ", ".join(map(str, self.images)),
                    f"{count} series, but {len(given)} given with --{name}.",
                    f"Repeat --{name} for each series, in the same order, with - for any that "
                    "needs none.",
                )
        return [SeriesFiles(*files) for files in zip(self.images, *columns, strict=True)]
