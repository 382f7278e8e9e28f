"""A heuristic test of whether rounding errors decide the results of a model with no randomness."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.simulation.experiment import Experiment
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import Checkpoint, HaltedError, Replication, TooManyTasksError

_PERTURBATION = 2.0**-51  # well within the error that the kernel allows in simultaneous events
_TOLERANCE = 1e-6  # on the relative change in a mean number present
_MAX_VISITS = 1e6
_GRACE_SECONDS = 1.0  # the test may exceed the time limit by this much


def is_sensitive_to_rounding(
    loads: LoadAnalysis,
    experiment: Experiment,
    lower: Callable[[LoadAnalysis, TimeSlots], SimulationPlan],
    deadline: float,
) -> bool:
    """Return whether the results change if the `ps` stations are faster by a rounding error.

    Processor sharing multiplies an error in a time by the number of tasks present, so errors can
    grow exponentially. The replications cannot show this, because they all follow the same path.
    """
    model, plan = loads.model, experiment.plan
    if loads.is_random or "discipline:ps" not in loads.features or not experiment.visits:
        return False
    stations = tuple(
        replace(s, speed=s.speed * (1 + _PERTURBATION)) if s.discipline == "ps" else s
        for s in model.stations
    )
    perturbed = lower(LoadAnalysis(replace(model, stations=stations)), plan.time_slots)
    visits_each = experiment.visits / len(experiment.replications)
    until = experiment.reached * min(_MAX_VISITS / visits_each, 1.0)
    stop = Checkpoint(1 if plan.time_slots.horizon else until)
    deadline = max(deadline, time.monotonic()) + _GRACE_SECONDS
    try:
        first, second = (_areas(each, stop, deadline) for each in (plan, perturbed))
    except (HaltedError, TooManyTasksError):
        return False
    return not np.allclose(first, second, rtol=_TOLERANCE, atol=1e-12 * first.max())


def _areas(plan: SimulationPlan, stop: Checkpoint, deadline: float) -> Floats:
    """Return the integral of the number present in each cell, over one new replication."""
    replication = Replication(plan, seed=0, index=0, count=1)
    replication.advance(plan, [stop], lambda: time.monotonic() > deadline)
    return np.asarray(replication.sums["tallies"]["area"].sum(axis=(0, 1)))
