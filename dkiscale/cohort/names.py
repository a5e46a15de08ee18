"""BIDS names, and where a scan's outputs go."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from dkiscale.options.tools import TOOLS

STORE = "dwimap.zarr.zip"
REPORT = "report.html"
PEAKS, ODF = FIBRE_IMAGES = ("peaks", "odf")
_ENTITY = re.compile(r"([a-zA-Z0-9]+)-([^_/\\.]+)")
_STEM = re.compile(r"sub-[a-zA-Z0-9+]+(_[a-z]+-[a-zA-Z0-9+]+)*")
_WHOLE_FLOAT = re.compile(r"(?<![^-_])(\d+)[.,]0+(?![^_])")
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?e\+(\d+)", re.IGNORECASE)
_FLOAT_DIGITS = 15

Entities = dict[str, str]


class BidsName(NamedTuple):
    entities: Entities
    suffix: str
    extension: str

    @property
    def is_image(self) -> bool:
        return self.extension in ("nii", "nii.gz")


def parse_name(name: str) -> BidsName | None:
    """None if this is not key-value pairs, a suffix and an extension."""
    stem, _, extension = name.partition(".")
    *pairs, suffix = stem.split("_")
    matches = [_ENTITY.fullmatch(pair) for pair in pairs]
    entities = {match[1]: match[2] for match in matches if match}
    return BidsName(entities, suffix, extension) if len(entities) == len(pairs) else None


def entities_of(stem: str) -> Entities:
    return dict(_ENTITY.findall(stem))


def subject_of(stem: str) -> str:
    return stem.partition("_")[0]


def stem_of(entities: Entities, dropped: tuple[str, ...] = ()) -> str:
    """What the names of a scan's outputs start with."""
    pairs = (f"{key}-{value}" for key, value in entities.items() if key not in dropped)
    return "_".join(pair for pair in pairs if pair != "desc-preproc")


def identifier(text: str) -> str:
    """As it was before some program took it for a float: 100307.0 and 1.00307e+05 are 100307."""
    found = _SCIENTIFIC.fullmatch(text)
    if found and float(found[2]) <= min(len(found[1] or ""), _FLOAT_DIGITS - 1):
        text = format(Decimal(text.replace(",", ".")), "f")
    return _WHOLE_FLOAT.sub(r"\1", text)


def is_rounded(text: str) -> bool:
    """Whether a spreadsheet has cut off a long identifier's last digits, as in 1.23E+11."""
    return bool(_SCIENTIFIC.fullmatch(identifier(text)))


def stem_from_text(text: str) -> str:
    """A table's name for a scan, as a BIDS stem. Empty if it has no letter or digit."""
    text = identifier(text)
    if _STEM.fullmatch(text):
        return text
    if "_ses-" in text and _STEM.fullmatch(f"sub-{text}"):
        return f"sub-{text}"
    # Without its point, 1.5 would be participant 15.
    label = re.sub(r"^(\d+)[.,](\d+)$", r"\1p\2", text.removeprefix("sub-"))
    label = re.sub(r"[^a-zA-Z0-9]", "", label)
    return label and f"sub-{label}"


def folder_of(stem: str) -> str:
    entities = entities_of(stem)
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    return "/".join([*levels, "dwi"])


def output_name(stem: str, model: str, ending: str) -> str:
    return f"{stem}_model-{model}_{ending}"


def output_key(stem: str, ending: str, files: Iterable[str] = ()) -> str:
    """An output's path within the output folder, given the names of the scan's files."""
    models = (entities_of(name).get("model") for name in files)
    model = next(filter(None, models), "dki")
    return f"{folder_of(stem)}/{output_name(stem, model, ending)}"


def map_ending(variable: str, extension: str = "nii.gz") -> str:
    label = "flags" if variable == "fit_flags" else variable.replace("_", "")
    return f"param-{label}_dwimap.{extension}"


def tensor_ending(label: str, tool: str, extension: str = "nii.gz") -> str:
    return f"param-{label}_desc-{tool}_dwimap.{extension}"


def exported_from_a_fit(stem: str, files: Iterable[str]) -> list[str]:
    """The files of `export` and `peaks`, which must not be left beside another fit."""
    prefix, endings = output_key(stem, "", files).rpartition("/")[2], []
    for extension in ("nii.gz", "json"):
        endings += [map_ending(kind, extension) for kind in FIBRE_IMAGES]
        endings += [tensor_ending(n, tool, extension) for n in ("dt", "dkt") for tool in TOOLS]
    return [prefix + ending for ending in endings]


def log_key(stem: str) -> str:
    return f"logs/{stem}.log"
