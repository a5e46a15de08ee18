"""Whether a scan is sound, why not, and what to leave out. Every fit ends here, so it is light."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dkiscale.base.errors import Finding
from dkiscale.dataset.provenance import findings_of, shareable
from dkiscale.io.store.stored import StoredScan
from dkiscale.report.quality import MEASURES, quality_measures
from dkiscale.report.slices import SliceSummary
from dkiscale.report.spoilt import (
    Spoilt,
    describe_spoilt,
    dispensable,
    most_left_out,
    spoilt_volumes,
)
from dkiscale.report.wording import capitalised, figure, gist, listed, volume_list

SOUND, LOOK, UNUSABLE = LEVELS = "sound", "look", "do not use"
SPOILT = "spoilt-volumes"

# Warnings of what was mended or only assumed, or of options, which cast no doubt on the scan.
_HARMLESS = {
    *("assumed-axes", "assumed-baseline", "voxel-axes", "zero-vector-baseline", "excess-data"),
    *("length-unit", "false-length-unit", "tensor-units", "fractional-mask", "out-of-view"),
    *("blank-volume", "noise-volume", "trace-volume", "baseline-without-direction"),
    *("maps-left-out", "unused-volumes", "tensor-of-high-shells", "partial-fourier"),
    *("interpolated", "unsound-order", "denoised-already", "correlated-noise", "odd-baseline"),
}
_MOST_SPOILT = 0.2  # of all the slices of all volumes
_DROPOUT_PERCENT = 25


class Reason(NamedTuple):
    """`code` is that of a finding, the name of a measure, or SPOILT. `text` is a clause."""

    code: str
    level: str
    text: str


class Verdict(NamedTuple):
    """`exclude` is empty, or else also has the volumes that were left out before."""

    level: str
    reasons: tuple[Reason, ...] = ()
    exclude: tuple[int, ...] = ()

    @property
    def words(self) -> str:
        return "; ".join(reason.text for reason in self.reasons)

    @property
    def volumes(self) -> str:
        """What to suggest for exclusions.tsv, if anything."""
        return "all" if self.level == UNUSABLE else volume_list(self.exclude)

    @property
    def grounds(self) -> str:
        """For leaving out `volumes`. A methods paragraph repeats them."""
        partly = self.exclude and self.level != UNUSABLE
        return "; ".join(r.text for r in self.reasons if r.code == SPOILT or not partly)

    @property
    def option(self) -> str:
        return f"--exclude {volume_list(self.exclude)}"

    def columns(self) -> dict[str, str]:
        return {
            "verdict": self.level,
            "verdict_reasons": self.words,
            "suggested_volumes": self.volumes,
        }

    def encoded(self) -> dict[str, Any]:
        """As JSON gives it back."""
        reasons = [list(reason) for reason in self.reasons]
        return {"level": self.level, "reasons": reasons, "exclude": list(self.exclude)}

    @classmethod
    def decoded(cls, fields: Mapping[str, Any]) -> "Verdict":
        reasons = tuple(Reason(*reason) for reason in fields["reasons"])
        return cls(fields["level"], reasons, tuple(fields["exclude"]))

    def __str__(self) -> str:
        text = f"Verdict: {self.level}." + f" {capitalised(self.words)}." * bool(self.reasons)
        if self.exclude:
            # Given a store, --exclude counts only the volumes that the store has kept.
            again = "fit the scan's original files again"
            text += f"\nTo leave those volumes out, {again} with {self.option}"
        return text


def _of_measures(measures: Mapping[str, float]) -> Iterator[Reason]:
    for measure in MEASURES.values():
        if measure.limits and (value := measures.get(measure.name)) is not None:
            look, unusable, words, _ = measure.limits
            passed = sum(measure.bad_side * (value - limit) > 0 for limit in (look, unusable))
            if passed:
                yield Reason(measure.name, LEVELS[passed], words.format(figure(value)))


def _of_findings(findings: Iterable[Finding]) -> Iterator[Reason]:
    doubts = {found.code: found for found in findings if found.code not in _HARMLESS}
    for code, found in doubts.items():
        # The first release kept only a warning's text, which starts with its file.
        text = "the run gave warnings" if code == "earlier-warning" else gist(found.cause)
        yield Reason(code, LOOK, text)


def _of_volumes(spoilt: Sequence[Spoilt], leaving: Sequence[int], count: int) -> Reason:
    text, share = describe_spoilt(spoilt), sum(entry.share for entry in spoilt) / count
    staying = [entry for entry in spoilt if entry.volume not in leaving]
    numbers = listed([str(entry.volume) for entry in staying])
    if staying and len(leaving) == most_left_out(count):
        text += f"; too few volumes would remain without {numbers} as well"
    elif staying:
        text += f"; the fit cannot do without {numbers}"
    lost = share > _MOST_SPOILT or any(entry.throughout for entry in staying)
    return Reason(SPOILT, UNUSABLE if lost else LOOK, text)


def _verdict(reasons: Iterable[Reason], exclude: Iterable[int] = ()) -> Verdict:
    ordered = tuple(sorted(reasons, key=lambda reason: reason.level != UNUSABLE))
    return Verdict(ordered[0].level if ordered else SOUND, ordered, tuple(sorted(exclude)))


def _excluded_before(scan: StoredScan) -> list[int]:
    """--max-b leaves out its own volumes again, so they need not be listed."""
    options = scan.attrs.get("options", {})
    # Those that a later fit left out of a store are in no option that counts as the input does.
    limited = options.get("max_b") and "store_volumes" not in options
    return list(options.get("exclude") or ()) if limited else scan.left_out


def judge_store(scan: StoredScan, measures: Mapping[str, float] | None = None) -> Verdict:
    """A store that was made from another, as by resampling, carries that one's verdict, but has
    no volumes to leave out.
    """
    if "verdict" in scan.attrs:
        return Verdict.decoded(scan.attrs["verdict"])._replace(exclude=())
    if measures is None:
        measures = quality_measures(scan, [m for m in MEASURES.values() if m.limits])
    spoilt = spoilt_volumes(scan, SliceSummary(scan)) or []
    leaving = dispensable(scan, spoilt)
    reasons = [_of_volumes(spoilt, leaving, len(scan.volume_numbers))] if spoilt else []
    reasons += [*_of_measures(measures), *_of_findings(findings_of(shareable(scan.attrs)))]
    return _verdict(reasons, [*leaving, *_excluded_before(scan)] if leaving else [])


def judge_summary(measures: Mapping[str, float], findings: Iterable[Finding]) -> Verdict:
    """For a record of the first release, which does not say which volumes are spoilt."""
    reasons = [*_of_measures(measures), *_of_findings(findings)]
    if measures.get("worst_slice_percent", 0) > _DROPOUT_PERCENT:
        reasons.insert(0, Reason(SPOILT, LOOK, "at least one slice is spoilt"))
    return _verdict(reasons)
