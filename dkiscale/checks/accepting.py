"""Going past a check that the user has named."""

from collections.abc import Collection

import xarray as xr

from dkiscale.base.errors import Finding, Findings, warn
from dkiscale.dataset.provenance import accepted_in, findings_of, record
from dkiscale.options.checks import ACCEPT, CHECKS

Codes = str | Collection[str] | None


def accepting(dataset: xr.Dataset, accept: Codes) -> xr.Dataset:
    """The Dataset, recording that these checks are waived as well as any that were before."""
    codes = None if accept is None else ACCEPT.read(accept)
    if not codes:
        return dataset
    return record(dataset, accept=sorted({*codes, *accepted_in(dataset.attrs)}))


def _accepted(finding: Finding) -> Finding:
    remedy = f"This was accepted, with --accept {finding.code}."
    return finding._replace(remedy=remedy, severity="warning")


def settle(findings: Findings, accept: Collection[str] | None) -> None:
    """Turn the refusals that are accepted into warnings, and raise any others."""
    for place, finding in enumerate(findings):
        if finding.severity != "refusal" or finding.code not in CHECKS:
            continue
        if finding.code in (accept or ()):
            findings[place] = warn(*_accepted(finding)[:4])
        else:
            way_past = f"To go on regardless, give --accept {finding.code} (accept= in Python)."
            findings[place] = finding._replace(remedy=f"{finding.remedy} {way_past}".lstrip())
    findings.refuse()


def settled(dataset: xr.Dataset, findings: Findings) -> xr.Dataset:
    """`settle` by what the Dataset accepts, and record whatever it does not yet know."""
    known = findings_of(dataset.attrs)
    news = Findings(finding for finding in findings if _accepted(finding) not in known)
    settle(news, accepted_in(dataset.attrs))
    return record(dataset, news) if news else dataset
