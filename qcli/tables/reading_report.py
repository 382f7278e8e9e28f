"""The account of what was skipped, ignored or assumed, so that nothing happens silently."""

from dataclasses import dataclass, field

import numpy as np

from qcli.errors import InputError, Problem
from qcli.numerics.arrays import Ints


@dataclass(frozen=True, slots=True)
class Tally:
    """Rows that share a fate, and the line of the first."""

    reason: str
    rows: int
    line: int


@dataclass(slots=True)
class Ledger:
    file: str
    rows: int = 0  # below the header, empty ones apart
    skipped: list[Tally] = field(default_factory=list)
    incomplete: list[Tally] = field(default_factory=list)  # rows that still count as arrivals
    faulty: int = 0  # of the skipped rows, those that the user did not ask to leave out
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def skip(self, reason: str, lines: Ints | list[int], *, fault: bool = True) -> None:
        _add(self.skipped, reason, lines)
        self.faulty += len(lines) * fault

    def keep_in_part(self, reason: str, lines: Ints) -> None:
        _add(self.incomplete, reason, lines)

    def refusal(
        self, message: str, line: int | np.integer | None = None, place: str | None = None
    ) -> InputError:
        return InputError(Problem(message, place, self.file, None if line is None else int(line)))


def _add(tallies: list[Tally], reason: str, lines: Ints | list[int]) -> None:
    if not len(lines):
        return
    for index, tally in enumerate(tallies):
        if tally.reason == reason:
            tallies[index] = Tally(reason, tally.rows + len(lines), tally.line)
            return
    tallies.append(Tally(reason, len(lines), int(lines[0])))
