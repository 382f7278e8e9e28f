"""Errors found while reading a model, each at a path of keys within it."""

from collections.abc import Iterable

KeyPath = tuple[str | int, ...]
KeyProblem = tuple[KeyPath, str]  # the path and the message


class ValidationErrors(ValueError):
    """Several errors, with paths relative to the value that was being read."""

    def __init__(self, problems: Iterable[KeyProblem]) -> None:
        super().__init__()
        self.problems = list(problems)


def problems_in(error: BaseException, *prefix: str | int) -> list[KeyProblem]:
    """Return the problems that an exception reports, with `prefix` put before their paths."""
    if isinstance(error, ValidationErrors):
        return [((*prefix, *path), message) for path, message in error.problems]
    return [(prefix, str(error))]


def error_at(key: str | int, message: str) -> ValidationErrors:
    """Return the exception for one error at one key."""
    return ValidationErrors([((key,), message)])


def raise_any(problems: Iterable[KeyProblem]) -> None:
    """Raise `ValidationErrors` if there are any problems."""
    if found := list(problems):
        raise ValidationErrors(found)
