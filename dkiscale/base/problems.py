"""Gathering refusals, so that a user learns of them all at once."""

from collections.abc import Iterator
from contextlib import contextmanager

from dkiscale.base.errors import InputError


class SeveralProblems(InputError):
    """Its arguments are the messages."""

    def __init__(self, *messages: str) -> None:
        super().__init__(messages[0])
        self.args = messages

    def __str__(self) -> str:
        return "\n".join(self.args)


class Problems:
    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, code: str, file: object = "", cause: str = "", remedy: str = "") -> None:
        message = str(InputError(code, file, cause, remedy))
        if message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Note a refusal raised in the block, and carry on after the block."""
        try:
            yield
        except InputError as error:
            for message in error.args if isinstance(error, SeveralProblems) else [str(error)]:
                self.add(message)

    def refuse(self) -> None:
        """Raise all that were noted, if any were."""
        if len(self.messages) == 1:
            raise InputError(self.messages[0])
        if self.messages:
            raise SeveralProblems(*self.messages)
