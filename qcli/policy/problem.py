"""The scheduling problem at one server: the classes, and the actions that a policy can take."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.model.core import Model
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.piecewise import merged_edges
from qcli.policy.service_option import ServiceOption, patience_rate_of, service_options
from qcli.policy.tail_curves import tail_curve, typical_time

_GRID_STEP = 0.02  # the spacing of the candidate allotted times, in their logarithm
_MAX_CUT_OFFS = 800


class ActionTable(NamedTuple):
    """An action for each of many states: the class to serve, its option and the allotted time."""

    task_class: Ints
    option: Ints
    allot: Floats

    @classmethod
    def blank(cls, states: int) -> "ActionTable":
        """A table with no action yet in any state."""
        return cls(np.full(states, -1), np.zeros(states, np.int64), np.full(states, np.inf))

    def rows(self, choice: "ClassOption") -> Ints:
        """The states in which `choice` is used."""
        return np.flatnonzero(
            (self.task_class == choice.task_class) & (self.option == choice.option_index)
        )

    def assign(self, rows: Ints, choice: "ClassOption", allots: Floats | float) -> None:
        self.task_class[rows], self.option[rows] = choice.task_class, choice.option_index
        self.allot[rows] = allots


class ClassOption(NamedTuple):
    """A class together with one of its service options."""

    task_class: int
    option_index: int
    option: ServiceOption


@dataclass(frozen=True)
class SchedulingProblem:
    """The arrival rate, patience rate and reward of each class, and all their options."""

    rates: tuple[float, ...]
    patience_rates: tuple[float, ...]
    rewards: tuple[float, ...]
    choices: tuple[ClassOption, ...]  # in a tie, the first is chosen
    rescaled: bool  # service times were divided by a speed

    @classmethod
    def of(cls, model: Model) -> "SchedulingProblem":
        return cls(
            rates=tuple(tasks.arrival_rate for tasks in model.classes),
            patience_rates=tuple(patience_rate_of(tasks) for tasks in model.classes),
            rewards=tuple(tasks.reward for tasks in model.classes),
            choices=tuple(
                ClassOption(index, option_index, option)
                for index, tasks in enumerate(model.classes)
                for option_index, option in enumerate(service_options(model, tasks))
            ),
            rescaled=model.stations[0].speed != 1,
        )

    def gain(self, choice: ClassOption, allots: Floats) -> Floats:
        """The expected reward of one service, for each allotted time."""
        return (
            self.rewards[choice.task_class] * choice.option.success * choice.option.in_time(allots)
        )

    @cached_property
    def cut_offs(self) -> tuple[Floats, ...]:
        """For each of `choices`, the candidate allotted times, longest first."""
        return tuple(self._cut_offs(choice.option) for choice in self.choices)

    def _cut_offs(self, option: ServiceOption) -> Floats:
        service = option.service
        if option.allot is not None:
            return np.array([option.allot])
        # Rounding in the division by speed must not cut off a service that just fits.
        slack = 1 + 1e-12 if self.rescaled else 1.0
        if isinstance(service, Deterministic):
            return np.array([math.inf if option.noticed else service.value * slack])
        longest = tail_curve(service).edges[-1]
        if option.patience_rate and option.expires != "in_queue":
            longest = min(longest, 40 / option.patience_rate)
        shortest = 1e-3 * min(typical_time(service), longest / 40)
        count = min(int(math.log(longest / shortest) / _GRID_STEP), _MAX_CUT_OFFS)
        grid = np.geomspace(shortest, longest, count)
        kinks = np.array(service.kinks())
        kinks = kinks[:: len(kinks) // _MAX_CUT_OFFS + 1]
        candidates = merged_edges(shortest, longest, grid, kinks)[::-1] * slack
        return np.concatenate([[math.inf], candidates]) if option.noticed else candidates
