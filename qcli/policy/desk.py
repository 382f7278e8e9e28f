"""One server and the classes that it chooses among, as every rule sees them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.model.core import Model
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.piecewise import merged_edges
from qcli.policy.effort import Effort, decay_of, efforts_of
from qcli.policy.tail_curves import tail_curve, typical_time

_GRID_STEP = 0.02  # between the logarithms of neighbouring cut-offs
_MOST_CUT_OFFS = 800


class Plan(NamedTuple):
    """An action for each of many states."""

    task_class: Ints
    option: Ints
    allot: Floats

    @classmethod
    def blank(cls, states: int) -> "Plan":
        return cls(np.full(states, -1), np.zeros(states, np.int64), np.full(states, np.inf))

    def rows(self, way: "Way") -> Ints:
        return np.flatnonzero((self.task_class == way.task_class) & (self.option == way.option))

    def assign(self, rows: Ints, way: "Way", allots: Floats | float) -> None:
        self.task_class[rows], self.option[rows] = way.task_class, way.option
        self.allot[rows] = allots


class Way(NamedTuple):
    task_class: int
    option: int
    effort: Effort


@dataclass(frozen=True)
class Desk:
    rates: tuple[float, ...]
    decays: tuple[float, ...]
    rewards: tuple[float, ...]
    ways: tuple[Way, ...]  # in the order that settles ties
    rescaled: bool  # service times were divided by a speed

    @classmethod
    def of(cls, model: Model) -> "Desk":
        return cls(
            rates=tuple(tasks.arrival_rate for tasks in model.classes),
            decays=tuple(decay_of(tasks) for tasks in model.classes),
            rewards=tuple(tasks.reward for tasks in model.classes),
            ways=tuple(
                Way(index, option, effort)
                for index, tasks in enumerate(model.classes)
                for option, effort in enumerate(efforts_of(model, tasks))
            ),
            rescaled=model.stations[0].speed != 1,
        )

    def gain(self, way: Way, allots: Floats) -> Floats:
        """The reward to expect of a service."""
        return self.rewards[way.task_class] * way.effort.success * way.effort.in_time(allots)

    @cached_property
    def cut_offs(self) -> tuple[Floats, ...]:
        """For each way, the allotted times that are tried, longest first."""
        return tuple(self._cut_offs(way.effort) for way in self.ways)

    def _cut_offs(self, effort: Effort) -> Floats:
        service = effort.service
        if effort.allot is not None:
            return np.array([effort.allot])
        # Rounding in the division by speed must not cut off a service that just fits.
        slack = 1 + 1e-12 if self.rescaled else 1.0
        if isinstance(service, Deterministic):
            return np.array([math.inf if effort.noticed else service.value * slack])
        longest = tail_curve(service).edges[-1]
        if effort.decay and effort.expires != "in_queue":
            longest = min(longest, 40 / effort.decay)
        shortest = 1e-3 * min(typical_time(service), longest / 40)
        count = min(int(math.log(longest / shortest) / _GRID_STEP), _MOST_CUT_OFFS)
        grid = np.geomspace(shortest, longest, count)
        kinks = np.array(service.kinks())
        kinks = kinks[:: len(kinks) // _MOST_CUT_OFFS + 1]
        tried = merged_edges(shortest, longest, grid, kinks)[::-1] * slack
        return np.concatenate([[math.inf], tried]) if effort.noticed else tried
