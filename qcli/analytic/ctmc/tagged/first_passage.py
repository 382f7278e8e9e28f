"""Steady-state distributions of the wait and response, as first-passage times of a tagged task."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.measures import OutcomeName, TimeName
from qcli.analytic.ctmc.occupation import OccupationTimes
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime
from qcli.analytic.ctmc.solve.factoring import LUFactorizer
from qcli.analytic.ctmc.solve.time_scales import holding_times, shortest_service
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.errors import NotApplicableError
from qcli.numerics import poisson
from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Floats
from qcli.numerics.budget import cache_with_refusals

_NEGLIGIBLE_MASS = 1e-15
_ROUNDING = 1e-12  # a smaller probability of staying in a state may be only rounding error
_MIN_BUDGET_SHARE = 2 / 3  # of the tagged chain's budget, however much building it used


class FirstPassageTime:
    """The time to absorption of a tagged chain, by uniformization.

    For the wait, the clock runs only while the task waits: the chain is censored to those states.
    `entering` is the arrival rate into each state, so all results are rates of tasks.
    """

    def __init__(
        self, tagged: TaggedChain, regime: Regime, entering: Floats, clock: TimeName
    ) -> None:
        if clock == "wait" and tagged.is_sharing:
            raise NotApplicableError("under ps the chain gives only the mean of the wait")
        budget = ChainBudget(max(tagged.budget.left, _MIN_BUDGET_SHARE * tagged.budget.allowance))
        present = tagged.vector("present", regime) > 0
        running = tagged.vector("waiting", regime) > 0 if clock == "wait" else present
        timed, skipped = running.nonzero()[0], (present & ~running).nonzero()[0]
        generator = tagged.chain.generator(regime, budget)
        # A task succeeds when it finishes. For the wait, having reached service is enough.
        succeeded = tagged.vector("finished", regime)
        if clock == "wait":
            succeeded = succeeded + tagged.vector("left_started", regime)
        ends = np.array([succeeded, tagged.vector("boundary", regime)])
        transposed = generator[timed][:, timed].T.tocsr()
        max_rate = float(-transposed.diagonal().min(initial=0.0))
        self.rate = max_rate or 1 / shortest_service(tagged.chain.encoding.model)
        self._step = sparse.eye_array(len(timed), format="csr") + transposed / self.rate
        self._ends = ends[:, timed] / self.rate
        # In the fastest states the diagonal is 0, or a rounding error that depends on the time
        # unit. Such errors are not charged for, so that the budget lasts as long in any unit.
        diagonal = np.abs(self._step.diagonal())
        entries = self._step.nnz - np.count_nonzero((diagonal > 0) & (diagonal < _ROUNDING))
        self._cost = 1.5e-5 + 2e-9 * int(entries)
        self._skips = bool(len(skipped))
        self._mass, ended = entering[timed], np.zeros(2)
        if self._skips:
            staying, factorizer = -generator[skipped][:, skipped].T, LUFactorizer(budget)
            self._stays = factorizer.factor(staying, factorizer.estimate(staying)[0])
            self._into = (generator[timed][:, skipped].T / self.rate).tocsr()
            self._back = generator[skipped][:, timed].T.tocsr()
            self._skipped_ends = ends[:, skipped]
            self._cost += 2e-5 + 4e-9 * (self._stays.nnz + self._into.nnz + self._back.nnz)
            self._mass, ended = self._skip(self._mass, ended, entering[skipped])
        self._admitted = float(entering.sum())
        self._max_steps = int(budget.left / self._cost)
        # After each step: the mass that remains, that has succeeded, and that met the boundary.
        self._history = np.zeros((self._max_steps + 1, 3))
        self._history[0], self._steps = (self._mass.sum(), *ended), 1
        self._holding = holding_times(tagged.chain.encoding, tagged.chain.rows[timed])

    def at(self, time: float) -> tuple[float, float, float]:
        """The mass that remains at `time`, that has succeeded, and that has met the boundary."""
        history = self._extended(poisson.term_count(min(self.rate * time, 1e18)))
        if self.rate * time > 4 * len(history) + 100:
            return tuple(history[-1])
        weights = poisson.weights(np.array([self.rate * time]))[0]
        known = min(len(weights), len(history))
        return tuple(weights[:known] @ history[:known] + weights[known:].sum() * history[-1])

    def squares(self) -> tuple[ValueWithError, float]:
        """The sum of the squared times, and the square of the longest time that contributes."""
        if not len(self._mass):  # the clock runs in no state
            return ValueWithError(0.0), 0.0
        left = self._extended(2**62)[:, 0]
        squares = 2 * float(left @ np.arange(1, len(left) + 1)) / self.rate**2
        # The few tasks that are left may be held up by a very long service or repair.
        omitted = 10 * float(self._mass @ self._holding**2)
        return ValueWithError(squares, omitted), (len(left) / self.rate) ** 2

    def _skip(self, mass: Floats, ended: Floats, entering: Floats) -> tuple[Floats, Floats]:
        """Pass mass `entering` through the censored states, back into `mass` or on to `ended`."""
        stays = self._stays.solve(entering)
        return mass + self._back @ stays, ended + self._skipped_ends @ stays

    def _extended(self, steps: int) -> Floats:
        """The history up to this many steps, or until the remaining mass is negligible."""
        if steps > self._max_steps:
            # Heuristic: with a tenth left after an eighth of the steps, they will not die out.
            early = self._extended(self._max_steps // 8)
            is_hopeless = early[-1, 0] > 0.1 * self._admitted
            if (
                is_hopeless
                or self._extended(self._max_steps)[-1, 0] > _NEGLIGIBLE_MASS * self._admitted
            ):
                raise TooLargeError("the chain that follows one task is too large or too stiff")
        history = self._history
        while (
            self._steps < steps and history[self._steps - 1, 0] > _NEGLIGIBLE_MASS * self._admitted
        ):
            before = self._mass
            ended = history[self._steps - 1, 1:] + self._ends @ before
            self._mass = self._step @ before
            if self._skips:
                self._mass, ended = self._skip(self._mass, ended, self._into @ before)
            history[self._steps] = (self._mass.sum(), *ended)
            self._steps += 1
        return history[: max(min(self._steps, steps), 1)]


class SteadyStateOutcomes:
    """The `TaggedOutcomes` of the steady state, per unit of time."""

    def __init__(self, tagged: TaggedChain, occupation: OccupationTimes) -> None:
        ((regime, weights),) = occupation.stays
        entering = tagged.entry(regime).T @ weights
        admitted = float(entering.sum())
        uncovered = float(weights[~tagged.covered].sum())
        self._error = (occupation.error + _NEGLIGIBLE_MASS + 2 * uncovered) * admitted
        # By Little's law, a task's time is about the number present over the arrival rate.
        arrivals = occupation.total(Quantity("arrived")).value
        self._omitted_squares = admitted * occupation.omitted.squares / arrivals**2
        self._first_passage = cache_with_refusals(
            partial(FirstPassageTime, tagged, regime, entering)
        )

    def total(self, outcome: OutcomeName) -> ValueWithError:
        raise AssertionError("in the steady state, totals come from Little's law")

    def squares(self, clock: TimeName) -> ValueWithError:
        squares, largest = self._first_passage(clock).squares()
        boundary = self._first_passage(clock).at(math.inf)[2]
        return squares + ValueWithError(
            0.0, (self._error + boundary) * largest + self._omitted_squares
        )

    def beyond(self, clock: TimeName, time: float) -> ValueWithError:
        left, _, boundary = self._first_passage(clock).at(time)
        return ValueWithError(left, self._error + boundary)

    def within(self, clock: TimeName, time: float) -> ValueWithError:
        _, succeeded, boundary = self._first_passage(clock).at(time)
        return ValueWithError(succeeded, self._error + boundary)
