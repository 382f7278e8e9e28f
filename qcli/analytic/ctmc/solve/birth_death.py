"""One class at one station over time, where the state is a single number. It needs no scipy.

Servers on overtime would add a second number. But they do not count towards the staff, so where
nothing looks at how many are present, the rest of the station moves as if they had gone, and their
mean, which decays at the service rate, is all that is kept of them. A vector is that mean followed
by the chances of 0, 1, 2, ... other tasks.
"""

import copy
import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import INFINITE_COUNT, Regime, TimeSegment, staff_changes
from qcli.analytic.ctmc.solve.uniformization import TridiagonalUniformization
from qcli.analytic.solver import NON_QUEUEING_FEATURES
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Floats

# fmt: off
_FEATURES = NON_QUEUEING_FEATURES | {
    "servers", "infinite_servers", "capacity", "balk", "patience", "priorities:ignore",
    "arrival_profile", "shifts", "at_shift_end:hand_back", "speed_profile", "horizon",
}
# fmt: on
_NEGLIGIBLE = 1e-16  # so much chance is trimmed from each end of a vector
_UNSEEN = 1e-24  # share of the time: no task is followed from a number that is so rare
_MOST_SPILL = 3e-14  # of one piece
_KEPT_FLOWS = 100


class OutOfStatesError(Exception):
    """The vectors are too short."""


class OverloadedError(NotApplicableError):
    """There is no steady state to start from."""


def applies(model: Model) -> bool:
    if not features_of(model) <= _FEATURES:
        return False
    station, tasks = model.stations[0], model.classes[0]
    if not staff_falls(model):
        return True
    if station.at_shift_end == "hand_back":
        return tasks.patience is None  # a task that is handed back no longer gives up
    return station.capacity is None and not tasks.balk


def needs_overtime_states(model: Model, measure: Measure) -> bool:
    """Whether this is a figure of the law of the number present, which overtime blurs."""
    of_law = measure.kind.startswith("number_") or measure.kind == "idle_probability"
    return of_law and applies(model) and staff_falls(model)


def staff_falls(model: Model) -> bool:
    return any(after < before for before, after in staff_changes(model))


class BirthDeathDynamics:
    """With `size` None the queue is overloaded, and the only state is that of endless tasks."""

    def __init__(self, model: Model, size: int | None, effort: ChainBudget) -> None:
        station, tasks = model.stations[0], model.classes[0]
        self.effort, self.endless = effort, size is None
        self.numbers = np.arange(size, dtype=float) if size else np.array([2.0 * INFINITE_COUNT])
        self.mean_service = model.service_time(tasks).mean
        self.impatience = 1 / tasks.patience.mean if tasks.patience else 0.0
        self.works_overtime = station.at_shift_end == "finish"
        self._rate = 1 / tasks.arrivals.mean if tasks.arrivals else 1.0
        self.admitted = np.ones(len(self.numbers))
        for least, share in (*tasks.balk, (math.inf, 1.0)):
            self.admitted[self.numbers >= least] = 1 - share
        self.admitted[self.numbers >= (station.capacity or math.inf)] = 0.0
        self.most = 0  # the largest number that has had a chance
        self.longest_queue = 0
        self._flows: dict[Regime, tuple[slice, TridiagonalUniformization]] = {}
        self._paces: dict[Regime, float] = {}
        self._rates = lru_cache(_KEPT_FLOWS)(self._find_rates)

    @property
    def states(self) -> "BirthDeathDynamics":
        return self

    def with_effort(self, effort: ChainBudget) -> "BirthDeathDynamics":
        """As `Dynamics.with_effort`."""
        other = copy.copy(self)
        other.effort, other._flows, other._paces = effort, {}, dict(self._paces)
        return other

    def arrival_rate(self, regime: Regime) -> float:
        return self._rate * regime.rates[0]

    def service_rate(self, regime: Regime) -> float:
        return regime.speeds[0] / self.mean_service

    def is_overloaded(self, cycle: list[TimeSegment]) -> bool:
        """Whether a long queue gains at least as much as it loses. Each overtime takes a task."""
        staffs = [piece.regime.staff[0] for piece in (*cycle, cycle[0])]
        served = sum(p.length * p.regime.staff[0] * self.service_rate(p.regime) for p in cycle)
        served += self.works_overtime * sum(max(old - new, 0) for old, new in pairwise(staffs))
        joined = self.admitted[-1] * sum(p.length * self.arrival_rate(p.regime) for p in cycle)
        return not self.impatience and joined > 0 and joined >= served * (1 - 1e-12)

    def backlog(self, tasks: int) -> Floats:
        p = np.zeros(len(self.numbers) + 1)
        if (self.admitted[:tasks] == 1).all():
            p[1 + tasks] = 1.0
            return p
        p[1] = 1.0
        self.effort.spend(tasks * (5e-6 + 3e-9 * len(p)))
        for _ in range(tasks):
            joins = p[1:-1] * self.admitted[:-1]
            p[1:-1] -= joins
            p[2:] += joins
        return p

    def steady(self, regime: Regime) -> Floats:
        chances = np.exp(self._log_balance(regime))
        if chances[-1] > _NEGLIGIBLE**1.2:
            raise OutOfStatesError
        return np.concatenate([[0.0], chances / chances.sum()])

    def mass(self, p: Floats) -> float:
        return float(p[1:].sum())

    def pace(self, regime: Regime) -> float:
        return self._paces.get(regime, 0.0)

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        end, integral = np.zeros(len(p)), np.zeros(len(p))
        decay = self.service_rate(regime) * time
        end[0] = p[0] * math.exp(-decay)
        integral[0] = p[0] * time * (-math.expm1(-decay) / decay if decay else 1.0)
        if self.endless:
            end[1], integral[1] = 1.0, time
            return end, integral, np.zeros(1)
        self.effort.spend(1e-4 + 3e-8 * len(p))
        up, down = self._rates(regime)
        margin = 0
        while True:
            window, flow = self._flow(p[1:], regime, time, margin)
            moved, stayed = flow.advance(p[1:][window], time)
            spill = stayed[0] * down[window.start] + stayed[-1] * up[window.stop - 1]
            if spill <= _MOST_SPILL:
                break
            if window.stop == len(up) and stayed[-1] * up[-1] > _MOST_SPILL / 2:
                raise OutOfStatesError
            margin = 2 * margin + 8 + flow.size // 8
        end[1:][window], integral[1:][window] = moved, stayed
        end[1:] /= moved.sum()  # rounding builds up over thousands of steps
        integral[1:] *= time / stayed.sum() if time else 0.0
        self._note(regime, window.start + 1 + int((stayed >= _UNSEEN * time).nonzero()[0][-1]))
        self._paces[regime] = max(self.pace(regime), flow.rate)
        return end, integral, np.array([spill + 2 * _NEGLIGIBLE])

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats:
        """The mean overtime is left at 0: arrivals do not see it."""
        window, flow = self._flow(p[1:], regime, float(times.max()), 0)
        found = np.zeros((len(times), len(p)))
        found[:, 1:][:, window] = flow.at(p[1:][window], times)[0]
        return found

    def cross(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        (old,), (new,) = before.staff, after.staff
        if new < old and self.works_overtime:
            leaving = np.maximum(np.minimum(self.numbers, old) - new, 0.0)
            left = np.arange(len(leaving)) - (0 if self.endless else leaving.astype(int))
            p = np.concatenate([[p[0] + p[1:] @ leaving], np.bincount(left, p[1:], len(left))])
        return p, np.zeros(1)

    def vector(self, regime: Regime, quantity: Quantity) -> Floats:
        numbers, staff = self.numbers, regime.staff[0]
        arrivals, service = self.arrival_rate(regime), self.service_rate(regime)
        found = np.zeros(len(numbers) + 1)
        match quantity.name:
            case "number":
                found[0], found[1:] = 1.0, numbers
            case "busy" | "finished":
                found[0], found[1:] = 1.0, np.minimum(numbers, staff)
                found *= service if quantity.name == "finished" else 1.0
            case "duty":
                found[0], found[1:] = 1.0, staff
            case "queue" | "abandoned":
                found[1:] = np.maximum(numbers - staff, 0.0)
                found *= self.impatience if quantity.name == "abandoned" else 1.0
            case "speed":
                found[1:] = regime.speeds[0]
            case "arrived":
                found[1:] = arrivals
            case "offered":
                found[1:] = arrivals * self.mean_service
            case "admitted":
                found[1:] = arrivals * self.admitted
            case "dropped":
                found[1:] = arrivals * (1 - self.admitted)
            case "waited":
                found[1:] = arrivals * self.admitted * (numbers >= staff)
            case name:
                raise LookupError(name)
        return found

    def at_jump(self, before: Regime, after: Regime, quantity: Quantity) -> Floats:
        return np.zeros(len(self.numbers) + 1)

    def is_endless(self, station: int | None, task_class: int | None) -> bool:
        return self.endless

    def law(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """Whenever there is overtime, more are present than this law says."""
        return weights[1:], float(weights[0])

    def _note(self, regime: Regime, stop: int) -> None:
        self.most = max(self.most, stop - 1)
        self.longest_queue = max(self.longest_queue, stop - 1 - regime.staff[0])

    def _find_rates(self, regime: Regime) -> tuple[Floats, Floats]:
        busy = np.minimum(self.numbers, regime.staff[0])
        down = busy * self.service_rate(regime) + (self.numbers - busy) * self.impatience
        return self.arrival_rate(regime) * self.admitted, down

    def _log_balance(self, regime: Regime) -> Floats:
        """The logarithms of the steady state, up to a constant. The largest is 0."""
        up, down = self._rates(regime)
        steps = np.log(np.maximum(up[:-1], 1e-300)) - np.log(np.maximum(down[1:], 1e-100))
        logs = np.concatenate([[0.0], np.cumsum(steps)])
        return np.asarray(logs - logs.max())

    def _flow(
        self, p: Floats, regime: Regime, time: float, margin: int
    ) -> tuple[slice, TridiagonalUniformization]:
        """On the numbers that have a chance now, and those that they can drift to in `time`."""
        up, down = self._rates(regime)
        low = int(np.searchsorted(np.cumsum(p), _NEGLIGIBLE))
        high = len(p) - 1 - int(np.searchsorted(np.cumsum(p[::-1]), _NEGLIGIBLE))
        moves = (up[low] + down[high]) * time
        likely = (self._log_balance(regime) > math.log(_MOST_SPILL / (moves + 1))).nonzero()[0]
        spread = 8 * math.sqrt(moves) + 12
        lowest = max(min(low, likely[0]), low - max(down[low] - up[low], 0.0) * time - spread)
        highest = min(max(high, likely[-1]), high + max(up[high] - down[high], 0.0) * time + spread)
        start, stop = max(int(lowest) - margin, 0), min(int(highest) + margin + 2, len(p))
        if regime in self._flows:
            window, flow = self._flows[regime]
            if (
                window.start <= start
                and stop <= window.stop
                and flow.size < 2 * (stop - start) + 50
            ):
                return window, flow
        window = slice(max(start - 4, 0), min(stop + 4, len(p)))
        rises, falls = up[window][:-1], down[window][1:]
        out = np.append(rises, 0.0) + np.append(0.0, falls)
        if len(self._flows) >= _KEPT_FLOWS:
            self._flows.popitem()
        self._flows[regime] = window, TridiagonalUniformization(rises, falls, out, self.effort)
        return self._flows[regime]
