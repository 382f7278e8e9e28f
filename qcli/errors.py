"""The two ways in which qcli declines to give a result."""

from collections.abc import Iterable
from dataclasses import dataclass


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that no terminal acts on them."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\xa0\u200d" else ascii(c)[1:-1] for c in text)


@dataclass(frozen=True, slots=True)
class Problem:
    """One fault in the input: where it is, its cause and how to mend it."""

    message: str
    place: str | None = None  # a dotted path, a flag or a column
    file: str | None = None
    line: int | None = None
    excerpt: str | None = None

    def __str__(self) -> str:
        origin = f"{self.file}:{self.line}" if self.file and self.line else self.file
        message = "\n".join(map(printable, self.message.split("\n")))
        text = "".join(f"{printable(part)}: " for part in (origin, self.place) if part) + message
        return f"{text}\n{self.line:5} | {printable(self.excerpt)}" if self.excerpt else text


class QcliError(Exception):
    """Base of every error that qcli raises on purpose."""


class InputError(QcliError):
    """Bad input or usage (exit 2). `problems` holds every fault that was found."""

    def __init__(self, problems: str | Problem | Iterable[Problem]) -> None:
        if isinstance(problems, str):
            problems = Problem(problems)
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class NoAnswerError(QcliError):
    """The input is sound but has no answer, as in a deadlock (exit 3)."""


class NotApplicableError(Exception):
    """A method cannot handle this model or query, and the message says why.

    It never reaches the caller: the next method is tried, and the message becomes a row's note.
    """


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an optional dependency that is not installed."""
    return InputError(
        f'{purpose} needs the "{extra}" extra. In a clone of qcli, run: pip install ".[{extra}]"'
    )
