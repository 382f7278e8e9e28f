"""Limits on work and memory, so that a chain that is too large is declined quickly."""

from qcli.errors import NotApplicableError
from qcli.numerics.budget import WorkBudget

MAX_STATES = 2_000_000
_MIN_BYTES = 5e8  # the memory that any budget may use
_BYTES_PER_SECOND = 5e7  # a long budget may use more


class TooLargeError(NotApplicableError):
    """The chain exceeds its budget. A larger budget might have been enough."""

    states_would_fit = False  # True if the states are known to fit in the largest budget


class ChainBudget(WorkBudget):
    """A budget of nominal seconds, with a limit on memory that grows with it.

    The costs that this package charges are heuristics, fitted to timings on one core.

    A result that several queries share is computed on a budget of its own. Otherwise the first
    query would pay for it, and the answers would depend on the order of the queries.
    """

    error_type = TooLargeError

    def __init__(self, seconds: float) -> None:
        super().__init__(seconds, "the chain is too large or too stiff")

    def has_memory(self, size: float) -> bool:
        """Whether one data structure may take this many bytes."""
        return size <= max(_MIN_BYTES, _BYTES_PER_SECOND * self.allowance)

    def require_memory(self, size: float) -> None:
        """Raise `TooLargeError` if a data structure of this many bytes would be too large."""
        if not self.has_memory(size):
            raise TooLargeError("the chain needs too much memory")

    def affords(self, states: float, seconds_each: float) -> bool:
        """Whether the remaining budget covers a chain of this many states."""
        return states <= MAX_STATES and states * seconds_each <= self.left

    def for_one_of(self, classes: int) -> "ChainBudget":
        """A new budget for one class. All classes together get at most twice this one."""
        return ChainBudget(self.allowance * min(1.0, 2 / classes))


def too_many_states(states: float, *, may_be_unbounded: bool = False) -> TooLargeError:
    """The error for a chain that needs at least about this many states."""
    about = f"{float(f'{states:.0e}'):,.0f}" if states < 1e9 else "a billion"
    cause = ", and a queue may grow without bound" if may_be_unbounded else ""
    error = TooLargeError(f"the chain needs {about} states or more{cause}")
    error.states_would_fit = states <= MAX_STATES / 3 and not may_be_unbounded
    return error
