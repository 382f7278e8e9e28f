"""Steady-state simulation: doubling the run until its warm-up is over, and then extending it."""

import math

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.simulation.experiment import MIN_PARTS, REPLICATIONS, Experiment, default_count
from qcli.simulation.growth import Census, census, with_growing_queues
from qcli.simulation.lowering.flows import QueueLevel
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan, UnstableParts
from qcli.simulation.replication import WARMUP_SUMS, Checkpoint
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.relaxation import (
    Relaxation,
    Relaxations,
    closed_relaxation_time,
    phase_drift_time,
)
from qcli.simulation.statistics.run_length import RunLengthRules
from qcli.simulation.statistics.warmup import BLOCKS, NEGLIGIBLE_BIAS, WarmupOutcome, check_warmup

_FIRST_TASKS = 640
_TASKS_FOR_A_REPLICATION = 500
_BATCHES = 20  # batches in total, if there are too few replications for an interval
# Limits on the cost of filling an overloaded queue in all replications together.
_MAX_FILLING_VISITS, _MAX_BACKLOG = 20e6, 500_000
_RELAXATIONS = 4  # the test skips the first quarter of a run, which must last one relaxation time


class OverloadFoundError(Exception):
    """The run showed an unstable queue, and must restart with that queue marked as such."""

    def __init__(self, overload: UnstableParts) -> None:
        self.overload = overload


def slowest_time_scale(length_rules: RunLengthRules) -> float:
    """Return the shortest run in which every slow process of the model can show (a heuristic)."""
    loads = length_rules.loads
    model, slow = loads.model, [20 * loads.longest_task, 3 * length_rules.longest_time]
    for station in model.stations:
        if station.breakdowns:
            slow.append(4 * (station.breakdowns.every.mean + station.breakdowns.repair.mean))
    slow += [8 * mean for s, mean in loads.mean_services.items() if loads.load[s] > 0.1]
    busy = sum(work for _, work in loads.class_work.values())
    for k, (rate, work) in loads.class_work.items():
        if work > busy / 50 and rate:
            slow.append(8 / length_rules.arrival_rate(k))
    slow += [20 * tasks.retry.after.mean for tasks in model.classes if tasks.retry]
    slow += [4 * tasks.think.mean for tasks in model.classes if tasks.think]
    return max((time for time in slow if time < math.inf), default=0.0)


def _slowest_service_interval(loads: LoadAnalysis, overload: UnstableParts) -> float:
    """Return roughly the longest time between two services at a station with an unstable queue."""
    intervals = [0.0]
    for s in {level.station for level in overload.queues}:
        if visits := sum(loads.services[s].values()):
            intervals.append(min(max(loads.load[s], 1), 20) / visits)
    return max(intervals)


class SteadyRun:
    """Controls the length of a steady-state run. `warmup` is a fixed warm-up time, or None."""

    def __init__(
        self,
        plan: SimulationPlan,
        length_rules: RunLengthRules,
        overload: UnstableParts,
        settings: Settings,
        deadline: float,
        warmup: float | None,
    ) -> None:
        loads = length_rules.loads
        self._loads, self._overload, self._warmup = loads, overload, warmup
        self._period, self._tasks = plan.time_slots.period, settings.tasks
        rate = loads.task_rate or 1.0
        kept = int(plan.changing["queues"]["sample_size"].max())
        self._model_time_scale = slowest_time_scale(length_rules)
        self._time_scale = max(
            self._model_time_scale, 4 * kept * _slowest_service_interval(loads, overload)
        )
        self._relaxations = Relaxations(loads)
        known = self._relaxations.expected().values()
        self._relaxation = max(
            closed_relaxation_time(loads), phase_drift_time(loads), *(each.time for each in known)
        )
        self._fill_time = max((each.time for each in known if each.backlog), default=0.0)
        self._backlog = sum(each.backlog for each in known)
        first = max(_FIRST_TASKS / rate, self._time_scale, BLOCKS * (self._period or 0))
        count = settings.replications or self._count(plan, first)
        self._batch_count = 1 if count >= MIN_PARTS else 4 * math.ceil(_BATCHES / count / 4)
        first *= max(self._batch_count / 2, 1)
        # Choose the first length so that doubling ends at the requested or expected length.
        whole = self._tasks / count / rate if self._tasks else 1.2 * _RELAXATIONS * self._fill_time
        if self._tasks or whole > first:
            first = whole / 2 ** max(math.floor(math.log2(whole / first)), 0)
        self._first = self._on_grid(first, BLOCKS)
        self.experiment = Experiment(plan, settings, count, deadline, self._batch_count)
        self.warmup_outcome = WarmupOutcome(is_steady=False, is_warmed_up=False, growing=[])
        self._ends = [0.0]  # of the blocks
        self._census: Census = {}

    def _count(self, plan: SimulationPlan, first: float) -> int:
        """Return the number of replications, given the length of the `first` stretch."""
        count = default_count(plan, self._loads, 2 * first * self._loads.visit_rate)
        if self._fill_time:
            visits = _RELAXATIONS * self._fill_time * self._loads.visit_rate
            count = int(min(count, _MAX_FILLING_VISITS / visits, _MAX_BACKLOG / self._backlog))
            if count < MIN_PARTS:
                return 2  # every replication must fill the queue, so a few long ones cost less
        if not self._tasks:
            return count
        least = max(self._time_scale, _RELAXATIONS * self._relaxation)
        batch_size = max((c.batch.mean for c in self._loads.model.classes if c.batch), default=1.0)
        each = max(_TASKS_FOR_A_REPLICATION, least * self._loads.task_rate, 8 * BLOCKS * batch_size)
        each = max(each, 2 * BLOCKS * (self._period or 0) * self._loads.task_rate)
        return int(min(max(self._tasks / each, MIN_PARTS), count, REPLICATIONS))

    def _on_grid(self, time: float, multiple: int = 1) -> float:
        """Round a time to a whole number of periods, if the model is periodic."""
        if not self._period:
            return time
        periods = time / self._period
        if periods >= 0.75 * multiple:
            return multiple * max(round(periods / multiple), 1) * self._period
        return max(2 * round(periods / 2), 2) * self._period

    @property
    def length(self) -> float:
        """The length of each replication, less any fixed warm-up."""
        return self.experiment.reached - (self._warmup or 0.0)

    @property
    def is_filling(self) -> bool:
        """Whether the model shows that an overloaded queue was still filling during measurement."""
        experiment = self.experiment
        early = self._fill_time - (experiment.measured_from or 0.0)
        return early > NEGLIGIBLE_BIAS * self.length

    def warm_up(self) -> None:
        """Double the run, keeping only its second half, until it passes the warm-up test."""
        experiment = self.experiment
        if self._warmup is not None:
            if self._period:
                self._warmup = math.ceil(self._warmup / self._period - 1e-9) * self._period
            self._ends = [self._warmup]
            self._run([Checkpoint(self._warmup)], "Warming up", None)
            for replication in experiment.replications:
                replication.history.clear()
        self._extend(self._first / 2, "Warming up", discards_earlier=self._warmup is not None)
        self._census = census(experiment.plan, experiment.replications)
        while True:
            experiment.block_length = self.length / (BLOCKS // 2)
            self._extend(2 * self.length, "Warming up", discards_earlier=self._warmup is None)
            self._test_warmup()
            if self.warmup_outcome.is_warmed_up or (self._tasks and self.remaining_factor() < 1.5):
                return

    def remaining_factor(self) -> float:
        """Return the factor by which the run must grow to reach `settings.tasks`."""
        tasks_created = self.experiment.tasks_created
        total = (
            self.experiment.reached * (self._tasks or 0) / tasks_created if tasks_created else 0.0
        )
        return (total - (self._warmup or 0.0)) / self.length

    def lengthen(self, factor: float, goal: float | None = None) -> None:
        """Multiply the measured length by `factor`. `goal` is the factor expected in the end."""
        start = (self.experiment.measured_from or 0.0) - (self._warmup or 0.0)
        length, goal_length = (start + (self.length - start) * f for f in (factor, goal or factor))
        self._extend(length, "Simulating", goal=goal_length if goal else None)

    def finish_tasks(self) -> None:
        """Extend the run until about `settings.tasks` tasks have been simulated."""
        if (factor := self.remaining_factor()) > 1.02:
            self._extend(factor * self.length, "Simulating", goal=factor * self.length)

    def _extend(
        self,
        length: float,
        activity: str,
        *,
        discards_earlier: bool = False,
        goal: float | None = None,
    ) -> None:
        """Advance to this length, with a checkpoint at the end of each batch or block."""
        start, pieces = self.experiment.reached, max(self._batch_count, BLOCKS // 2)
        span, stops = length - self.length, list[Checkpoint]()
        if self.warmup_outcome.is_warmed_up and self._batch_count == 1:
            pieces = 1
        for piece in range(1, pieces + 1):
            until = start + span * piece / pieces
            if self._period:
                until = (
                    max(round(until / self._period), round(start / self._period) + 1) * self._period
                )
            if not stops or until > stops[-1].until:
                ends_block = piece * (BLOCKS // 2) % pieces == 0
                batch = (piece - 1) * self._batch_count // pieces
                stops.append(Checkpoint(until, batch, discards_earlier and not stops, ends_block))
        self._ends += [stop.until for stop in stops if stop.is_last]
        self._run(stops, activity, goal + (self._warmup or 0.0) if goal else None)

    def _run(self, stops: list[Checkpoint], activity: str, goal: float | None) -> None:
        if self._tasks and self._loads.task_rate:
            goal = self._tasks / len(self.experiment.replications) / self._loads.task_rate
        self.experiment.run(stops, self._loads.visit_rate, activity, goal)

    def _test_warmup(self) -> None:
        """Update `warmup_outcome`, or raise OverloadFoundError if a queue is growing steadily."""
        experiment = self.experiment
        replications = experiment.replications
        before, self._census = self._census, census(experiment.plan, replications)
        seen = self._relaxations.observed(self._shares_reaching())
        if not self._loads.is_stable and self.length >= 0.9 * self._model_time_scale:
            overload = with_growing_queues(
                self._overload, before, self._without_filling(self._census, seen)
            )
            if overload != self._overload:
                raise OverloadFoundError(overload)
        history = np.array([replication.history for replication in replications])
        experiment.plan.cells.add_up(history.swapaxes(-1, -2), WARMUP_SUMS)
        # Blocks of equal length, as nearly as the ends allow.
        boundaries = self._ends[0] + self.length * np.arange(BLOCKS + 1) / BLOCKS
        nearest = np.unique(np.abs(np.subtract.outer(boundaries, self._ends)).argmin(axis=1))
        if len(nearest) < 3:
            return
        blocks = np.add.reduceat(history, nearest[:-1], axis=1)
        lengths = np.outer(
            [r.time_scale for r in replications], np.diff(np.array(self._ends)[nearest])
        )
        if self._warmup is None:
            lengths[:, 0] += [r.phase_offset for r in replications]
        assert experiment.sample
        unbounded = experiment.sample.flags["unbounded_wait"] > 0
        retries, measures_all = "retry" in self._loads.features, self._warmup is not None
        warmup_outcome = check_warmup(
            blocks, lengths, unbounded, retries=retries, measures_all=measures_all
        )
        relaxation = _RELAXATIONS * max([self._relaxation, *(each.time for each in seen.values())])
        is_warmed_up = warmup_outcome.is_warmed_up and self.length >= 0.9 * self._time_scale
        is_warmed_up &= experiment.reached >= 0.9 * relaxation
        is_steady = (
            warmup_outcome.is_steady and experiment.reached >= max(self._time_scale, relaxation) / 2
        )
        if self.is_filling:
            is_steady = is_warmed_up = False
        growing = [] if is_warmed_up else warmup_outcome.growing
        if growing and not self._loads.is_stable:
            is_steady = False
        self.warmup_outcome = WarmupOutcome(is_steady, is_warmed_up, growing)

    def _shares_reaching(self) -> Floats:
        """Return the share of its routed visits that reached each station; 1 if within noise."""
        sample, loads = self.experiment.sample, self._loads
        assert sample
        stations = range(len(loads.model.stations))
        came = sample.tallies["arrivals"][:, :, : len(stations)].sum(axis=(0, 1))
        rates = np.array([sum(loads.services.get(s, {}).values()) for s in stations])
        routed = np.maximum(rates * sample.spans["time"].sum(), 1.0)
        return np.where(came < routed - 3 * np.sqrt(routed), came / routed, 1.0)

    def _without_filling(self, counts: Census, seen: dict[int, Relaxation]) -> Census:
        """Leave out queues that losses will bound. While they fill, they look unstable."""
        filling = {
            s
            for s, each in seen.items()
            if each.backlog and self.experiment.reached < _RELAXATIONS * each.time
        }
        return {
            key: found
            for key, found in counts.items()
            if not (isinstance(key, QueueLevel) and key.station in filling)
        }
