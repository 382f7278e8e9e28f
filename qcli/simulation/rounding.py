"""A heuristic test of whether rounding errors decide the results of a model with no randomness."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qcli.model.core import Model
from qcli.model.scaling import scaled
from qcli.numerics.arrays import Floats
from qcli.simulation.experiment import Experiment
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import Checkpoint, HaltedError, Replication, TooManyTasksError

_PERTURBATION = 2.0**-51  # well within the error that the kernel allows in simultaneous events
_TIME_SCALE = 0.7  # any factor that is not a power of 2
# In a model with only these features, `load` and `pace` together scale every time.
_SCALED_BY_LOAD_AND_PACE = {
    *("classes", "priority", "priorities", "network", "next", "servers", "infinite_servers"),
    *("general_arrivals", "general_think", "general_service", "population", "batch", "repeat"),
    *("discipline", "preemption", "capacity", "when_full", "step_service", "step_priority"),
}
_TOLERANCE = 1e-6  # on the relative change in a mean number present
_MAX_VISITS = 1e6
_GRACE_SECONDS = 1.0  # the test may exceed the time limit by this much


def is_sensitive_to_rounding(
    loads: LoadAnalysis,
    experiment: Experiment,
    lower: Callable[[LoadAnalysis, TimeSlots], SimulationPlan],
    deadline: float,
) -> bool:
    """Return whether the results change in a copy of the model that only rounds differently.

    Processor sharing multiplies an error in a time by the number of tasks present, so errors can
    grow exponentially. The replications cannot show this, because they all follow the same path.
    """
    plan = experiment.plan
    if loads.is_random or "discipline:ps" not in loads.features or not experiment.visits:
        return False
    visits_each = experiment.visits / len(experiment.replications)
    until = experiment.reached * min(_MAX_VISITS / visits_each, 1.0)
    if plan.time_slots.horizon:
        until = 1  # the number of runs
    deadline = max(deadline, time.monotonic()) + _GRACE_SECONDS
    try:
        expected = _areas(plan, Checkpoint(until), deadline)
        for copy, factor in _copies(loads):
            copy_plan = lower(LoadAnalysis(copy), plan.time_slots)
            found = factor * _areas(copy_plan, Checkpoint(until / factor), deadline)
            if not np.allclose(expected, found, rtol=_TOLERANCE, atol=1e-12 * expected.max()):
                return True
    except (HaltedError, TooManyTasksError):
        pass
    return False


def _copies(loads: LoadAnalysis) -> Iterator[tuple[Model, float]]:
    """Yield models that should behave as this one, each with how many times as fast it runs."""
    model = loads.model
    stations = tuple(
        replace(s, speed=s.speed * (1 + _PERTURBATION)) if s.discipline == "ps" else s
        for s in model.stations
    )
    yield replace(model, stations=stations), 1.0
    # Errors that add up over a long run, until they break a tie, show only on another time scale.
    if {feature.partition(":")[0] for feature in loads.features} <= _SCALED_BY_LOAD_AND_PACE:
        yield scaled(model, _TIME_SCALE, _TIME_SCALE), _TIME_SCALE


def _areas(plan: SimulationPlan, stop: Checkpoint, deadline: float) -> Floats:
    """Return the integral of the number present in each cell, over one new replication."""
    replication = Replication(plan, seed=0, index=0, count=1)
    replication.advance(plan, [stop], lambda: time.monotonic() > deadline)
    return np.asarray(replication.sums["tallies"]["area"].sum(axis=(0, 1)))
