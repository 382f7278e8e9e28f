"""A stretch of time, as the time that a chain spends in each of its states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.quantities import Amount, Quantity
from qcli.analytic.ctmc.segments import Regime
from qcli.numerics.arrays import Floats


class ChainStates(Protocol):
    """What is known of a chain's states."""

    def vector(self, regime: Regime, quantity: Quantity) -> Floats: ...

    def at_jump(self, before: Regime, after: Regime, quantity: Quantity) -> Floats: ...

    def is_endless(self, station: int | None, task_class: int | None) -> bool: ...

    def law(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]: ...


class OmittedMoments(NamedTuple):
    """The first two moments of the number of tasks that a solution misses in rare, long events."""

    tasks: float = 0.0
    squares: float = 0.0


NO_OMITTED_MOMENTS = OmittedMoments()


@dataclass(frozen=True)
class OccupationTimes:
    """An instant, and the steady state, are spans of duration 1."""

    states: ChainStates
    stays: Sequence[tuple[Regime, Floats]]
    duration: float
    error: float  # in the chances of the states, summed
    balanced: bool = False  # it ends as it began, so that Little's law holds
    jumps: Sequence[tuple[Regime, Regime, Floats]] = ()  # the chances before each change of staff
    excess: OmittedMoments = NO_OMITTED_MOMENTS

    def total(self, quantity: Quantity) -> Amount:
        unbounded = quantity.name in ("number", "queue")
        if unbounded and self.states.is_endless(quantity.station, quantity.task_class):
            return Amount(math.inf)
        value = largest = 0.0
        for regime, weights in self.stays:
            vector = self.states.vector(regime, quantity)
            value += float(weights @ vector)
            largest = max(largest, float(vector[weights > 0].max(initial=0.0)))
        missed = self.excess.tasks if unbounded else 0.0
        return Amount(value, (self.error * largest + missed) * self.duration)

    def events(self, quantity: Quantity) -> float:
        """With those that happen in the instant of a change of staff."""
        at_jumps = (
            p @ self.states.at_jump(before, after, quantity) for before, after, p in self.jumps
        )
        return self.total(quantity).value + float(sum(at_jumps))

    def law(self, station: int | None, task_class: int | None) -> tuple[Floats, float]:
        """The share of time with each number present, and the share in which more may be."""
        parts = [self.states.law(p, regime, station, task_class) for regime, p in self.stays]
        law = np.zeros(max(len(part) for part, _ in parts))
        for part, _ in parts:
            law[: len(part)] += part
        return np.trim_zeros(law, "b") / self.duration, sum(d for _, d in parts) / self.duration
