"""What is found wrong, as a record, and the exceptions and warnings that carry it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

Severity = Literal["warning", "refusal", "failure"]


class Finding(NamedTuple):
    """One thing that was found wrong or doubtful.

    `code` is a few hyphenated words, the same for every finding of one kind. `file` is as the user
    knows it, and empty if no file is concerned. `cause` and `remedy` end in their own full stops.
    """

    code: str
    file: str
    cause: str
    remedy: str = ""
    severity: Severity = "refusal"

    def __str__(self) -> str:
        gap = " " if self.remedy and not self.cause.endswith("\n") else ""
        return f"{self.file}{': ' * bool(self.file)}{self.cause}{gap}{self.remedy}"


class FindingError(Exception):
    severity: Severity

    def __init__(self, code: str, file: object, cause: str, remedy: str = "") -> None:
        super().__init__(code, str(file), cause, remedy)
        self.findings = [Finding(code, str(file), cause, remedy, self.severity)]

    def __str__(self) -> str:
        return "\n".join(map(str, self.findings))


class InputError(FindingError, ValueError):
    """A problem the user can fix. Its message names the file, the cause and the way out."""

    severity = "refusal"


class WorkError(FindingError, RuntimeError):
    """Work failed for a reason that is not the input's. Its message says what to do."""

    severity = "failure"


class InputWarning(FindingError, UserWarning):
    """Input that was accepted but deserves a look."""

    severity = "warning"


def warn(code: str, file: object, cause: str, remedy: str = "") -> Finding:
    warning = InputWarning(code, file, cause, remedy)
    warnings.warn(warning, stacklevel=3)
    return warning.findings[0]


class Findings(list[Finding]):
    """Gathers warnings for a store to keep, and refusals so that a user learns of all at once."""

    def warn(self, code: str, file: object, cause: str, remedy: str = "") -> None:
        self.append(warn(code, file, cause, remedy))

    def add(self, code: str, file: object, cause: str, remedy: str = "") -> None:
        """Note a refusal, for `refuse` to raise."""
        if (refusal := Finding(code, str(file), cause, remedy)) not in self:
            self.append(refusal)

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Note a refusal raised in the block, and carry on after the block."""
        try:
            yield
        except InputError as error:
            for finding in error.findings:
                self.add(*finding[:4])

    def of(self, severity: Severity) -> list[Finding]:
        return [finding for finding in self if finding.severity == severity]

    def refuse(self) -> None:
        """Raise all the refusals that were noted, if any were."""
        if refusals := self.of("refusal"):
            error = InputError(*refusals[0][:4])
            error.findings = refusals
            raise error
