"""Each solver against the simulator."""

import pytest

from qcli.analytic.selector import solve
from qcli.simulation.settings import Settings
from tests.analytic.single_station.ggc.cases import SIMULATED, distribution, queue, station_with
from tests.support import assert_simulator_agrees, figure

FIXED, ERLANG_4, BURSTY = ("gamma", 0), ("gamma", 0.5), ("hyperexponential", 2)
LOGNORMAL = ("lognormal", 1.2)


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("mdc", queue(3, 0.75, service=FIXED)),
        ("gmc", queue(1, 0.7, FIXED)),
        ("gmc", queue(4, 0.7, LOGNORMAL)),
        ("mg1k", queue(1, 0.9, service=LOGNORMAL, capacity=5)),
        ("mg1k", queue(1, 1.4, service=FIXED, capacity=4)),
        ("mg1-batch", queue(1, 0.5, service=LOGNORMAL, batch=3)),
        ("mg1-batch", queue(1, 0.5, service=FIXED, batch=2)),
        ("ph-ph-c", queue(3, 0.7, BURSTY, ERLANG_4)),
        ("ph-ph-c", queue(2, 1.1, ERLANG_4, BURSTY, capacity=6)),
    ],
)
def test_exact_solvers(method, model):
    spreads = ["wait_sd", "number_variance", "blocking"]
    assert_simulator_agrees(model, [*SIMULATED, *spreads], method=method, tasks=1_000_000)


def test_classes_with_batches_of_their_own():
    sizes = {"dist": "empirical", "values": [1, 4]}
    service = {"dist": "empirical", "values": [0.25, 0.6]}
    classes = {
        "single": {"arrivals": 0.3, "service": distribution("gamma", 1, 0.5)},
        "bulk": {"arrivals": 0.3, "batch": sizes, "service": service},
    }
    measures = [
        "mean_wait",
        "wait_sd",
        "wait_probability",
        "wait_within(0.5)",
        "response_within(1)",
    ]
    assert_simulator_agrees(station_with(classes), measures, method="mg1-batch")


def assert_within(model, method, promised, measures, task_class=None):
    """The figure is within the promised share of the simulation's interval."""
    from qcli.simulation.estimate import estimate

    asked = [figure(model, measure, task_class=task_class) for measure in measures]
    simulated = estimate(model, asked, Settings(tasks=2_000_000, confidence=0.9999, jobs=1)).answers
    for one, found in solve(model, asked, method=method).items():
        truth = simulated[one]
        assert truth.high < 1.3 * truth.low
        assert truth.low * (1 - promised) <= found.value <= truth.high * (1 + promised), one


@pytest.mark.parametrize(
    ("method", "promised", "model"),
    [
        ("lindley", 0.001, queue(1, 0.7, ("weibull", 0.5), LOGNORMAL)),
        ("lindley", 0.001, queue(5, 0.9, ("lognormal", 0.4), FIXED)),
        ("lindley-sorted", 0.1, queue(8, 0.92, FIXED, ("lognormal", 0.12))),
        ("phase-fit", 0.01, queue(6, 0.75, ("weibull", 1.5), ("lognormal", 2))),
        ("phase-fit", 0.01, queue(3, 0.85, FIXED, ("weibull", 0.4))),
    ],
)
def test_approximations(method, promised, model):
    measures = ["mean_wait", "wait_probability", "wait_p95", "response_p95", "number_variance"]
    assert_within(model, method, promised, measures)


def test_fit_with_a_capacity():
    model = queue(4, 1.0, ("gamma", 1.5), LOGNORMAL, capacity=9)
    assert_within(model, "phase-fit", 0.01, ["mean_wait", "blocking", "wait_p95"])


@pytest.mark.parametrize("preemption", ["none", "resume"])
def test_priorities(preemption):
    classes = {
        "urgent": {"priority": 1, "arrivals": 1.2, "service": distribution("gamma", 1, 0.5)},
        "routine": {"priority": 2, "arrivals": 0.5, "service": distribution("lognormal", 2, 1.2)},
    }
    model = station_with(classes, 3, preemption=preemption)
    for name in classes:
        assert_within(model, "bondi-buzen", 0.5, ["mean_wait"], name)
