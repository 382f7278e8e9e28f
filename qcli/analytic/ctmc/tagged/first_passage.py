"""In the steady state, the law of a tagged task's wait or response."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError, cache_with_errors
from qcli.analytic.ctmc.measures import OutcomeName, TimeName
from qcli.analytic.ctmc.occupation import OccupationTimes
from qcli.analytic.ctmc.quantities import Amount, Quantity
from qcli.analytic.ctmc.segments import Regime
from qcli.analytic.ctmc.solve.factoring import LUFactorizer
from qcli.analytic.ctmc.solve.time_scales import holding_times
from qcli.analytic.ctmc.tagged.chain import TaggedChain
from qcli.errors import NotApplicableError
from qcli.numerics import poisson
from qcli.numerics.arrays import Floats

_DIED_OUT = 1e-15
_LEAST_SHARE = 2 / 3  # of the allowance for the tagged chain, however much of it that used


class FirstPassageTime:
    """Uniformization on a clock that runs in some states only, and skips the time in the rest."""

    def __init__(
        self, tagged: TaggedChain, regime: Regime, entering: Floats, clock: TimeName
    ) -> None:
        if clock == "wait" and tagged.is_sharing:
            raise NotApplicableError("under ps the chain gives only the mean of the wait")
        effort = ChainBudget(max(tagged.effort.left, _LEAST_SHARE * tagged.effort.allowance))
        present = tagged.vector("present", regime) > 0
        running = tagged.vector("waiting", regime) > 0 if clock == "wait" else present
        timed, skipped = running.nonzero()[0], (present & ~running).nonzero()[0]
        generator = tagged.chain.generator(regime, effort)
        # A task gets through when it finishes; its wait counts as soon as it has reached service.
        through = tagged.vector("finished", regime)
        if clock == "wait":
            through = through + tagged.vector("left_started", regime)
        ends = np.array([through, tagged.vector("edge", regime)])
        moves = generator[timed][:, timed].T.tocsr()
        self.rate = float(-moves.diagonal().min(initial=0.0)) or 1.0
        self._step = sparse.eye_array(len(timed), format="csr") + moves / self.rate
        self._ends = ends[:, timed] / self.rate
        self._cost = 1.5e-5 + 2e-9 * self._step.nnz
        self._skips = bool(len(skipped))
        self._mass, ended = entering[timed], np.zeros(2)
        if self._skips:
            staying, factoring = -generator[skipped][:, skipped].T, LUFactorizer(effort)
            self._stays = factoring.factor(staying, factoring.estimate(staying)[0])
            self._into = (generator[timed][:, skipped].T / self.rate).tocsr()
            self._back = generator[skipped][:, timed].T.tocsr()
            self._skipped_ends = ends[:, skipped]
            self._cost += 2e-5 + 4e-9 * (self._stays.nnz + self._into.nnz + self._back.nnz)
            self._mass, ended = self._skip(self._mass, ended, entering[skipped])
        self._admitted = float(entering.sum())
        self._most_steps = int(effort.left / self._cost)
        # After each step, how many tasks are left, got through, and met the edge.
        self._history = np.zeros((self._most_steps + 1, 3))
        self._history[0], self._steps = (self._mass.sum(), *ended), 1
        self._holding = holding_times(tagged.chain.layout, tagged.chain.rows[timed])

    def at(self, time: float) -> tuple[float, float, float]:
        history = self._extended(poisson.term_count(min(self.rate * time, 1e18)))
        if self.rate * time > 4 * len(history) + 100:
            return tuple(history[-1])
        weights = poisson.weights(np.array([self.rate * time]))[0]
        known = min(len(weights), len(history))
        return tuple(weights[:known] @ history[:known] + weights[known:].sum() * history[-1])

    def squares(self) -> tuple[Amount, float]:
        """The sum of the squared times, and the square of the longest time that counts."""
        if not len(self._mass):  # the clock runs in no state
            return Amount(0.0), 0.0
        left = self._extended(2**62)[:, 0]
        squares = 2 * float(left @ np.arange(1, len(left) + 1)) / self.rate**2
        # The few tasks that are left may be held up by a very long service or repair.
        omitted = 10 * float(self._mass @ self._holding**2)
        return Amount(squares, omitted), (len(left) / self.rate) ** 2

    def _skip(self, mass: Floats, ended: Floats, entering: Floats) -> tuple[Floats, Floats]:
        stays = self._stays.solve(entering)
        return mass + self._back @ stays, ended + self._skipped_ends @ stays

    def _extended(self, steps: int) -> Floats:
        """The history up to this many steps, or until next to no task is left."""
        if steps > self._most_steps:
            # Heuristic: with a tenth left after an eighth of the steps, they will not die out.
            early = self._extended(self._most_steps // 8)
            is_hopeless = early[-1, 0] > 0.1 * self._admitted
            if is_hopeless or self._extended(self._most_steps)[-1, 0] > _DIED_OUT * self._admitted:
                raise TooLargeError("the chain that follows one task is too large or too stiff")
        history = self._history
        while self._steps < steps and history[self._steps - 1, 0] > _DIED_OUT * self._admitted:
            before = self._mass
            ended = history[self._steps - 1, 1:] + self._ends @ before
            self._mass = self._step @ before
            if self._skips:
                self._mass, ended = self._skip(self._mass, ended, self._into @ before)
            history[self._steps] = (self._mass.sum(), *ended)
            self._steps += 1
        return history[: max(min(self._steps, steps), 1)]


class SteadyStateOutcomes:
    def __init__(self, tagged: TaggedChain, span: OccupationTimes) -> None:
        ((regime, weights),) = span.stays
        entering = tagged.entry(regime).T @ weights
        admitted = float(entering.sum())
        uncovered = float(weights[~tagged.covered].sum())
        self._error = (span.error + _DIED_OUT + 2 * uncovered) * admitted
        # By Little's law, a task's time is about the number present over the arrival rate.
        arrivals = span.total(Quantity("arrived")).value
        self._omitted_squares = admitted * span.excess.squares / arrivals**2
        self._passage = cache_with_errors(partial(FirstPassageTime, tagged, regime, entering))

    def total(self, outcome: OutcomeName) -> Amount:
        raise AssertionError("in the steady state, totals come from Little's law")

    def squares(self, clock: TimeName) -> Amount:
        squares, largest = self._passage(clock).squares()
        edge = self._passage(clock).at(math.inf)[2]
        return squares + Amount(0.0, (self._error + edge) * largest + self._omitted_squares)

    def beyond(self, clock: TimeName, time: float) -> Amount:
        left, _, edge = self._passage(clock).at(time)
        return Amount(left, self._error + edge)

    def within(self, clock: TimeName, time: float) -> Amount:
        _, through, edge = self._passage(clock).at(time)
        return Amount(through, self._error + edge)
