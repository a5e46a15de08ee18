"""Tables of everything that can be chosen by name, for `dkiscale list` and the docs."""

from dkiscale.base.flags import FLAG_MEANINGS
from dkiscale.maps.registry import INTEGRATORS, MAPS
from dkiscale.options.denoisers import DENOISERS
from dkiscale.options.estimators import ESTIMATORS


def catalogue() -> dict[str, list[tuple[str, ...]]]:
    """Each table's rows, its headings first. The last column, if named Source, is a citation."""
    method = ("Name", "Description", "Source")
    return {
        "Estimators": [method, *((e.name, e.description, e.citation) for e in ESTIMATORS.values())],
        "Integrators": [
            method,
            *((e.name, e.description, e.citation) for e in INTEGRATORS.values()),
        ],
        "Denoisers": [method, *((e.name, e.description, e.citation) for e in DENOISERS.values())],
        "Maps": [
            ("Name", "Units", "Description", "Source"),
            *((e.name, e.units, e.description, e.citation) for e in MAPS.values()),
        ],
        "Flags": [
            ("Name", "Value", "Meaning"),
            *((str(flag.name), str(flag.value), text) for flag, text in FLAG_MEANINGS.items()),
        ],
    }
