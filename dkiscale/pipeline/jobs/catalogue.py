"""Tables of everything that can be chosen by name, for `dkiscale list` and the docs."""

from dkiscale.base.flags import FLAG_MEANINGS
from dkiscale.dataset.known_maps import MAPS
from dkiscale.estimators.registry import ESTIMATORS
from dkiscale.maps.registry import INTEGRATORS
from dkiscale.ops.denoise.step import DENOISERS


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
