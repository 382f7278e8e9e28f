"""The exceptions that qcli raises on purpose."""

from collections.abc import Iterable
from dataclasses import dataclass


def printable(text: str) -> str:
    """Return text with its control characters escaped, so that no terminal acts on them."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\xa0\u200d" else ascii(c)[1:-1] for c in text)


@dataclass(frozen=True, slots=True)
class Problem:
    """One error in the input: where it is, its cause and how to fix it."""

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
    """The base class of `InputError` and `NoAnswerError`. Catch it to handle both.

    Examples
    --------
    >>> import qcli
    >>> try:
    ...     qcli.load({"classes": {}})
    ... except qcli.QcliError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(QcliError):
    """The input is invalid. The command line exits with status 2.

    Parameters
    ----------
    problems : str, Problem or iterable of Problem
        A message, or the errors that were found.

    Attributes
    ----------
    problems : tuple of Problem
        Every error that was found. Each has a `message` with the cause and the fix, and, where
        they are known, a `place` (a path, flag or column), `file`, `line` and `excerpt`.

    Examples
    --------
    >>> import qcli
    >>> try:
    ...     qcli.load({"classes": {"calls": {"arrivals": 3, "servise": 0.25}}})
    ... except qcli.InputError as error:
    ...     print(error.problems[0].place)
    ...     print(error.problems[0].message)
    classes.calls.servise
    unknown key. Did you mean "service"?
    """

    def __init__(self, problems: str | Problem | Iterable[Problem]) -> None:
        if isinstance(problems, str):
            problems = Problem(problems)
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class NoAnswerError(QcliError):
    """The input is valid but has no answer, as in a deadlock. The command line exits with 3.

    The message says why there is none.

    Examples
    --------
    Two full stations that each block the other:

    >>> import qcli
    >>> desk = {"capacity": 1, "when_full": "block", "service": 1}
    >>> model = {
    ...     "stations": {"a": desk, "b": desk},
    ...     "classes": {
    ...         "east": {"arrivals": 1, "route": ["a", "b"]},
    ...         "west": {"arrivals": 1, "route": ["b", "a"]},
    ...     },
    ... }
    >>> try:
    ...     qcli.simulate(model, settings=qcli.Settings(tasks=1000, jobs=1))
    ... except qcli.NoAnswerError as error:
    ...     print("deadlock" in str(error).lower())
    True
    """


class NotApplicableError(Exception):
    """A method cannot handle this model or query, and the message says why.

    It never reaches the caller: the next method is tried, and the message becomes a row's note.
    """


def missing_extra(extra: str, purpose: str) -> InputError:
    """Return the error for an optional dependency that is not installed."""
    return InputError(
        f'{purpose} needs the "{extra}" extra. In a clone of qcli, run: pip install ".[{extra}]"'
    )
