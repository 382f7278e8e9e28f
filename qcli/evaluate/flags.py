"""A bad value, reported under the flag that gave it."""

from collections.abc import Iterator
from contextlib import contextmanager

from qcli.errors import InputError, Problem


@contextmanager
def errors_for_flag(flag: str) -> Iterator[None]:
    """Turns a ValueError within the block into a refusal of this flag."""
    try:
        yield
    except ValueError as error:
        raise InputError(Problem(str(error), flag)) from None
