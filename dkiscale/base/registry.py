"""Tables of named methods, which options, attributes and the docs all read."""

import difflib
from typing import Protocol, TypeVar

from dkiscale.base.errors import InputError


class Named(Protocol):
    @property
    def name(self) -> str: ...


Item = TypeVar("Item", bound=Named)


class Registry(dict[str, Item]):
    """Entries by name. Looking up an unknown name is an InputError that suggests others."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def add(self, entry: Item) -> None:
        if entry.name in self:
            raise RuntimeError(f"The {self.kind} {entry.name!r} is declared twice.")
        self[entry.name] = entry

    def __missing__(self, name: str) -> Item:
        nearest = difflib.get_close_matches(str(name).lower(), self, n=3, cutoff=0.5)
        hint = f" Did you mean {' or '.join(nearest)}?" if nearest else ""
        cause = f"Unknown {self.kind} {name!r}.{hint}"
        raise InputError("unknown-name", "", cause, f"Choose from: {', '.join(self)}.")
