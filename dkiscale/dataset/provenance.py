"""What a Dataset's attributes record about how it was made."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from dkiscale.base.errors import Finding

# The attribute of a scan whose volumes have been judged by their signal.
JUDGED = "volumes_judged"
# Whether the scan's fibres showed its gradient axes to be right, and not merely not wrong.
AXES_CONFIRMED = "axes_confirmed"
# What the signal showed of the tissue: its diffusivity, its SNR, and how much of the mask is dark.
TISSUE = "tissue"


def findings_of(attrs: Mapping[str, Any]) -> list[Finding]:
    """The warnings that were recorded. The first release's, and a user's own, are only text."""
    known = {str(found := Finding(**fields)): found for fields in attrs.get("findings", ())}
    return [
        known.get(text) or Finding("earlier-warning", "", text, "", "warning")
        for text in attrs.get("warnings", ())
    ]


def accepted_in(attrs: Mapping[str, Any]) -> list[str]:
    """The codes that were given to --accept on the way to this result."""
    return list(attrs.get("options", {}).get("accept") or ())


def with_findings(attrs: Mapping[str, Any], findings: Iterable[Finding]) -> dict[str, Any]:
    """`warnings` has them as text, for people."""
    every = [*findings_of(attrs), *findings]
    return {**attrs, "warnings": [*map(str, every)], "findings": [f._asdict() for f in every]}


def new_record(
    inputs: Mapping[str, Any] | None = None, findings: Iterable[Finding] = ()
) -> dict[str, Any]:
    return with_findings({"inputs": dict(inputs or {}), "options": {}}, findings)


def record(dataset: xr.Dataset, findings: Iterable[Finding] = (), **options: Any) -> xr.Dataset:
    """A copy that also records these warnings and options. Values must suit JSON."""
    options = {**dataset.attrs.get("options", {}), **options}
    return dataset.assign_attrs(with_findings(dataset.attrs, findings), options=options)


def forget(dataset: xr.Dataset, options: Iterable[str]) -> xr.Dataset:
    """A copy that no longer records these options."""
    recorded, gone = dataset.attrs.get("options", {}), set(options)
    return dataset.assign_attrs(options={k: v for k, v in recorded.items() if k not in gone})


def source_of(dataset: xr.Dataset, role: str = "dwi") -> str:
    """The file to name in a message about this Dataset."""
    return str(dataset.attrs.get("inputs", {}).get(role, {}).get("path", "The Dataset"))


def without_folders(value: Any, paths: Iterable[str], root: str = "") -> Any:
    """Text, or JSON that holds text, with these files named from `root`, or else by name alone.

    The folders above a scan often hold the name of a patient or a user. A path that is relative,
    and stays below the working folder, is left as the user wrote it.
    """
    hidden = {f"{root}/": ""} if root.strip("/") else {}
    for path in paths:
        outside = os.path.isabs(path) or "://" in path or path.startswith("..")
        if outside and not (hidden and root and path.startswith(f"{root}/")):
            folder, _, name = path.rpartition("/")
            hidden |= {f"{folder}/": ""} if folder.strip("/.") else {path: name}

    def shortened(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: shortened(part) for key, part in item.items()}
        if isinstance(item, list):
            return [shortened(part) for part in item]
        for start in sorted(hidden, key=len, reverse=True) if isinstance(item, str) else ():
            item = item.replace(start, hidden[start])
        return item

    return shortened(value)


def shareable(attrs: Mapping[str, Any], root: str = "") -> dict[str, Any]:
    """The attributes as a store or a page keeps them."""
    inputs, options = attrs.get("inputs", {}), attrs.get("options", {})
    paths = [file.get("path") for file in inputs.values() if isinstance(file, dict)]
    paths += [options.get("sigma"), options.get("template"), *options.get("transforms", ())]
    named = [path.removeprefix("[") for path in paths if isinstance(path, str)]
    own = {key: attrs[key] for key in ("inputs", "options", "warnings", "findings") if key in attrs}
    return {**attrs, **without_folders(own, named, root)}
