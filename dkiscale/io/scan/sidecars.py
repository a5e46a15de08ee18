"""An image's JSON sidecars, merged by BIDS inheritance."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location
from dkiscale.io.scan.inheritance import inherited
from dkiscale.io.text import read_text

SLICE_KEY = "SliceEncodingDirection"
# What a Dataset keeps. The other fields may identify the patient, and a store gets shared.
_KEPT = (
    *("EchoTime", "RepetitionTime", "TotalReadoutTime", "PhaseEncodingDirection", SLICE_KEY),
    *("PartialFourier", "ReconMatrixPE", "AcquisitionMatrixPE", "Interpolation2D"),
)
# MRtrix3's copies of its tables, which no longer hold once volumes are joined or left out.
_PER_VOLUME = ("dw_scheme", "pe_scheme")
_REMEDY = "Correct it, or move it away to join the series without comparing echo times."


@dataclass
class Sidecar:
    """A file that cannot be read matters only to what needs one of its fields."""

    fields: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Any] = field(default_factory=dict)  # the file that gave each field
    paths: list[Any] = field(default_factory=list)  # the files read, the nearest first
    faults: list[tuple[Any, str]] = field(default_factory=list)  # the others, and why

    def echo_time(self) -> float | None:
        """In seconds."""
        for path, why in self.faults:
            cause = f"cannot read EchoTime from it ({why})."
            raise InputError("damaged-sidecar", path, cause, _REMEDY)
        if (given := self.fields.get("EchoTime")) is None:
            return None
        with suppress(ValueError, TypeError, OverflowError):
            if 0 < (time := float(given)) < math.inf:
                # BIDS asks for seconds, but no echo takes one: that converter wrote milliseconds.
                return time / 1000 if time > 1 else time
        cause = f"EchoTime is {str(given)[:80]}."
        raise InputError("damaged-sidecar", self.origins["EchoTime"], cause, _REMEDY)


def merge_sidecars(paths: Iterable[Location]) -> Sidecar:
    """`paths` go from the most general to the image's own, whose fields win."""
    merged = Sidecar()
    for path in paths:
        try:
            fields = {**json.loads(read_text(path, ""))}
        except InputError as error:
            merged.faults.append((path, error.findings[0].cause.rstrip(".")))
        except (OSError, ValueError, TypeError, RecursionError) as error:
            merged.faults.append((path, str(error)[:80]))
        else:
            merged.fields |= fields
            merged.origins |= dict.fromkeys(fields, path)
            merged.paths.insert(0, path)
    return merged


def read_sidecar(image: Location) -> Sidecar:
    return merge_sidecars(inherited(image, "json"))


def turned(fields: dict[str, Any], axes: Sequence[int]) -> dict[str, Any]:
    """The fields of an image that is read with its axes as `axes` of another grid."""
    kept = {k: v for k, v in fields.items() if k not in ("PhaseEncodingDirection", "SliceTiming")}
    if (axis := str(fields.get(SLICE_KEY)).strip("+-")) in ("i", "j", "k"):
        kept[SLICE_KEY] = "ijk"[axes["ijk".index(axis)]]
    return kept


def shared_fields(series: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What holds for the series once joined. Slice axes that differ are all listed."""
    shared = {
        key: value
        for key, value in series[0].items()
        if key not in _PER_VOLUME and all(other.get(key) == value for other in series[1:])
    }
    axes = {str(fields[SLICE_KEY]).strip("+-") for fields in series if fields.get(SLICE_KEY)}
    return {SLICE_KEY: " and ".join(sorted(axes)), **shared} if axes else shared


def kept_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """A Dataset's `acquisition` attribute."""
    return {key: fields[key] for key in _KEPT if isinstance(fields.get(key), str | int | float)}


def write_sidecar(fields: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n")
