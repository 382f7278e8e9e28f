"""Checks of the simulator against the exact figures, and against a rearranged model."""

import math
import os
from collections import Counter
from unittest import mock

from qcli import Settings
from qcli.model.distributions import Exponential
from qcli.simulation.estimate import estimate
from tests.crosscheck.answers import disagreements, figures_of, in_minutes, interval
from tests.crosscheck.conservation import check_conservation
from tests.crosscheck.exact import TIME_UNITS, policy_may_tie

TASKS = 60_000
CONFIDENCE = 0.9999
# Among a million figures, some fall outside their intervals by chance. So a disagreement is a
# problem only if a run this many times as long, on other random numbers, finds it again.
_LONGER = 20
_TIME_LIMIT = 60  # seconds: a run that is cut short gives wider intervals
_NARROW = 0.1  # an interval is narrow if it would show an error of this share


def check_simulation(case, exact, rng, counts):
    """The disagreements that a second, longer run confirms."""
    other = _rearranged(case, rng.choice(TIME_UNITS), counts)
    seed = rng.randrange(10**9)
    run_counts = Counter()
    problems, is_reliable = _compare(case, other, exact, TASKS, seed, run_counts)
    if problems:
        counts["models simulated again, for longer"] += 1
        suspects = {(problem.check, problem.key) for problem in problems}
        run_counts = Counter()
        problems, is_reliable = _compare(case, other, exact, _LONGER * TASKS, seed + 2, run_counts)
        problems = [problem for problem in problems if (problem.check, problem.key) in suspects]
    if is_reliable:
        counts.update(run_counts)
        return problems
    counts["skipped: models whose simulation warns that it is not reliable"] += 1
    counts["skipped: exact figures of those models"] += len(_with_values(exact))
    return []


def _rearranged(case, unit, counts):
    """Simultaneous events of two classes happen in the order of the file, so that order is kept."""
    other = case.in_unit(unit)
    model = case.model()
    sources = [tasks.arrivals or tasks.think for tasks in model.classes]
    may_coincide = sum(not isinstance(source, Exponential | None) for source in sources) > 1
    if may_coincide or policy_may_tie(model):
        counts["skipped: models simulated in one order only, as that order may break ties"] += 1
        return other
    return other.reorder_classes().reorder_stations()


def _compare(case, other, exact, tasks, seed, counts):
    """The problems that one run of each arrangement shows, and whether the main run is reliable."""
    simulated, is_reliable = _simulate(case, tasks, seed)
    with mock.patch.dict(os.environ, QCLI_CHECK_INVARIANTS=str(int(tasks == TASKS))):
        rearranged, is_other_reliable = _simulate(other, tasks // 4, seed + 1)
    problems = check_conservation("simulated", case.model(), simulated, counts)
    problems += disagreements("exact against simulated", exact, simulated)
    for key in _with_values(exact):
        counts[_outcome(exact[key].value, interval(key, simulated[key]))] += 1
    if is_other_reliable:
        counts["compared: models simulated in two arrangements"] += 1
        unit = other.data["time_unit"]
        problems += disagreements(f"simulated, rearranged in {unit}", simulated, rearranged)
    else:
        counts["skipped: models whose rearranged, shorter simulation is not reliable"] += 1
    return problems, is_reliable


def _simulate(case, tasks, seed):
    model = case.model()
    settings = Settings(
        tasks=tasks, seed=seed, confidence=CONFIDENCE, time_limit=_TIME_LIMIT, jobs=1
    )
    found = estimate(model, figures_of(model), settings)
    return in_minutes(model, found.answers), found.is_reliable


def _with_values(exact):
    return [key for key, answer in exact.items() if answer.value is not None]


def _outcome(value, simulated):
    if simulated is None:
        return "skipped: exact figures that the simulation gives no interval for"
    if value in (0, math.inf):
        return "compared: exact figures with simulation, 0 or unbounded"
    if simulated.high - simulated.low <= 2 * _NARROW * value:
        return "compared: exact figures with simulation, interval within 10%"
    return "compared: exact figures with simulation, wider interval"
