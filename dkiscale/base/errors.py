"""What is found wrong, as a record, and the exceptions and warnings that carry it."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

Severity = Literal["warning", "refusal", "failure"]


@dataclass(frozen=True)
class Finding:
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


class _Found(Exception):
    severity: Severity

    def __init__(self, code: str, file: Any = "", cause: str = "", remedy: str = "") -> None:
        if not cause:
            code, cause = "unsorted", code
        super().__init__(code, str(file), cause, remedy)
        self.finding = Finding(code, str(file), cause, remedy, self.severity)

    def __str__(self) -> str:
        return str(self.finding)


class InputError(_Found, ValueError):
    """A problem the user can fix. Its message names the file, the cause and the way out."""

    severity = "refusal"


class WorkError(_Found, RuntimeError):
    """Work failed for a reason that is not the input's. Its message says what to do."""

    severity = "failure"


class InputWarning(_Found, UserWarning):
    """Input that was accepted but deserves a look."""

    severity = "warning"


def warn(record: list[str], code: str, file: Any = "", cause: str = "", remedy: str = "") -> None:
    """Show a warning now, and add it to the list that the store will keep."""
    warning = InputWarning(code, file, cause, remedy)
    record.append(str(warning))
    warnings.warn(warning, stacklevel=3)
