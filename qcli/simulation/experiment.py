"""A set of replications that are advanced together in rounds, within a time limit."""

import math
from collections.abc import Sequence
from dataclasses import replace

from qcli.measures.result import Run
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.replication import Checkpoint, Replication
from qcli.simulation.runner import advance_all
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.sample import PooledSample, take_sample

REPLICATIONS, MIN_PARTS = 40, 10
_ROUND_VISITS = 6_000_000  # between two samples; an interrupt loses at most one round
# A run with no sample yet may exceed its time limit by that limit again, within these seconds.
_MIN_GRACE, _MAX_GRACE = 0.2, 1.0
_MAX_BYTES = 200e6


def default_count(plan: SimulationPlan, loads: LoadAnalysis, visits_each: float) -> int:
    """Return the number of replications: 40, or fewer if each needs much memory or time."""
    world, model = plan.world, plan.model
    present = sum(
        min(station.servers, 1e9) * min(load, 1)
        for station, load in zip(model.stations, loads.load, strict=True)
    )
    present += sum(tasks.population or 0 for tasks in model.classes)
    size = sum(records.nbytes for records in plan.changing.values()) + 1_000 * present
    size += 3 * world.unmeasured_slot * (256 * world.cell_count + 4 * world.bin_count)
    count = min(_MAX_BYTES / size, 20e6 / max(visits_each, 1))
    return int(min(max(count, MIN_PARTS), REPLICATIONS)) // 2 * 2


class Experiment:
    """The replications of one plan, and the longest sample taken from them so far."""

    def __init__(
        self,
        plan: SimulationPlan,
        settings: Settings,
        count: int,
        deadline: float,
        batch_count: int = 1,
    ) -> None:
        self.plan, self.settings, self._deadline = plan, settings, deadline
        self.replications = [
            Replication(plan, settings.seed, i, count, batch_count) for i in range(count)
        ]
        self.reached = 0.0  # a time, or with a horizon a number of runs
        self.measured_from: float | None = 0.0 if plan.time_slots.horizon else None
        self.block_length = 1.0  # of a block that is nearly independent of the next
        self.sample: PooledSample | None = None  # the longest so far
        self._latest: PooledSample | None = None
        self._round_visits = max(
            _ROUND_VISITS, 10 * count * plan.world.bin_count * plan.world.unmeasured_slot
        )
        self._completed = self._totals()

    @property
    def tasks_created(self) -> int:
        return sum(replication.world.tasks_created for replication in self.replications)

    @property
    def visits(self) -> int:
        return sum(replication.world.visits for replication in self.replications)

    def summary(self, stopped_by: str) -> Run:
        """Return the totals of the complete rounds, on which the results are based."""
        return replace(self._completed, stopped_by=stopped_by)

    def _totals(self) -> Run:
        runs = sum(replication.world.runs for replication in self.replications)
        return Run(
            seed=self.settings.seed,
            tasks=self.tasks_created,
            visits=self.visits,
            replications=runs if self.plan.time_slots.horizon else len(self.replications),
            stopped_by="tasks",  # `summary` gives the real reason
        )

    def run(
        self, stops: Sequence[Checkpoint], visit_rate: float, activity: str, goal: float | None
    ) -> None:
        """Advance all replications through the checkpoints, sampling after each round.

        `visit_rate` estimates the visits of one replication per unit of `until`. `activity` and
        `goal` are for the progress display.
        """
        if self.reached:
            visit_rate = max(self.visits / len(self.replications) / self.reached, 1e-300)
        grain = 1.0 if self.plan.time_slots.horizon else self.plan.time_slots.period
        longest = self._round_visits / len(self.replications) / max(visit_rate, 1e-300)
        longest = max(math.floor(longest / grain), 1) * grain if grain else longest
        pending = list[Checkpoint]()
        for stop in stops:
            while stop.until - self.reached > 1.5 * longest:
                if not pending:
                    pending = [stop._replace(until=self.reached + longest, is_last=False)]
                    stop = stop._replace(discards_earlier=False)
                self._round(pending, visit_rate, activity, goal)
                pending = []
            pending.append(stop)
        self._round(pending, visit_rate, activity, goal)
        self.sample = self._latest

    def _round(
        self, stops: list[Checkpoint], visit_rate: float, activity: str, goal: float | None
    ) -> None:
        if self.settings.progress:
            self.settings.progress(activity, min(self.reached / goal, 1.0) if goal else None)
        visits = visit_rate * (stops[-1].until - self.reached) * len(self.replications)
        grace = min(max(self.settings.seconds, _MIN_GRACE), _MAX_GRACE)
        deadline = self._deadline + (0 if self.sample else grace)
        advance_all(
            self.plan, self.replications, stops, self.settings, visits=visits, deadline=deadline
        )
        self._completed = self._totals()
        for stop in stops:
            self.measured_from = self.reached if stop.discards_earlier else self.measured_from
            self.reached = stop.until
        if self.measured_from is not None and self.reached > self.measured_from:
            length = (self.reached - self.measured_from) * len(self.replications)
            self._latest = take_sample(self.plan, self.replications, length / self.block_length)
            if not self.sample or self._latest.time >= self.sample.time:
                self.sample = self._latest
