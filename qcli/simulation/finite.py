"""Terminating simulation: many independent runs, each from time 0 to a horizon."""

import math

from qcli.simulation.experiment import REPLICATIONS, Experiment, default_count
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.replication import Checkpoint
from qcli.simulation.settings import Settings

_FIRST_VISITS = 2_000  # of each replication


class FiniteRuns:
    """Controls the number of runs to a horizon. Each replication makes many, one after another.

    It has the same methods as `SteadyRun`. Here `settings.replications` is the total number of
    runs.
    """

    def __init__(
        self, plan: SimulationPlan, loads: LoadAnalysis, settings: Settings, deadline: float
    ) -> None:
        self._settings = settings
        length = plan.time_slots.origin + (plan.time_slots.horizon or 0.0)
        backlog = int(plan.changing["sources"]["backlog"].sum())
        tasks = max(loads.task_rate * length + backlog, 1.0)
        self._visits_per_run = (
            max(loads.visit_rate * length + backlog, 1.0) + plan.time_slots.slot_count
        )
        count = default_count(plan, loads, self._visits_per_run / 4)
        self._first = max(min(math.ceil(_FIRST_VISITS / self._visits_per_run), 50), 1)
        if runs := settings.replications:
            count = max(n for n in range(1, 5 * REPLICATIONS + 1) if runs % n == 0)
            count = count if count >= min(runs, 10) else REPLICATIONS
            self._first = math.ceil(runs / count)
        elif settings.tasks:
            count = int(min(max(settings.tasks / tasks, 10), count))
            self._first = max(min(self._first, int(settings.tasks / tasks / count)), 1)
        self.experiment = Experiment(plan, settings, count, deadline)

    def warm_up(self) -> None:
        """Make the first runs. Nothing is discarded, because every run starts afresh."""
        self._run(self._first, self._first if self._settings.replications else None)

    def lengthen(self, factor: float, goal: float | None = None) -> None:
        """Multiply the number of runs by `factor`. `goal` is the factor expected in the end."""
        runs = self.experiment.reached
        self._run(math.ceil(runs * factor), runs * goal if goal else None)

    def finish_tasks(self) -> None:
        """Add runs until about `settings.tasks` tasks have been simulated."""
        if (
            self._settings.tasks
            and not self._settings.replications
            and self.experiment.tasks_created
        ):
            runs = round(
                self.experiment.reached * self._settings.tasks / self.experiment.tasks_created
            )
            if runs > self.experiment.reached:
                self._run(runs, runs)

    def _run(self, runs: int, goal: float | None) -> None:
        self.experiment.run([Checkpoint(runs)], self._visits_per_run, "Simulating", goal)
