"""The names of labels, from the look-up tables that atlases come with."""

import re
from collections import defaultdict
from typing import NamedTuple
from xml.etree import ElementTree

from dkiscale.base.errors import InputError
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import readable_file
from dkiscale.io.tables import read_table, table_text

_REMEDY = "Give a table with the columns index and name."
# The headings of the numbers and the names, BIDS's first.
_HEADINGS = [
    (index, name)
    for index in ("index", "id", "value", "label")
    for name in ("name", "label", "region")
    if index != name
]
_COMMENT = re.compile(r'("[^"]*")|(?:^|\s)#.*')
_INDEX = r"(?P<index>-?\d+)\s+"
_WORD = r"[^\s\d]\S*|\d+[^\s\d.]\S*"  # not a number
_ITK_SNAP = re.compile(_INDEX + r'(\d+\s+){3}[\d.]+\s+(\d+\s+){2}(?P<name>".*"|\S+)')
_FSLEYES = re.compile(_INDEX + rf"([01](\.\d*)?\s+){{3}}(?P<name>({_WORD}).*)")
_AAL_FOR_SPM = re.compile(rf"({_WORD})\s+(?P<name>{_WORD})\s+(?P<index>\d+)")
_AAL_FOR_MRICRON = re.compile(_INDEX + rf"(?P<name>{_WORD})(\s+(?P<code>\d+))?")
_MRTRIX = re.compile(_INDEX + rf"(?P<short>{_WORD})\s+(?P<name>{_WORD})(\s+\d+){{4}}")
# An index, a name, then perhaps a colour and a tissue type.
_FREESURFER = re.compile(_INDEX + r"(.+?)((\s+-?\d+){3,})?")
_TISSUE_TYPES = re.compile(r"^#\s*(ctTType|TissueTypeSchema)", re.MULTILINE)

Lines = dict[int, str]
Matches = dict[int, re.Match[str]]


class _Entry(NamedTuple):
    place: str
    label: str
    name: str


def _xml(text: str, path: Location) -> list[_Entry]:
    """FSL's atlas description, or AAL's, which has elements in place of attributes."""
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError("damaged-file", path, f"not valid XML ({error}).", _REMEDY) from error
    kind = root.findtext("header/type", "").strip().lower()
    # These count the volumes of a 4-D image from 0, and their label image holds that plus 1.
    counts_volumes = kind in ("probabilistic", "probabalistic", "statistic")
    if not counts_volumes and kind != "label" and root.find(".//label[@index]") is not None:
        raise InputError(
            "unclear-label-names",
            path,
            "does not say whether an index is the label, or one less.",
            "Give its header the <type> Label or Probabilistic.",
        )
    entries = []
    for label in root.iter("label"):
        index = label.get("index", label.findtext("index", "")).strip()
        index = str(int(index) + 1) if counts_volumes and index.isdecimal() else index
        entries.append(_Entry(str(path), index, label.findtext("name", label.text or "").strip()))
    return entries


def _all(pattern: re.Pattern[str], lines: Lines) -> Matches:
    """Each line's match, or nothing unless every line has one."""
    found = {n: match for n, line in lines.items() if (match := pattern.fullmatch(line))}
    return found if len(found) == len(lines) else {}


def _entries_of(found: Matches, path: Location, index: str = "index") -> list[_Entry]:
    return [
        _Entry(f"{path}, line {n}", match[index], match["name"].strip('"'))
        for n, match in found.items()
        if match[index]
    ]


def _names_suffice(found: Matches) -> bool:
    """If not, what was taken for another column is part of the name: Area 4, or Left Thalamus."""
    pairs = {(match["index"], match["name"]) for match in found.values()}
    return len(pairs) == len({name for _, name in pairs})


def _mrtrix(lines: Lines, path: Location) -> list[_Entry]:
    """An index, a short name, a name and a colour. Structures may share an index."""
    found = _all(_MRTRIX, lines)
    longer = sum(len(match["name"]) - len(match["short"]) for match in found.values())
    if longer <= 0 or not _names_suffice(found):
        return []
    merged: dict[str, list[str]] = defaultdict(list)
    for _, label, name in _entries_of(found, path):
        if not any(_is_alias(name, other) for other in merged[label]):
            merged[label].append(name)
    return [_Entry(str(path), label, " + ".join(names)) for label, names in merged.items()]


def _aal_for_mricron(lines: Lines, path: Location) -> list[_Entry]:
    """An index, a name, and the code that the same region has in SPM's image of the atlas."""
    found = _all(_AAL_FOR_MRICRON, lines)
    coded = _entries_of(found, path, "code")
    if len(coded) <= max(len(lines) / 2, 1) or not _names_suffice(found):
        return []
    entries, codes = _entries_of(found, path), {entry.label for entry in coded}
    distinct = len(codes - {entry.label for entry in entries}) == len(coded)
    return entries + coded * distinct


def _freesurfer(lines: Lines, path: Location, tissue_types: bool) -> list[_Entry]:
    found = {number: _FREESURFER.fullmatch(line) for number, line in lines.items()}
    # A name may end in a number, as Area 4 does, so the whole table says how many are not its own.
    counts = [len(match[3].split()) for match in found.values() if match and match[3]]
    after_name = 5 if tissue_types else 3 if 3 in counts else 4
    entries = []
    for number, match in found.items():
        place = f"{path}, line {number}"
        # Other tools put the colour before the name, which must not be taken for part of it.
        if not match or re.match(r"[\d.]+\s+[\d.]+\s", match[2]):
            cause = f"{lines[number][:60]!r} is not a label's number and then its name."
            raise InputError("unclear-label-names", place, cause, _REMEDY)
        name = " ".join([match[2].strip('"'), *(match[3] or "").split()[:-after_name]])
        entries.append(_Entry(place, match[1], name))
    return entries


def _headings(lines: Lines) -> tuple[str, str] | None:
    above = [line for line in list(lines.values())[:30] if not line[0].isdigit()]
    words = [set(re.split(r"\W+", line.lower())) for line in above]
    return next((pair for pair in _HEADINGS if any(set(pair) <= line for line in words)), None)


def _entries(path: Location) -> list[_Entry]:
    content = readable_file(path).read_bytes()
    text = table_text(content, str(path))
    if text.lstrip().startswith("<"):
        return _xml(text, path)
    bare = (_COMMENT.sub(r"\1", line).strip() for line in text.splitlines())
    lines = {number: line for number, line in enumerate(bare, 1) if line}
    if headings := _headings(lines):
        rows, (index, name) = read_table(content, str(path), headings), headings
        return [_Entry(f"{path}, line {line}", cells[index], cells[name]) for line, cells in rows]
    plain = _all(_ITK_SNAP, lines) or _all(_FSLEYES, lines) or _all(_AAL_FOR_SPM, lines)
    return (
        _entries_of(plain, path)
        or _mrtrix(lines, path)
        or _aal_for_mricron(lines, path)
        or _freesurfer(lines, path, bool(_TISSUE_TYPES.search(text)))
    )


def _is_alias(name: str, other: str) -> bool:
    """FreeSurfer 7 renamed Thalamus-Proper, so tables list the thalamus under both names."""
    return name.rstrip("*").removesuffix("-Proper") == other.rstrip("*").removesuffix("-Proper")


def read_names(path: Location) -> dict[int, str]:
    names: dict[int, str] = {}
    for place, index, name in _entries(path):
        whole = re.fullmatch(r"([+-]?\d+)([.,]0{1,2})?", index)
        if not whole:
            cause = f"the index {index!r} is not a whole number."
            raise InputError("unclear-label-names", place, cause, "Fix it.")
        if not _is_alias(name, names.setdefault(label := int(whole[1]), name)):
            cause = f"label {label} is named both {names[label]!r} and {name!r}."
            raise InputError("listed-twice", place, cause, "Remove one.")
    if not names:
        raise InputError("unclear-label-names", path, "names no label.", _REMEDY)
    return names
