"""Faults that are found while reading a model, each at a path within it."""

from collections.abc import Iterable

KeyPath = tuple[str | int, ...]
KeyProblem = tuple[KeyPath, str]


class ValidationErrors(ValueError):
    """The paths are relative to the value that was being read."""

    def __init__(self, faults: Iterable[KeyProblem]) -> None:
        super().__init__()
        self.faults = list(faults)


def problems_in(error: BaseException, *prefix: str | int) -> list[KeyProblem]:
    if isinstance(error, ValidationErrors):
        return [((*prefix, *path), message) for path, message in error.faults]
    return [(prefix, str(error))]


def error_at(key: str | int, message: str) -> ValidationErrors:
    return ValidationErrors([((key,), message)])


def raise_any(faults: Iterable[KeyProblem]) -> None:
    if found := list(faults):
        raise ValidationErrors(found)
