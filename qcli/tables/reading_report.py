"""The record of what was skipped, ignored or assumed in reading, so that nothing is silent."""

from dataclasses import dataclass, field

import numpy as np

from qcli.errors import InputError, Problem
from qcli.numerics.arrays import Ints


@dataclass(frozen=True, slots=True)
class RowIssue:
    """A number of rows that have the same problem, and the line of the first of them."""

    reason: str
    rows: int
    line: int


@dataclass(slots=True)
class ReadingReport:
    """Collects the row counts, notes and warnings about one file while it is read and fitted."""

    file: str
    rows: int = 0  # rows below the header, not counting empty ones
    skipped: list[RowIssue] = field(default_factory=list)
    incomplete: list[RowIssue] = field(default_factory=list)  # rows that still count as arrivals
    invalid_rows: int = 0  # skipped rows that could not be read, as opposed to filtered out
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def skip(self, reason: str, lines: Ints | list[int], *, invalid: bool = True) -> None:
        """Record rows that are left out. `invalid` is false if that is expected or requested."""
        _add_rows(self.skipped, reason, lines)
        if invalid:
            self.invalid_rows += len(lines)

    def mark_incomplete(self, reason: str, lines: Ints) -> None:
        """Record rows that count as tasks but are left out of some estimate."""
        _add_rows(self.incomplete, reason, lines)

    def error(
        self, message: str, line: int | np.integer | None = None, place: str | None = None
    ) -> InputError:
        """Build an input error that names this file. The caller raises it."""
        return InputError(Problem(message, place, self.file, None if line is None else int(line)))


def _add_rows(issues: list[RowIssue], reason: str, lines: Ints | list[int]) -> None:
    if not len(lines):
        return
    for index, issue in enumerate(issues):
        if issue.reason == reason:
            issues[index] = RowIssue(reason, issue.rows + len(lines), issue.line)
            return
    issues.append(RowIssue(reason, len(lines), int(lines[0])))
