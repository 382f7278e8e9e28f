"""Limits on work and memory, so that a chain that is too large is given up quickly."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import TypeVar

from qcli.errors import NotApplicableError

MAX_STATES = 2_000_000
_LEAST_BYTES = 5e8  # the memory that any allowance may use
_BYTES_PER_SECOND = 5e7  # a long allowance may use more

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class TooLargeError(NotApplicableError):
    """More effort might have been enough."""

    is_within_reach = False  # it is known that the states would fit


class ChainBudget:
    """Work is counted in nominal seconds, from the sizes of the operations.

    No clock is read, so a model gets the same answer on every machine, however busy.

    A result that several figures share is computed on an `ChainBudget` of its own. Otherwise the first
    figure would pay for it, and the answers would depend on the order in which they are asked for.
    """

    def __init__(self, seconds: float) -> None:
        self.allowance = self.left = seconds

    def require(self, seconds: float, reason: str = "the chain is too large or too stiff") -> None:
        if not seconds <= self.left:
            raise TooLargeError(reason)

    def spend(self, seconds: float) -> None:
        self.require(seconds)
        self.left -= seconds

    def has_memory(self, size: float) -> bool:
        """Whether one data structure may take this many bytes."""
        return size <= max(_LEAST_BYTES, _BYTES_PER_SECOND * self.allowance)

    def require_memory(self, size: float) -> None:
        """Decline before a data structure of this many bytes is built, if it is too large."""
        if not self.has_memory(size):
            raise TooLargeError("the chain needs too much memory")

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Let the enclosed step spend no more than this."""
        withheld = max(self.left - seconds, 0.0)
        self.left -= withheld
        try:
            yield
        finally:
            self.left += withheld

    def for_one_of(self, classes: int) -> "ChainBudget":
        """A new allowance for one class. All classes together get at most twice this one."""
        return ChainBudget(self.allowance * min(1.0, 2 / classes))


def cache_with_errors(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Like `functools.cache`, but a `NotApplicableError` is remembered too."""
    outcomes: dict[Key, Value | NotApplicableError] = {}

    def cached(key: Key) -> Value:
        if key not in outcomes:
            try:
                outcomes[key] = function(key)
            except NotApplicableError as refusal:
                outcomes[key] = copy(refusal)  # its traceback would keep the chain in memory
        outcome = outcomes[key]
        if isinstance(outcome, NotApplicableError):
            raise copy(outcome)
        return outcome

    return cached


def can_afford_states(effort: ChainBudget, states: float, seconds_each: float) -> bool:
    return states <= MAX_STATES and states * seconds_each <= effort.left


def too_many_states(states: float, *, may_be_endless: bool = False) -> TooLargeError:
    about = f"{float(f'{states:.0e}'):,.0f}" if states < 1e9 else "a billion"
    cause = ", and a queue may grow for ever" if may_be_endless else ""
    error = TooLargeError(f"the chain needs {about} states or more{cause}")
    error.is_within_reach = states <= MAX_STATES / 3 and not may_be_endless
    return error
