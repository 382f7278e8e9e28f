"""Reports a bad value as an error of the command-line flag that gave it."""

from collections.abc import Iterator
from contextlib import contextmanager

from qcli.errors import InputError, Problem


@contextmanager
def errors_for_flag(flag: str) -> Iterator[None]:
    """Turn a `ValueError` raised in the block into an `InputError` that names the flag."""
    try:
        yield
    except ValueError as error:
        raise InputError(Problem(str(error), flag)) from None
