"""Occupation times: the expected time that a chain spends in each state during an interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import Regime
from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Floats

Stays = Sequence[tuple[Regime, Floats]]  # for each time segment, the time spent in each state


class ChainStates(Protocol):
    """Functions of the states of a chain, as vectors over the states of one regime."""

    def vector(self, regime: Regime, quantity: Quantity) -> Floats:
        """The value of a quantity in each state."""

    def at_jump(self, before: Regime, after: Regime, quantity: Quantity) -> Floats:
        """In each state, the expected number of events at the instant of a shift change."""

    def is_saturated(self, station: int | None, task_class: int | None) -> bool:
        """Whether the selected tasks include a queue that is treated as infinitely long."""

    def starves(self, stays: Stays, station: int | None, task_class: int | None) -> bool:
        """Whether some of the selected tasks stay at the bottom of an LCFS queue permanently."""

    def number_distribution(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """The total weight of each number present, and the weight for which it is too low."""


class OmittedMoments(NamedTuple):
    """The first two moments of the number of tasks that a solution misses in rare, long events."""

    tasks: float = 0.0
    squares: float = 0.0


NO_OMITTED_MOMENTS = OmittedMoments()


@dataclass(frozen=True)
class OccupationTimes:
    """The occupation times of an interval. An instant or the steady state has duration 1."""

    states: ChainStates
    stays: Stays
    duration: float
    error: float  # the 1-norm of the error in the state probabilities
    balanced: bool = False  # it starts and ends in the same distribution, so Little's law holds
    # For each shift change: the regimes before and after, and the distribution just before.
    jumps: Sequence[tuple[Regime, Regime, Floats]] = ()
    omitted: OmittedMoments = NO_OMITTED_MOMENTS

    def total(self, quantity: Quantity) -> ValueWithError:
        """The expected integral of a quantity over the interval."""
        unbounded = quantity.name in ("number", "queue")
        if unbounded and self.states.is_saturated(quantity.station, quantity.task_class):
            return ValueWithError(math.inf)
        value = largest = 0.0
        for regime, weights in self.stays:
            vector = self.states.vector(regime, quantity)
            value += float(weights @ vector)
            largest = max(largest, float(vector[weights > 0].max(initial=0.0)))
        missed = self.omitted.tasks if unbounded else 0.0
        return ValueWithError(value, (self.error * largest + missed) * self.duration)

    def events(self, quantity: Quantity) -> float:
        """The expected number of events, including those at the instants of shift changes."""
        at_jumps = (
            p @ self.states.at_jump(before, after, quantity) for before, after, p in self.jumps
        )
        return self.total(quantity).value + float(sum(at_jumps))

    def number_distribution(
        self, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """The fraction of time with each number present, and that in which there may be more."""
        parts = [
            self.states.number_distribution(p, regime, station, task_class)
            for regime, p in self.stays
        ]
        distribution = np.zeros(max(len(part) for part, _ in parts))
        for part, _ in parts:
            distribution[: len(part)] += part
        uncertain = sum(weight for _, weight in parts)
        return np.trim_zeros(distribution, "b") / self.duration, uncertain / self.duration
