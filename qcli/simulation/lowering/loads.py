"""What the model alone shows about load: how busy stations are, and which queues are unstable."""

import math
from collections import defaultdict
from functools import cached_property
from itertools import pairwise

from qcli.model.core import Model, Station, TaskClass, Visit
from qcli.model.distributions import Distribution
from qcli.model.features import features_of
from qcli.simulation.lowering.flows import Continuation, MeanFlows, QueueLevel
from qcli.simulation.lowering.known_features import KNOWN_FEATURES
from qcli.simulation.lowering.skills import groups_of, skills_of

_MAX_PAIRS = 200_000  # class-station pairs in `next` tables; beyond this, classes are sampled
_MAX_ROUNDS = 200
_TOLERANCE = 1e-9
# With these features, a station can be unstable even at a load below 1.
_COMPLICATES_STABILITY = {
    "when_full:block",
    "preemption:restart",
    "preemption:resample",
    "interrupt_cost",
    "groups",
    "retry",
    "shortest",
    "if_busy",
    "step_size",
    "step_priority",
    "completion:unnoticed",
    "options",
    "breakdowns",
}


def has_unlimited_arrivals(tasks: TaskClass) -> bool:
    """Return whether the class keeps arriving, however many of its tasks are present."""
    return not tasks.population and not (tasks.balk and tasks.balk[-1][1] >= 1)


def can_accumulate_at(tasks: TaskClass, *, shared: bool) -> bool:
    """Return whether nothing in the class bounds its number at a station.

    Under processor sharing (`shared`) every task starts at once, so only a deadline that applies in
    service is a bound.
    """
    if shared:
        return has_unlimited_arrivals(tasks) and not (
            tasks.patience and tasks.expires == "in_service"
        )
    return has_unlimited_arrivals(tasks) and not (tasks.patience or tasks.supersede)


class LoadAnalysis:
    """The offered load of a model, by station, priority level and class, ignoring losses.

    It guides the length of a run and decides stability. No estimate is computed from it.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.features = model, features_of(model)
        self.has_unknown_features = not self.features <= KNOWN_FEATURES
        self.skills = [skills_of(model, station) for station in model.stations]
        self.flows = MeanFlows(model, self.skills)
        self.work: dict[QueueLevel, float] = defaultdict(float)  # offered per unit of time
        # Visit rates, by station and service distribution.
        self.services: dict[int, dict[Distribution, float]] = defaultdict(dict)
        # The levels that some class joins with random service times, and with random arrivals.
        self._random_service, self._random_arrivals = set[QueueLevel](), set[QueueLevel]()
        self.task_rate = self.visit_rate = self.longest_task = 0.0
        # Arrival rate, and work per unit of time.
        self.class_work: dict[int, tuple[float, float]] = {}
        tables = {id(tasks.next) for tasks in model.classes}
        senders = sum(bool(station.next) for station in model.stations)
        self._stride = max(math.ceil(len(model.classes) * senders / _MAX_PAIRS), 1)
        self.is_fully_analysed = (
            self._stride == 1 and len(tables) * len(model.stations) < 20 * _MAX_PAIRS
        )
        for k in range(0, len(model.classes), self._stride):
            self._add_class(k)

    def _add_class(self, k: int) -> None:
        tasks, flows = self.model.classes[k], self.flows
        visits = [(visit, n, flows.mean(tasks, visit)) for visit, n in flows.visits(k) if n]
        total_service = sum(n * mean / self.speed(visit.station) for visit, n, mean in visits)
        rate = self._stride * self._rate(tasks, visits, total_service)
        self.task_rate += rate
        self.longest_task = max(
            self.longest_task, total_service if total_service < math.inf else 0.0
        )
        self.class_work[k] = rate, rate * total_service
        for visit, n, mean in visits:
            self.visit_rate += rate * n
            if mean and rate:
                level = flows.level(k, visit)
                self.work[level] += rate * n * mean
                distributions, distribution = (
                    self.services[visit.station],
                    flows.distribution(tasks, visit),
                )
                distributions[distribution] = distributions.get(distribution, 0.0) + rate * n
                if distribution.variance:
                    self._random_service.add(level)
                if _arrives_at_random(tasks):
                    self._random_arrivals.add(level)

    def _rate(
        self, tasks: TaskClass, visits: list[tuple[Visit, float, float]], total_service: float
    ) -> float:
        """Return the class's arrival rate. For a closed class it is the asymptotic upper bound."""
        if tasks.arrival_profile and self.model.horizon is not None:
            return max(tasks.arrival_profile.values) * (tasks.batch.mean if tasks.batch else 1.0)
        if not (tasks.population and tasks.think):
            return tasks.arrival_rate
        demands = [n * mean / (self.capacities[v.station] or math.inf) for v, n, mean in visits]
        cycle_time = max((tasks.think.mean + total_service) / tasks.population, *demands, 0.0)
        return 1 / cycle_time if cycle_time else 1.0

    def speed(self, s: int) -> float:
        """Return the highest speed of station `s`."""
        station = self.model.stations[s]
        return (
            station.speed * max(station.speed_profile.values if station.speed_profile else [1]) or 1
        )

    @cached_property
    def capacities(self) -> list[float]:
        """The work that each station can do per unit of time, in the long run."""
        return [
            _capacity(station, range(len(groups_of(station))), self.model.period)
            for station in self.model.stations
        ]

    @cached_property
    def load(self) -> list[float]:
        """Each station's offered work divided by its capacity, if no task were lost."""
        totals = [0.0] * len(self.model.stations)
        for level, work in self.work.items():
            totals[level.station] += work
        return [
            0.0 if not work or capacity == math.inf else work / capacity if capacity else math.inf
            for work, capacity in zip(totals, self.capacities, strict=True)
        ]

    @cached_property
    def mean_services(self) -> dict[int, float]:
        """The mean service time at each station that has visits."""
        return {
            s: sum(n * distribution.mean for distribution, n in distributions.items())
            / rate
            / self.speed(s)
            for s, distributions in self.services.items()
            if (rate := sum(distributions.values()))
        }

    @cached_property
    def is_random(self) -> bool:
        """Whether anything in the model may be random."""
        if self.has_unknown_features:
            return True
        classes, stations = self.model.classes, self.model.stations
        distributions = [distribution for found in self.services.values() for distribution in found]
        distributions += [
            distribution
            for c in classes
            for distribution in (c.arrivals, c.think, c.batch, c.patience)
            if distribution
        ]
        random_features = {
            "arrival_profile",
            "choose",
            "repeat",
            "next",
            "shortest",
            "retry",
            "balk",
            "size",
        }
        drawn = any(s.breakdowns or "random" in (s.pick, s.discipline) for s in stations)
        return (
            drawn
            or bool(random_features & self.features)
            or any(distribution.variance for distribution in distributions)
        )

    @cached_property
    def can_accumulate(self) -> bool:
        """Whether the number of tasks of some class has no bound."""
        shared = "discipline:ps" in self.features
        return any(can_accumulate_at(tasks, shared=shared) for tasks in self.model.classes)

    @cached_property
    def is_stable(self) -> bool:
        """True if the model alone shows that it is stable. False leaves the question open."""
        if self.has_unknown_features:
            return False
        if not self.can_accumulate and "retry" not in self.features:
            return True
        if _COMPLICATES_STABILITY & self.features or {"network", "priority"} <= self.features:
            return False
        stations = zip(self.model.stations, self.load, strict=True)
        return all(load < 1 - _TOLERANCE or s.capacity is not None for s, load in stations)

    def unstable_levels(self) -> set[QueueLevel]:
        """Return the highest unstable priority level of each queue that is provably unstable.

        A saturated station passes on only what it serves, so this iterates to a fixed point.
        """
        if self.has_unknown_features:
            return set()
        found = {QueueLevel(s, 0, 0) for s, capacity in enumerate(self.capacities) if capacity == 0}
        skilled = any(len(skills.groups) > 1 for skills in self.skills)
        if not self.is_fully_analysed or not (skilled or max(self.load) > 1 - _TOLERANCE):
            return found
        shares: dict[QueueLevel, float] = {}
        for _ in range(_MAX_ROUNDS):
            full, new = self._saturate(
                self._guaranteed_work(self._continuation(shares)), smoothed=bool(shares)
            )
            change = max(
                (abs(new.get(x, 1) - shares.get(x, 1)) for x in {*new, *shares}), default=0
            )
            if change < _TOLERANCE / 100:
                return found | full
            # With feedback, the undamped iteration can oscillate.
            loops = bool(shares) and change < 0.999 and "network" in self.features
            shares = (
                {x: (new.get(x, 1) + shares.get(x, 1)) / 2 for x in {*new, *shares}}
                if loops
                else new
            )
        return found

    def _guaranteed_work(self, continuation: Continuation) -> dict[QueueLevel, float]:
        """Return a lower bound on the work that joins each level and stays until it is served."""
        work: dict[QueueLevel, float] = defaultdict(float)
        for k, tasks in enumerate(self.model.classes):
            if not self._is_never_lost(tasks) or (tasks.size and "step_size" in self.features):
                continue
            for visit, n in self.flows.visits(k, continuation):
                station = self.model.stations[visit.station]
                if n and station.capacity is None and k not in (station.sections or ()):
                    mean = self.flows.mean(tasks, visit)
                    work[self.flows.level(k, visit)] += tasks.arrival_rate * n * mean
        return work

    def _continuation(self, shares: dict[QueueLevel, float]) -> Continuation:
        """Return a lower bound on the share of tasks that continue after a visit to a level."""
        uncertain = (
            not all(map(self._is_never_lost, self.model.classes))
            or _COMPLICATES_STABILITY & self.features
        )
        lossy = {"capacity", "sections"} & self.features

        def continuation(tasks: TaskClass, level: QueueLevel) -> float:
            station, load = self.model.stations[level.station], self.load[level.station]
            if station.capacity is not None or station.sections or _may_waste_capacity(station):
                return 0.0
            if "when_full:block" in self.features:
                return 0.0
            is_order_neutral = (
                station.discipline in ("fcfs", "random", "edf") or len(self.model.classes) == 1
            )
            if load >= 1 and (
                uncertain or lossy or not is_order_neutral or can_exceed_capacity(station)
            ):
                return 0.0  # its output may differ from what its guaranteed work suggests
            return shares.get(level, 1.0)

        return continuation

    def _saturate(
        self, work: dict[QueueLevel, float], *, smoothed: bool
    ) -> tuple[set[QueueLevel], dict[QueueLevel, float]]:
        """Return the first overloaded level of each queue, and the share served at such levels."""
        full: dict[tuple[int, int], QueueLevel] = {}
        left: dict[tuple[int, int], float] = {}
        shares: dict[QueueLevel, float] = {}
        random_queues: set[tuple[int, int]] = set()
        is_network, is_overloaded = "network" in self.features, max(self.load) >= 1 + _TOLERANCE
        for level in sorted(work):
            station, queue = self.model.stations[level.station], level[:2]
            groups = self.skills[level.station].groups[level.queue]
            capacity = _capacity(station, groups, self.model.period)
            if capacity == math.inf or can_exceed_capacity(station) or not work[level]:
                continue
            spare = left.get(queue, capacity)
            left[queue] = max(spare - work[level], 0.0)
            # At a load of exactly 1, a queue grows only if something about it is random.
            # Lower priorities do not count: they can delay a level by one service at most.
            may_be_smoothed = (smoothed and shares) or (is_network and is_overloaded)
            if level in self._random_service or (
                level in self._random_arrivals and not may_be_smoothed
            ):
                random_queues.add(queue)
            is_random = queue in random_queues
            if work[level] - spare > capacity * (-_TOLERANCE if is_random else _TOLERANCE):
                full.setdefault(queue, level)
                shares[level] = min(spare / work[level], 1.0)
        return set(full.values()), shares

    def _is_never_lost(self, tasks: TaskClass) -> bool:
        """Return whether every admitted task of the class stays for its whole service."""
        ranked = {"priority", "step_priority", "shifts"} & self.features or tasks.supersede
        shared = not ranked and all(station.discipline == "ps" for station in self.model.stations)
        return (
            can_accumulate_at(tasks, shared=shared)
            and not tasks.balk
            and tasks.allot in (None, math.inf)
        )


def _arrives_at_random(tasks: TaskClass) -> bool:
    drawn = (tasks.arrivals, tasks.batch)
    return bool(tasks.arrival_profile) or any(
        distribution and distribution.variance for distribution in drawn
    )


def _may_waste_capacity(station: Station) -> bool:
    repeats = station.preemption in ("restart", "resample")
    skilled = station.has_skills
    return repeats or skilled or station.interrupt_cost > 0 or station.discipline == "sjf"


def can_exceed_capacity(station: Station) -> bool:
    """Return whether a station may do more than its nominal work, by overtime or resampling."""
    overtime = station.at_shift_end == "finish" and station.discipline != "ps"
    changes = station.shifts is not None and len(set(station.shifts.values)) > 1
    return (changes and overtime) or station.preemption == "resample"


def _capacity(
    station: Station, groups: range | tuple[int, ...], model_period: float | None
) -> float:
    """Return the work that these groups can do per unit of time, in the long run."""
    listed = groups_of(station)
    servers = sum(listed[g].count * listed[g].speed for g in groups)
    if math.isinf(station.servers):
        return math.inf
    if station.breakdowns:
        up, down = station.breakdowns.every.mean, station.breakdowns.repair.mean
        servers *= up / (up + down) if up < math.inf else 1.0
    shifts, speeds = station.shifts, station.speed_profile
    if shifts and speeds and shifts.period and speeds.period:
        periods = shifts.period, speeds.period
        period = next(
            (p for p in (max(periods), model_period) if p and _is_common_multiple(p, periods)), None
        )
        if period is None:
            return servers * station.speed * speeds.mean  # an upper bound: the peak staff
        times = sorted({*shifts.changes(period), *speeds.changes(period), period})
        done = sum(
            shifts.at((a + b) / 2) * speeds.at((a + b) / 2) * (b - a) for a, b in pairwise(times)
        )
        return servers / (station.servers or 1) * station.speed * done / period
    staffed = shifts.mean / (station.servers or 1) if shifts else 1.0
    return servers * staffed * station.speed * (speeds.mean if speeds else 1.0)


def _is_common_multiple(time: float, periods: tuple[float, float]) -> bool:
    """Return whether a time is a whole number of each period."""
    return all(math.isclose(time / period, round(time / period)) for period in periods)
