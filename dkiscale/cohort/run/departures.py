"""What became of finished scans that a run no longer finds in its source."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

from dkiscale.base.errors import InputError
from dkiscale.cohort.discover.selection import Selection
from dkiscale.cohort.ledger import records
from dkiscale.cohort.ledger.documents import encode
from dkiscale.cohort.ledger.plans import Entry, read_plans
from dkiscale.cohort.ledger.records import Departure, Input, Record, Recorded, images_among
from dkiscale.cohort.ledger.remembered import every_record, origins_of
from dkiscale.io.files.access import allowed_mode
from dkiscale.io.files.location import Location
from dkiscale.io.files.paths import locate
from dkiscale.io.nifti.checksum import file_checksum

# A job with a small part of a cohort larger than this looks only at its own part.
FEW_SCANS = 2000


class Planned(NamedTuple):
    """`scan` is None if there is nothing to do for it."""

    entry: Entry
    scan: Any = None
    inputs: Mapping[str, Input] = {}


def _checksum(path: str) -> str:
    with contextlib.suppress(OSError, InputError):
        return file_checksum(locate(path))
    return ""


def _is_gone(record: Record) -> bool:
    with contextlib.suppress(OSError):
        return not any(locate(path).exists() for path, _ in images_among(record.inputs))
    return False


class Comparison:
    """A plan, set against what an output folder holds."""

    def __init__(
        self,
        out: Location,
        source: str,
        planned: Sequence[Planned],
        sources: Sequence[str],
        recorded: Recorded,
    ) -> None:
        """`sources` are those that the folder's scans came from."""
        self.out, self.source, self.recorded = out, source, recorded
        self.place = locate(source)
        self.planned = {item.entry.stem: item for item in planned}
        self.others = set(sources) - {source}
        self._checksum = cache(_checksum)
        self._by_size, self._named = cache(self._candidates), cache(self._holders)

    @cached_property
    def _earlier(self) -> dict[str, Entry]:
        return read_plans(self.out)

    def _origin(self, stem: str) -> str:
        return self._earlier[stem].source if self.others and stem in self._earlier else self.source

    @cached_property
    def superseded_sources(self) -> set[str]:
        """Those that name the same scans: the study has been moved, or is being replaced."""
        return {self._origin(stem) for stem in self.planned if self.others} - {self.source}

    def refuse_another_study(self) -> None:
        # A cohort that has moved along with this one may have had scans fitted again since.
        origins = origins_of(self.out, self.others)
        same = {self.source, *(o.source for o in origins if o.is_cohort and o.place == self.place)}
        shared = {stem for stem in self.planned if self._origin(stem) not in same}
        for record in every_record(self.out, shared & self.recorded.done):
            now = images_among(self.planned[record.stem].inputs)
            before = {found.seen.checksum for found in images_among(record.inputs)} - {""}
            if now and before and not before & {self._checksum(path) for path, _ in now}:
                raise InputError(
                    "another-study",
                    self.out,
                    f"holds a {record.scan} from {self._origin(record.stem)}, and that of "
                    f"{self.source} is another scan.",
                    "Give each study an output of its own, or replace these results with "
                    "--overwrite.",
                )

    def _is_new(self, stem: str) -> bool:
        return stem not in self.recorded.done or stem in self.recorded.left

    def _candidates(self, count: int, any_scan: bool) -> dict[int, list[tuple[str, str]]]:
        """By size, the images that may succeed a scan of `count` series, and their scans."""
        found = defaultdict(list)
        for item in self.planned.values():
            images = images_among(item.inputs)
            # Identical scans that were in the source together are two scans.
            if any_scan or len(images) != count or self._is_new(item.entry.stem):
                for path, seen in images:
                    found[seen.size].append((path, item.entry.name))
        return found

    def _holders(self, count: int, any_scan: bool, size: int, by_content: bool) -> dict[str, str]:
        """The names of those scans, by an image's path or by its checksum."""
        found = reversed(self._by_size(count, any_scan).get(size, []))
        return {self._checksum(path) if by_content else path: name for path, name in found}

    def _successor(self, record: Record, left: bool) -> str:
        """The planned scan that holds this one's images now, if each of them has one."""
        images, found = images_among(record.inputs), []
        kind = len(images), record.result_version == 1 and record.stem not in self._earlier
        for path, seen in images:
            name = self._named(*kind, seen.size, False).get(path)
            if not name and left and seen.checksum:
                name = self._named(*kind, seen.size, True).get(seen.checksum)
            found.append(name or "")
        return found[0] if found and all(found) else ""

    def departures(self, selection: Selection, missing: str | None) -> dict[str, Departure]:
        """By stem, those whose departure is to be written or changed.

        `missing` is the user's word for the scans that have left.
        """
        stems = self.recorded.done - self.planned.keys()
        labels = selection.labels_alone()
        if labels.limits and len(self.recorded.done) > FEW_SCANS:
            stems = set(filter(labels.selects, stems))
        changes = {}
        for record in every_record(self.out, stems):
            stem, was = record.stem, None
            if stem in self.recorded.left:
                was = records.read_departure(self.out, stem)
            ours = self._origin(stem) in (self.source, *self.superseded_sources)
            # What a filter has left out is not missing, so then the scan's files must tell.
            left = ours and labels.selects(stem) and (not selection.query or _is_gone(record))
            if was and was.fate == records.REPLACED:
                continue
            now = was or Departure(records.UNDECIDED)
            if successor := self._successor(record, left or bool(was) or _is_gone(record)):
                now = Departure(records.REPLACED, successor)
            elif not (left or was):
                continue
            elif missing and (now.fate == records.UNDECIDED or (labels.limits and left)):
                now = now._replace(fate=missing)
            if not was and stem in self._earlier:
                now = now._replace(columns=self._earlier[stem].columns)
            if now != was:
                changes[stem] = now
        return changes

    def write(self, departures: Mapping[str, Departure], mode: int) -> None:
        """Departures first: a scan and its successor must never count together."""
        for stem, departure in departures.items():
            file = records.record_file(self.out, stem, records.LEFT)
            file.write_bytes(encode(departure._asdict()), mode=mode)
        for stem in self.recorded.left & self.planned.keys():
            records.record_file(self.out, stem, records.LEFT).unlink()


def decide_departures(out: Location, fate: str) -> None:
    """Settle those that a run has found, and that are still undecided."""
    for stem in Recorded(out).left:
        if (departure := records.read_departure(out, stem)).fate == records.UNDECIDED:
            file = records.record_file(out, stem, records.LEFT)
            mode = allowed_mode([file], out)
            file.write_bytes(encode(departure._replace(fate=fate)._asdict()), mode=mode)
