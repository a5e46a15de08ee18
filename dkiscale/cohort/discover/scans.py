"""What discovery finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dkiscale.base.errors import Finding


class SeriesPaths(NamedTuple):
    """Absolute paths or URLs. Sidecars go from the top of the dataset down."""

    dwi: str
    bval: str | None = None
    bvec: str | None = None
    grad: str | None = None
    sidecars: tuple[str, ...] = ()
    beside: tuple[str, ...] = ()  # tables that reading may find by itself, when none is named
    witnesses: tuple[str, ...] = ()  # files that tell which axes a .bvec file is in
    inherited: bool = False  # whether the tables were found, not chosen


@dataclass(frozen=True, slots=True)
class Scan:
    """One fit, or something that looked like one."""

    name: str
    stem: str  # the start of its outputs' names
    series: tuple[SeriesPaths, ...] = ()
    mask: str | None = None
    grad_dev: str | None = None
    columns: dict[str, str] = field(default_factory=dict)  # the rest of its row in a table
    skipped: str = ""  # why it is not for fitting
    problem: Finding | None = None  # why it cannot be fitted
    excluded: tuple[int, ...] = ()  # its volumes in exclusions.tsv


@dataclass(frozen=True)
class Cohort:
    source: str
    scans: list[Scan]
    findings: tuple[Finding, ...] = ()
