"""A fast path for one class at one station over time: a birth-death process, with no SciPy.

Servers on overtime would add a second dimension. But they do not count towards the staffing, so if
no rule depends on the number present, the rest of the station evolves as if they had left with
their tasks. Only their mean number is kept, and it decays at the service rate. A state vector is
that mean, followed by the probabilities of 0, 1, 2, ... other tasks.
"""

import copy
import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.occupation import Stays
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
_NEGLIGIBLE = 1e-16  # this much probability is trimmed from each end of a distribution
_MIN_TIME_SHARE = 1e-24  # fraction of time; tagged tasks do not enter from rarer states
_MAX_BOUNDARY_MASS = 3e-14  # per time segment
_CACHE_SIZE = 100


class OutOfStatesError(Exception):
    """The state vector is too short for the distribution."""


class OverloadedError(NotApplicableError):
    """There is no steady state to start from."""


def applies(model: Model) -> bool:
    """Whether the model is a birth-death process, apart from the mean overtime."""
    if not features_of(model) <= _FEATURES:
        return False
    station, tasks = model.stations[0], model.classes[0]
    if not staff_falls(model):
        return True
    if station.at_shift_end == "hand_back":
        return tasks.patience is None  # a task that is handed back does not abandon
    return station.capacity is None and not tasks.balk


def needs_overtime_states(model: Model, measure: Measure) -> bool:
    """Whether the measure needs the distribution of the number present, including overtime."""
    needs_distribution = measure.kind.startswith("number_") or measure.kind == "idle_probability"
    return needs_distribution and applies(model) and staff_falls(model)


def staff_falls(model: Model) -> bool:
    """Whether any shift change reduces the number of servers."""
    return any(after < before for before, after in staff_changes(model))


class BirthDeathDynamics:
    """The `ChainDynamics` and `ChainStates` of a birth-death process on 0, ..., `size` - 1.

    With `size` None the queue is saturated, and the only state is that of infinitely many tasks.
    """

    def __init__(self, model: Model, size: int | None, budget: ChainBudget) -> None:
        station, tasks = model.stations[0], model.classes[0]
        self.budget, self.saturated = budget, size is None
        self.numbers = np.arange(size, dtype=float) if size else np.array([2.0 * INFINITE_COUNT])
        self.mean_service = model.service_time(tasks).mean
        self.abandonment_rate = 1 / tasks.patience.mean if tasks.patience else 0.0
        self.works_overtime = station.at_shift_end == "finish"
        self._rate = 1 / tasks.arrivals.mean if tasks.arrivals else 1.0
        self.admitted = np.ones(len(self.numbers))
        for least, share in tasks.balk:
            self.admitted[self.numbers >= least] = 1 - share
        self.admitted[self.numbers >= (station.capacity or math.inf)] = 0.0
        self.max_number = 0  # the largest number present that has had non-negligible probability
        self.longest_queue = 0
        self._propagators: dict[Regime, tuple[slice, TridiagonalUniformization]] = {}
        self._max_rates: dict[Regime, float] = {}
        self._rates = lru_cache(_CACHE_SIZE)(self._find_rates)

    @property
    def states(self) -> "BirthDeathDynamics":
        return self

    def with_budget(self, budget: ChainBudget) -> "BirthDeathDynamics":
        """As `ChainDynamics.with_budget`."""
        other = copy.copy(self)
        other.budget, other._propagators, other._max_rates = budget, {}, dict(self._max_rates)
        return other

    def arrival_rate(self, regime: Regime) -> float:
        return self._rate * regime.rates[0]

    def service_rate(self, regime: Regime) -> float:
        return regime.speeds[0] / self.mean_service

    def is_overloaded(self, cycle: list[TimeSegment]) -> bool:
        """Whether a long queue gains at least as many tasks per cycle as it loses.

        Each server that goes into overtime removes one more task.
        """
        staffs = [segment.regime.staff[0] for segment in (*cycle, cycle[0])]
        served = sum(p.length * p.regime.staff[0] * self.service_rate(p.regime) for p in cycle)
        if self.works_overtime:
            served += sum(max(old - new, 0) for old, new in pairwise(staffs))
        joined = self.admitted[-1] * sum(p.length * self.arrival_rate(p.regime) for p in cycle)
        return not self.abandonment_rate and joined > 0 and joined >= served * (1 - 1e-12)

    def backlog(self, tasks: int) -> Floats:
        """The state vector after this many tasks have arrived at once at an empty station."""
        p = np.zeros(len(self.numbers) + 1)
        if (self.admitted[:tasks] == 1).all():
            p[1 + tasks] = 1.0
            return p
        p[1] = 1.0
        self.budget.spend(tasks * (5e-6 + 3e-9 * len(p)))
        for _ in range(tasks):
            joins = p[1:-1] * self.admitted[:-1]
            p[1:-1] -= joins
            p[2:] += joins
        return p

    def steady(self, regime: Regime) -> Floats:
        """The stationary distribution under a constant regime, as a state vector."""
        probabilities = np.exp(self._log_stationary(regime))
        if probabilities[-1] > _NEGLIGIBLE**1.2:
            raise OutOfStatesError
        return np.concatenate([[0.0], probabilities / probabilities.sum()])

    def mass(self, p: Floats) -> float:
        return float(p[1:].sum())

    def max_rate(self, regime: Regime) -> float:
        return self._max_rates.get(regime, 0.0)

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        end, integral = np.zeros(len(p)), np.zeros(len(p))
        decay = self.service_rate(regime) * time
        end[0] = p[0] * math.exp(-decay)
        integral[0] = p[0] * time * (-math.expm1(-decay) / decay if decay else 1.0)
        if self.saturated:
            end[1], integral[1] = 1.0, time
            return end, integral, np.zeros(1)
        self.budget.spend(1e-4 + 3e-8 * len(p))
        up, down = self._rates(regime)
        margin = 0
        while True:
            window, propagator = self._propagator(p[1:], regime, time, margin)
            moved, stayed = propagator.advance(p[1:][window], time)
            boundary_mass = stayed[0] * down[window.start] + stayed[-1] * up[window.stop - 1]
            if boundary_mass <= _MAX_BOUNDARY_MASS:
                break
            if window.stop == len(up) and stayed[-1] * up[-1] > _MAX_BOUNDARY_MASS / 2:
                raise OutOfStatesError
            margin = 2 * margin + 8 + propagator.size // 8
        end[1:][window], integral[1:][window] = moved, stayed
        end[1:] /= moved.sum()  # rounding builds up over thousands of steps
        integral[1:] *= time / stayed.sum() if time else 0.0
        highest = window.start + int((stayed >= _MIN_TIME_SHARE * time).nonzero()[0][-1])
        self.max_number = max(self.max_number, highest)
        self.longest_queue = max(self.longest_queue, highest - regime.staff[0])
        self._max_rates[regime] = max(self.max_rate(regime), propagator.rate)
        return end, integral, np.array([boundary_mass + 2 * _NEGLIGIBLE])

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats:
        """As `ChainDynamics.at`. The mean overtime is left at 0, since it affects no arrival."""
        window, propagator = self._propagator(p[1:], regime, float(times.max()), 0)
        found = np.zeros((len(times), len(p)))
        found[:, 1:][:, window] = propagator.at(p[1:][window], times)[0]
        return found

    def change_regime(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        (old,), (new,) = before.staff, after.staff
        if new < old and self.works_overtime:
            leaving = np.maximum(np.minimum(self.numbers, old) - new, 0.0)
            left = np.arange(len(leaving)) - (0 if self.saturated else leaving.astype(int))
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
                found *= self.abandonment_rate if quantity.name == "abandoned" else 1.0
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

    def is_saturated(self, station: int | None, task_class: int | None) -> bool:
        return self.saturated

    def starves(self, stays: Stays, station: int | None, task_class: int | None) -> bool:
        return False

    def number_distribution(
        self, weights: Floats, regime: Regime, station: int | None, task_class: int | None
    ) -> tuple[Floats, float]:
        """The number present without the tasks in overtime, and the mean number of those."""
        return weights[1:], float(weights[0])

    def _find_rates(self, regime: Regime) -> tuple[Floats, Floats]:
        """The birth rates and the death rates."""
        busy = np.minimum(self.numbers, regime.staff[0])
        down = busy * self.service_rate(regime) + (self.numbers - busy) * self.abandonment_rate
        return self.arrival_rate(regime) * self.admitted, down

    def _log_stationary(self, regime: Regime) -> Floats:
        """The log of the stationary distribution by detailed balance, shifted to a maximum of 0."""
        up, down = (rates * self.mean_service for rates in self._rates(regime))
        steps = np.log(np.maximum(up[:-1], 1e-300)) - np.log(np.maximum(down[1:], 1e-100))
        logs = np.concatenate([[0.0], np.cumsum(steps)])
        return np.asarray(logs - logs.max())

    def _propagator(
        self, p: Floats, regime: Regime, time: float, margin: int
    ) -> tuple[slice, TridiagonalUniformization]:
        """A propagator on the window of states that have probability or can get it in `time`."""
        up, down = self._rates(regime)
        low = int(np.searchsorted(np.cumsum(p), _NEGLIGIBLE))
        high = len(p) - 1 - int(np.searchsorted(np.cumsum(p[::-1]), _NEGLIGIBLE))
        jumps = (up[low] + down[high]) * time
        likely = (
            self._log_stationary(regime) > math.log(_MAX_BOUNDARY_MASS / (jumps + 1))
        ).nonzero()[0]
        spread = 8 * math.sqrt(jumps) + 12
        lowest = max(min(low, likely[0]), low - max(down[low] - up[low], 0.0) * time - spread)
        highest = min(max(high, likely[-1]), high + max(up[high] - down[high], 0.0) * time + spread)
        start, stop = max(int(lowest) - margin, 0), min(int(highest) + margin + 2, len(p))
        if regime in self._propagators:
            window, propagator = self._propagators[regime]
            if (
                window.start <= start
                and stop <= window.stop
                and propagator.size < 2 * (stop - start) + 50
            ):
                return window, propagator
        window = slice(max(start - 4, 0), min(stop + 4, len(p)))
        rises, falls = up[window][:-1], down[window][1:]
        out = np.append(rises, 0.0) + np.append(0.0, falls)
        if len(self._propagators) >= _CACHE_SIZE:
            self._propagators.popitem()
        self._propagators[regime] = (
            window,
            TridiagonalUniformization(rises, falls, out, self.budget),
        )
        return self._propagators[regime]
