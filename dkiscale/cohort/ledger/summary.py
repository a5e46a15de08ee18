"""What to tell the user about a cohort."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from dkiscale.base.errors import Finding, warn
from dkiscale.base.words import count_of, some_of
from dkiscale.cohort.ledger.status import DONE, EXCLUDED, FAILED, PENDING, SKIPPED, State
from dkiscale.report.wording import gist

_MOST_CAUSES = 20
_SAME_ANGLE_DEGREES = 2.0


def _groups(title: str, named: Iterable[tuple[str, Finding]], examples: bool = False) -> list[str]:
    """Scans by the code of what was found in them, the commonest first."""
    groups: dict[str, tuple[Finding, dict[str, None]]] = {}
    for name, finding in named:
        groups.setdefault(finding.code, (finding, {}))[1][name] = None
    lines = [title] * bool(groups)
    for first, names in sorted(groups.values(), key=lambda group: -len(group[1]))[:_MOST_CAUSES]:
        lines.append(f"  {len(names):>5}  {gist(first.cause)}: {some_of([*names])}")
        lines += [f"         {' '.join(str(first).split())}"] * examples
    return lines + ["         and other causes"] * (len(groups) > _MOST_CAUSES)


def _exclusions(states: Sequence[State]) -> list[str]:
    """Scans by the user's reason, in full."""
    lines = []
    for status, title in ((EXCLUDED, "Excluded:"), (DONE, "Fitted without some volumes:")):
        names = defaultdict(list)
        for state in states:
            if state.status == status and state.exclusion:
                names[state.reason].append(state.entry.name)
        listed = sorted(names.items(), key=lambda item: -len(item[1]))
        lines += [title] * bool(listed)
        lines += [
            f"  {len(some):>5}  {why}: {some_of(some)}" for why, some in listed[:_MOST_CAUSES]
        ]
        lines += ["         and other reasons: see status.tsv"] * (len(listed) > _MOST_CAUSES)
    return lines


def _verdicts(states: Sequence[State]) -> list[str]:
    from dkiscale.report.verdict import LEVELS, SOUND

    names: dict[str, list[str]] = {level: [] for level in LEVELS}
    for state in states:
        if state.status == DONE and state.record:
            names[state.record.judged.level].append(state.entry.name)
    lines = [
        f"  {len(some):>5}  {level}" + f": {some_of(some)}" * (level != SOUND)
        for level, some in names.items()
        if some
    ]
    return ["Verdicts:", *lines] if lines else []


def describe_states(states: Sequence[State]) -> str:
    """Counts, then failures by cause with an example of each, then what else is not done."""
    counts = Counter(state.status for state in states)
    shown = [DONE, FAILED, SKIPPED, PENDING, *[EXCLUDED] * (EXCLUDED in counts)]

    def reasons(status: str) -> Iterator[tuple[str, Finding]]:
        found = (s for s in states if s.status == status and s.reason)
        return ((s.entry.name, Finding(gist(s.reason), "", s.reason)) for s in found)

    warned = ((s.entry.name, f) for s in states if s.record for f in s.record.findings)
    return "\n".join(
        [
            ", ".join(f"{counts[name]:,} {name}" for name in shown),
            *_groups(
                "Failures by cause:", ((s.entry.name, s.failure) for s in states if s.failure), True
            ),
            *_verdicts(states),
            *_exclusions(states),
            *_groups("Skipped:", reasons(SKIPPED)),
            *_groups("Out of date:", reasons(PENDING)),
            *_groups("Warnings:", warned),
        ]
    )


def protocol_warning(protocols: Mapping[str, str]) -> list[Finding]:
    """`protocols` gives each scan's."""
    names = defaultdict(list)
    for name, protocol in protocols.items():
        names[protocol].append(name)
    if len(names) < 2:
        return []
    usual, *others = sorted(names, key=lambda protocol: -len(names[protocol]))
    odd = "; ".join(f"{some_of(names[protocol])} ({protocol})" for protocol in others[:5])
    cause = (
        f"The scans have {len(names)} protocols, and kurtosis depends on the b-values. The "
        f"commonest (b:volumes) is {usual}, in {count_of(len(names[usual]))}. Others: {odd}."
    )
    return [Finding("protocols-differ", "", cause, "", "warning")]


def _angle_warnings(states: Sequence[State]) -> list[Finding]:
    sharing = defaultdict(list)
    for state in states:
        if state.record and "bvec" in state.record.inputs:
            sharing[state.record.inputs["bvec"].path].append(state.record)
    messages = []
    for bvec, group in sharing.items():
        if len(group) > 1:
            axes = np.array([record.affine for record in group])[:, :3, :3]
            axes /= np.linalg.norm(axes, axis=1, keepdims=True)
            cosines = abs((axes * axes[0]).sum(axis=1)).min(axis=1)
            angled = np.flatnonzero(cosines < np.cos(np.radians(_SAME_ANGLE_DEGREES)))
            if len(angled):
                cause = (
                    f"{bvec} is shared by scans that are angled differently: "
                    f"{some_of([group[n].scan for n in angled])} against {group[0].scan}. Unless "
                    "the scanner turned the gradients with the slices, their orientations are "
                    "wrong; scalar maps are not affected."
                )
                messages.append(Finding("shared-vectors", "", cause, "", "warning"))
    return messages


def warn_of_differences(states: Sequence[State]) -> None:
    """What only comparing the scans reveals."""
    protocols = {s.entry.name: s.record.protocol for s in states if s.record and s.record.protocol}
    for finding in [*protocol_warning(protocols), *_angle_warnings(states)[:5]]:
        warn(*finding[:4])


def all_done(states: Sequence[State]) -> bool:
    return all(state.status in (DONE, SKIPPED, EXCLUDED) for state in states)
