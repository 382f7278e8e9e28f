"""Limits on the work of an analytic solver, so that it declines a model that is too large."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import ParamSpec, TypeVar

from qcli.errors import NotApplicableError

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class WorkBudget:
    """An allowance of work, usually in nominal seconds estimated from the sizes of the operations.

    No clock is read, so a model gets the same answer on every machine, however busy. `reason` is
    the message of the error that is raised when the allowance is not enough.
    """

    error_type: type[NotApplicableError] = NotApplicableError

    def __init__(self, allowance: float, reason: str) -> None:
        self.allowance = self.left = allowance
        self.reason = reason

    def require(self, cost: float, reason: str | None = None) -> None:
        """Raise `error_type` unless this much is left. Nothing is spent."""
        if not cost <= self.left:
            raise self.error_type(reason or self.reason)

    def spend(self, cost: float) -> None:
        """Deduct the cost of a step that is about to run, or raise `error_type`."""
        self.require(cost)
        self.left -= cost

    @contextmanager
    def at_most(self, cost: float) -> Iterator[None]:
        """Let the enclosed steps spend no more than `cost`."""
        withheld = max(self.left - cost, 0.0)
        self.left -= withheld
        try:
            yield
        finally:
            self.left += withheld


def cache_with_refusals(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Like `functools.cache`, but it also remembers a `NotApplicableError` and raises it again."""
    outcomes: dict[Hashable, Value | NotApplicableError] = {}

    def cached(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        key = (args, *kwargs.items())
        if key not in outcomes:
            try:
                outcomes[key] = function(*args, **kwargs)
            except NotApplicableError as refusal:
                outcomes[key] = copy(refusal)  # without the traceback, which holds large arrays
        outcome = outcomes[key]
        if isinstance(outcome, NotApplicableError):
            raise copy(outcome)
        return outcome

    return cached
