"""What the model itself says about how far a simulated estimate can be trusted."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from qcli.model.core import Station
from qcli.model.distributions import Distribution, Frechet, Lognormal, Mixture, Pareto, Weibull
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Floats
from qcli.simulation.kernel import codes
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.slots import Place
from qcli.simulation.statistics.restarts import infinite_restart_moments
from qcli.simulation.statistics.run_length import Rates, RunLengthRules

# The moment of the service time that must be finite for a measure to be finite, in an unlimited
# queue.
_MOMENT_NEEDED = {
    "mean_wait": 2,
    "mean_response": 2,
    "mean_queue": 2,
    "mean_number": 2,
    "mean_storage": 2,
    "wait_sd": 3,
    "response_sd": 3,
    "number_variance": 3,
}
_MAY_BE_MISSED = 10  # the expected number of events up to which a run may see none
_WAITS = {"mean_wait", "wait_sd", "wait_probability", "mean_queue", "wait_within"}
_FAILURES = {"capacity", "sections", "balk", "patience", "supersede", "allot", "success", "options"}


class ModelDiagnostics:
    """Facts about a model that affect intervals: heavy tails, rare events, impossible events."""

    def __init__(self, loads: LoadAnalysis) -> None:
        self._loads, self._model = loads, loads.model
        self.length_rules = RunLengthRules(loads)

    @property
    def is_random(self) -> bool:
        """Whether anything in the model is random."""
        return self._loads.is_random

    @cached_property
    def _infinite(self) -> dict[str, dict[int, int]]:
        kinds = {"Service": self.length_rules.services, "Repair": self.length_rules.repairs}
        return {
            kind: _lowest_infinite_moments(distributions) for kind, distributions in kinds.items()
        }

    @cached_property
    def _moments(self) -> dict[int, int]:
        """For each station, the lowest infinite moment of its service or repair time, if any."""
        found = dict[int, int]()
        for orders in self._infinite.values():
            found |= {s: min(order, found.get(s, order)) for s, order in orders.items()}
        return found

    def mean_service(self, place: Place) -> float:
        """Return the mean service time at a place that is a station, or else 0."""
        return self._loads.mean_services.get(place[1], 0.0) if isinstance(place[1], int) else 0.0

    def lowest_infinite_moment(self, station: int) -> float:
        """Return the order of the lowest infinite moment at a station, or infinity if none is."""
        return self._moments.get(station, math.inf)

    def may_be_infinite(self, measure: Measure, place: Place) -> bool:
        """Return whether heavy tails may make a measure infinite, though every run is finite."""
        needed = _MOMENT_NEEDED.get(measure.kind, 0)
        if needed and self._restarts_without_bound(place, needed):
            return True
        if not self._moments or not needed:
            return False
        for s in [place[1]] if isinstance(place[1], int) else self._moments:
            order, station = self.lowest_infinite_moment(s), self._model.stations[s]
            is_protected = station.servers == math.inf or station.discipline == "ps"
            is_protected |= station.capacity is not None or not self._loads.can_accumulate
            own = measure.dimension == "time" and (
                station.servers < math.inf or "resp" in measure.kind
            )
            if order < needed and own if is_protected else order <= needed:
                return True
        return False

    @cached_property
    def _restart_moments(self) -> dict[int, int]:
        return infinite_restart_moments(self._loads)

    def _restarts_without_bound(self, place: Place, needed: int) -> bool:
        """Return whether restarts may make the `needed` moment infinite at a place."""
        kind, station, k = place
        orders = [order for s, order in self._restart_moments.items() if station in (s, None)]
        if kind != "at" or not orders:
            return False
        if k is not None and not {"step_priority", "discipline:lcfs"} & self._loads.features:
            classes = self._model.classes
            if classes[k].priority == min(tasks.priority for tasks in classes):
                return False  # it is never preempted
        return min(orders) <= needed and self._loads.can_accumulate

    def variance_may_be_underestimated(self, place: Place, visits: float) -> bool:
        """Return whether a run is too short to see the services that dominate the variance."""
        needed = self.length_rules.visits_for_variance
        if isinstance(place[1], int):
            return visits < needed.get(place[1], 0.0)
        return visits < max(needed.values(), default=0.0)

    @property
    def min_visits(self) -> float:
        """The visits that a run needs in order to see enough of the model's rare, large events."""
        return max(self.length_rules.visits_for_waits, self.length_rules.visits_for_sums)

    def may_be_underestimated(self, measure: Measure, visits: float) -> bool:
        """Return whether a measure depends on large jobs of which the run has seen too few."""
        return measure.kind in _MOMENT_NEEDED and visits < self.length_rules.visits_for_waits

    def is_hidden_by_overload(self, measure: Measure, plan: SimulationPlan, place: Place) -> bool:
        """Return whether a measure depends on tasks that an unstable queue still serves promptly.

        The kernel counts every task that joins such a queue as having an infinite wait.
        """
        _, station, k = place
        overloaded = plan.changing["queues"]["unstable_from"] < codes.UNLIMITED
        owners = np.repeat(
            np.arange(len(self._model.stations)), plan.changing["stations"]["queue_count"]
        )
        disciplines = {
            self._model.stations[s].discipline for s in owners[overloaded] if station in (s, None)
        }
        if measure.kind.endswith(("_within", "_percentile")) and measure.dimension != "size":
            return bool({"lcfs", "sjf"} & disciplines)
        # All the tasks of one class may be short enough to be served.
        of_backlog = measure.kind in _MOMENT_NEEDED or measure.kind.startswith(
            ("number_", "idle", "storage")
        )
        return "sjf" in disciplines and k is not None and of_backlog

    def may_have_many_atoms(self, plan: SimulationPlan, quantity: str) -> bool:
        """Return whether a wait, response time or storage may have many atoms (point masses).

        A single fixed time, met once by tasks that arrive singly at random, gives at most one.
        """
        if not plan.atoms:
            return False
        if quantity == "storage" or len(plan.atoms) > 1 or plan.cells.is_network:
            return True
        classes = self._model.classes
        in_step = any(c.population or (c.arrivals and c.arrivals.atoms()) for c in classes)
        sources = plan.changing["sources"]
        return in_step or bool(sources["batch"].any() or sources["backlog"].any())

    def se_inflation(self, visits: float) -> float:
        """Return a heuristic factor on standard errors, for runs with few long services."""
        return 1 + 6 * math.sqrt(min(self.length_rules.tail_visits / visits, 0.1))

    def unseen_work_share(self, time: float) -> float:
        """Return the share of all work in the largest jobs, if a run this long may miss them.

        The control variates assume that this work arrives, so it biases a controlled estimate.
        """
        by_class = [(work / rate, rate) for rate, work in self._loads.class_work.values() if rate]
        by_service = [
            (mean / self._loads.speed(s), part_rate)
            for s, services in self._loads.services.items()
            for service, rate in services.items()
            for mean, part_rate in _component_means(service, rate)
        ]
        return max(_unseen_share(by_class, time), _unseen_share(by_service, time))

    @cached_property
    def _sources(self) -> float:
        return sum(tasks.population or math.inf for tasks in self._model.classes)

    def warnings(self) -> list[str]:
        """Return the warnings that hold for this model however long the run is."""
        found = list[str]()
        for kind, orders in self._infinite.items():
            found += _heavy_tail_warnings(kind, self._named(orders))
        found += [
            f"The {spacings.name} has infinite variance, so the intervals of rates, utilization and"
            " numbers present cannot be trusted."
            for spacings in self.length_rules.spacings
            if spacings.distribution.moment(2) == math.inf
        ]
        found += _heavy_tail_warnings(
            "Service with its restarts", self._named(self._restart_moments)
        )
        if restarted := ", ".join(self._long_tailed_restarts()):
            found.append(
                f"Service at {restarted} has a long tail and restarts when preempted, so a rare"
                " task may almost never finish. A run seldom sees one, so its results cannot be"
                " trusted for the long run."
            )
        return found

    def _named(self, by_station: dict[int, int]) -> dict[str, int]:
        return {self._model.stations[s].name: order for s, order in by_station.items()}

    def _long_tailed_restarts(self) -> Iterator[str]:
        """Yield the stations that restart long-tailed services, which may almost never finish."""
        ranked = {"priority", "step_priority"} & self._loads.features
        for s, distributions in self.length_rules.services.items():
            station = self._model.stations[s]
            interrupts = station.discipline == "lcfs" or (ranked and station.priorities == "obey")
            if (
                station.preemption == "restart"
                and interrupts
                and any(map(_is_long_tailed, distributions))
            ):
                yield station.name

    def is_impossible(self, measure: Measure, place: Place) -> bool:
        """Return whether the model rules out an event that the run never saw."""
        kind, features = measure.kind, self._loads.features
        if self._loads.has_unknown_features:
            return False
        if not self._loads.is_random:
            return True
        if kind in ("wait_sd", "response_sd") or kind.startswith("mean_storage"):
            return kind != "wait_sd" or self.is_impossible(Measure("mean_wait"), place)
        at = [self._model.stations[place[1]]] if isinstance(place[1], int) else self._model.stations
        own = (
            self._model.classes
            if place[2] is None or place[0] != "at"
            else [self._model.classes[place[2]]]
        )
        if kind == "blocking":
            return not any(map(_can_fill, at)) and not any(tasks.balk for tasks in own)
        if kind == "abandonment":
            return not any(tasks.patience or tasks.supersede for tasks in own)
        if kind in ("success", "reward_share"):
            return not _FAILURES & features
        if kind in ("number_over", "number_equals"):
            sources = sum(tasks.population or math.inf for tasks in own)
            most = min(sum(math.inf if s.capacity is None else s.capacity for s in at), sources)
            return measure.argument >= most if kind == "number_over" else measure.argument > most
        if kind in _WAITS and not {"when_full:block", "breakdowns", "shifts", "groups"} & features:
            served = all(s.servers >= min(self._sources, s.capacity or math.inf) for s in at)
            return served and (kind != "wait_within" or not _FAILURES & features)
        return False

    def control_columns(
        self, plan: SimulationPlan, controls: Floats, first: int, *, steady: bool
    ) -> Floats:
        """Return the regressors: all controls of target `first`, and two for each other target.

        Controls whose variance would be infinite are left out.
        """
        others = [d for d in range(len(plan.control_targets)) if d != first]
        sums = np.moveaxis(controls, 0, -1)
        arrivals, by_work, draws, draws_by_work, squares, change, square_change = sums
        distributions = {tasks.arrivals for tasks in self._model.classes if tasks.arrivals}
        distributions.update(
            distribution
            for target in plan.control_targets
            for distribution in self._loads.services[target.station]
        )
        infinite = (
            n
            for n in range(2, 6)
            if any(distribution.moment(n) == math.inf for distribution in distributions)
        )
        order = next(infinite, math.inf)
        columns = [arrivals[first], draws[first]] if order > 2 else [draws[first]]
        if order > 4:
            columns += [by_work[first], draws_by_work[first], squares[first]]
            columns += [square_change[first], change[first]] if steady else []
            for d in others:
                quadratic = 2 * (by_work[d] + draws_by_work[d]) + squares[d]
                if steady:
                    quadratic = quadratic - square_change[d]
                columns += [quadratic, arrivals[d] + draws[d]]
        return np.array(columns).T


def _component_means(distribution: Distribution, rate: float) -> Iterator[tuple[float, float]]:
    """Yield the mean and the rate of each part of a mixture, or of the whole distribution."""
    if isinstance(distribution, Mixture):
        for weight, part in zip(distribution.weights, distribution.parts, strict=True):
            yield from _component_means(part, rate * weight)
    else:
        yield distribution.mean, rate


def _unseen_share(jobs: list[tuple[float, float]], time: float) -> float:
    """Return the share of work in the largest (size, rate) pairs that may not occur in `time`."""
    expected = unseen = 0.0
    for size, rate in sorted(jobs, reverse=True):
        expected += rate * time
        if expected > _MAY_BE_MISSED:
            break
        unseen += size * rate
    return unseen / sum(size * rate for size, rate in jobs) if 0 < unseen < math.inf else 0.0


def _heavy_tail_warnings(kind: str, names: dict[str, int]) -> Iterator[str]:
    """Yield warnings, given the order of the lowest infinite moment at each named station."""
    if infinite_variance := ", ".join(name for name, order in names.items() if order <= 2):
        yield (
            f"{kind} at {infinite_variance} has infinite variance. Mean waits may be infinite"
            " although every run gives a number, and the intervals cannot be trusted. Percentiles"
            " and shares are more reliable."
        )
    if heavy := ", ".join(name for name, order in names.items() if 2 < order <= 4):
        yield (
            f"{kind} at {heavy} has such a heavy tail that estimates of mean waits have infinite"
            " variance. They tend to come out low, and their intervals cannot be trusted."
        )


def _lowest_infinite_moments(by_station: dict[int, Rates]) -> dict[int, int]:
    found = {}
    for s, distributions in by_station.items():
        orders = (
            n
            for n in range(1, 6)
            if any(distribution.moment(n) == math.inf for distribution in distributions)
        )
        if order := next(orders, 0):
            found[s] = order
    return found


def _is_long_tailed(distribution: Distribution) -> bool:
    """Return whether the tail decays more slowly than any exponential."""
    if isinstance(distribution, Mixture):
        return any(map(_is_long_tailed, distribution.parts))
    stretched = isinstance(distribution, Weibull) and distribution.shape < 1
    return stretched or isinstance(distribution, Lognormal | Pareto | Frechet)


def _can_fill(station: Station) -> bool:
    return station.capacity is not None or bool(station.sections)
