"""What to tell the user about a cohort."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dkiscale.cohort.ledger.status import DONE, FAILED, PENDING, SKIPPED, State

_NAMED = 3
_SAME_ANGLE_DEGREES = 2.0
_PATH = re.compile(
    r"(^[^\s/:]+|\w+:/|(?<!\w))/[^:,;]*?(?=[:,;]|\.?$|\. | and | could | is | has | holds )"
)
_NUMBER = re.compile(r"\b\d[\d.\-]*")


def some_of(names: Sequence[str], most: int = _NAMED) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def count_of(count: int, noun: str = "scan") -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def cause_of(message: str, paths: Sequence[str] = ()) -> str:
    """The gist of a message, without what differs from one scan to the next."""
    text = message.strip().partition("\n")[0]
    for path in sorted(paths, key=len, reverse=True):
        text = text.replace(path, "FILE")
    text = re.sub(r"^FILE(, line \d+)?: ", "", _PATH.sub("FILE", text))
    return _NUMBER.sub("N", re.split(r"\. |: | \(", text)[0].rstrip("."))[:100]


def _groups(title: str, groups: Mapping[str, list[str]]) -> list[str]:
    ordered = sorted(groups.items(), key=lambda group: -len(group[1]))
    lines = [f"  {len(names):>5}  {key}: {some_of(names)}" for key, names in ordered[:20]]
    return [title, *lines, *["         and other causes"] * (len(ordered) > 20)] if lines else []


def describe_states(states: Sequence[State]) -> str:
    """Counts, then failures by cause with an example of each, then what was skipped and why."""
    counts = Counter(state.status for state in states)
    lines = [", ".join(f"{counts[name]:,} {name}" for name in (DONE, FAILED, SKIPPED, PENDING))]
    failed: dict[str, list[State]] = defaultdict(list)
    skipped, warned = defaultdict(list), defaultdict(list)
    for state in states:
        if state.status == FAILED:
            failed[state.cause].append(state)
        elif state.status == SKIPPED:
            skipped[re.split(r" \(|\.$", state.reason)[0]].append(state.entry.name)
        elif state.record:
            for cause in dict.fromkeys(map(cause_of, state.record.warnings)):
                warned[cause].append(state.entry.name)
    lines += ["Failures by cause:"] * bool(failed)
    for cause, group in sorted(failed.items(), key=lambda item: -len(item[1]))[:20]:
        lines.append(f"  {len(group):>5}  {cause}: {some_of([s.entry.name for s in group])}")
        lines.append(f"         {' '.join(group[0].reason.split())}")
    return "\n".join([*lines, *_groups("Skipped:", skipped), *_groups("Warnings:", warned)])


def protocol_warning(protocols: Mapping[str, str]) -> list[str]:
    """`protocols` gives each scan's."""
    names = defaultdict(list)
    for name, protocol in protocols.items():
        names[protocol].append(name)
    if len(names) < 2:
        return []
    usual, *others = sorted(names, key=lambda protocol: -len(names[protocol]))
    odd = "; ".join(f"{some_of(names[protocol])} ({protocol})" for protocol in others[:5])
    return [
        f"The scans have {len(names)} protocols, and kurtosis depends on the b-values. The "
        f"commonest (b:volumes) is {usual}, in {count_of(len(names[usual]))}. Others: {odd}."
    ]


def _angle_warnings(states: Sequence[State]) -> list[str]:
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
                messages.append(
                    f"{bvec} is shared by scans that are angled differently: "
                    f"{some_of([group[n].scan for n in angled])} against {group[0].scan}. Unless "
                    "the scanner turned the gradients with the slices, their orientations are "
                    "wrong; scalar maps are not affected."
                )
    return messages


def left_over_warning(states: Sequence[State]) -> list[str]:
    """They stay, since inputs are often deleted once fitted, but may count a subject twice."""
    names = [state.entry.name for state in states if state.left_over and state.status == DONE]
    if not names:
        return []
    return [
        f"The output has {count_of(len(names), 'finished scan')} no longer in the input, or since "
        f"renamed or joined: {some_of(names)}. To keep such a scan out of tables and analyses, "
        "delete its file in records/."
    ]


def cohort_warnings(states: Sequence[State]) -> list[str]:
    """What only comparing the scans reveals."""
    protocols = {s.entry.name: s.record.protocol for s in states if s.record and s.record.protocol}
    return [*protocol_warning(protocols), *_angle_warnings(states)[:5], *left_over_warning(states)]
