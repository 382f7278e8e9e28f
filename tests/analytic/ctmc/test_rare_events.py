"""Rare, long events, stiff chains and reducible chains: the right figure, or no exact one."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from qcli.analytic.ctmc.solve.gth import GTHElimination
from qcli.analytic.ctmc.solver import CTMCSolution
from qcli.errors import NotApplicableError
from qcli.numerics.accuracy import Approximate
from tests.support import exact, figure, model_of


def by_chain(source, measure, station=None, task_class=None):
    """The exact value, or None."""
    model = model_of(source)
    try:
        value = CTMCSolution(model, seconds=0.3).value(figure(model, measure, station, task_class))
    except NotApplicableError:
        return None
    return None if isinstance(value, Approximate) else value


def rarely(probability, long, usual=1.0):
    parts = [(1 - probability, usual), (probability, long)]
    return {
        "dist": "mixture",
        "parts": [{"p": p, "dist": "exponential", "mean": mean} for p, mean in parts],
    }


def one_class(station=None, **tasks):
    return {"stations": {"d": station or {}}, "classes": {"a": tasks}}


def assert_right_or_not_exact(value, truth):
    assert value is None or value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("every", "repair"), [(1e28, 1e13), (1e20, 1e8), (1e17, 1e6), (1e14, 1e4), (1e9, 1e2)]
)
def test_a_rare_long_repair(every, repair):
    """Avi-Itzhak and Naor's (1963) M/M/1 with breakdowns."""
    model = one_class({"breakdowns": {"every": every, "repair": repair}}, arrivals=0.5, service=1)
    down = repair / (every + repair)
    number = (0.5 + 0.5 * down / (1 / every + 1 / repair)) / (1 - down - 0.5)
    assert_right_or_not_exact(by_chain(model, "mean_number"), number)


def test_a_rare_long_repair_leaves_the_probabilities_exact():
    model = one_class({"breakdowns": {"every": 1e28, "repair": 1e13}}, arrivals=0.5, service=1)
    assert by_chain(model, "wait_probability") == pytest.approx(0.5)


@pytest.mark.parametrize(("probability", "long"), [(1e-27, 1e13), (1e-15, 1e6), (1e-17, 1e4)])
def test_a_rare_long_service(probability, long):
    """Pollaczek and Khinchine's mean, and Takács's second moment."""
    model = one_class(arrivals=0.5, service=rarely(probability, long))
    first, second, third = (
        math.factorial(k) * (1 - probability + probability * long**k) for k in (1, 2, 3)
    )
    wait = 0.5 * second / (2 * (1 - 0.5 * first))
    sd = math.sqrt(wait**2 + 0.5 * third / (3 * (1 - 0.5 * first)))
    assert_right_or_not_exact(by_chain(model, "mean_wait"), wait)
    assert_right_or_not_exact(by_chain(model, "wait_sd"), sd)


def test_a_rare_long_service_where_nothing_waits():
    model = one_class({"servers": "inf"}, arrivals=0.4, service=rarely(1e-18, 1e9, usual=0.8))
    assert_right_or_not_exact(by_chain(model, "response_sd"), math.sqrt(0.64 + 2))
    assert by_chain(model, "mean_number") == pytest.approx(0.32)


@pytest.mark.parametrize(("arrivals", "is_harmless"), [(0.5, True), (1.5, False)])
def test_a_rare_class_that_holds_one_of_two_servers(arrivals, is_harmless):
    """The other server alone keeps up with 0.5 arrivals, but not with 1.5."""
    model = one_class({"servers": 2}, arrivals=arrivals, service=1)
    model["classes"]["b"] = {"arrivals": 1e-22, "service": 1e10, "balk": {1: 1}, "priority": 2}
    expected = pytest.approx(8 / 15) if is_harmless else None
    assert by_chain(model, "mean_number") == expected


def test_a_slow_station():
    model = """
        stations: {d: {service: 1, next: {e: 1.0e-9}}, e: {service: 1.0e+9}}
        classes: {a: {arrivals: 0.5}}"""
    assert by_chain(model, "mean_number", "e") == pytest.approx(1.0, rel=1e-8)


@pytest.mark.parametrize("slow", [1e9, 1e13, 1e25])
def test_a_stiff_chain(slow):
    """Half the time it is M/M/1/5, and half the time it is broken and full."""
    station = {"capacity": 5, "breakdowns": {"every": slow, "repair": slow}}
    steady = by_chain(one_class(station, arrivals=0.5, service=1), "mean_number")
    assert steady == pytest.approx((57 / 63 + 5) / 2, rel=1e-7)
    day = {"profile": {0: 0.5, 5: 0.5001}, "period": 10}
    periodic = by_chain(one_class(station, arrivals=day, service=1), "mean_number")
    assert periodic is None or periodic == pytest.approx(steady, rel=1e-3)


def test_a_rare_long_think_time():
    """The finite-source queue depends on the think time only through its mean, here 2."""
    model = one_class(population=3, think=rarely(1e-20, 1e20), service=1)
    assert by_chain(model, "mean_number") == pytest.approx(27 / 19, rel=1e-9)


@settings(max_examples=25)
@given(st.lists(st.floats(-15, 15), min_size=4, max_size=20), st.randoms(use_true_random=False))
def test_elimination_keeps_small_probabilities_accurate(exponents, random):
    """In a ring, the time spent in a state is in proportion to its mean holding time."""
    rates, states = 10.0 ** np.array(exponents), list(range(len(exponents)))
    random.shuffle(states)
    moves = sparse.csr_array((rates[states], (states, np.roll(states, 1))))
    found = GTHElimination((moves - sparse.diags_array(rates)).tocsr()).solve()
    assert found * rates == pytest.approx(
        np.full(len(rates), 1 / (1 / rates).sum()), rel=1e-12, abs=0
    )


def test_a_figure_that_depends_on_the_order_at_the_start_is_declined():
    """No task overtakes, so xxyy and xyxy each last for ever."""
    tasks = {"population": 2, "think": 0, "route": ["a", "b"], "service": 1}
    model = {"stations": {"a": {}, "b": {}}, "classes": {"x": tasks, "y": tasks}}
    assert by_chain(model, "number_equals(1)", "a", "x") is None
    assert by_chain(model, "number_equals(1)", "a") == pytest.approx(0.2)
    assert by_chain(model, "throughput", task_class="x") == pytest.approx(0.4)


def test_an_overloaded_lcfs_queue_is_not_said_to_serve_nobody_in_time():
    model = one_class({"discipline": "lcfs"}, arrivals=1.2, service=1)
    assert by_chain(model, "wait_within(2)") is None
    assert by_chain(model, "wait_p50") is None
    assert by_chain(model, "mean_wait") == math.inf


def test_the_shortest_of_two_overloaded_queues_is_not_a_tie():
    """They grow at the same rate, so the arrivals split as 4.5 to 5.5."""
    model = """
        stations: {a: {service: 1}, b: {service: 0.5}}
        classes: {x: {arrivals: 10, route: [{shortest: [a, b]}]}}"""
    assert_right_or_not_exact(by_chain(model, "arrival_rate", "a"), 4.5)
    assert by_chain(model, "throughput", "b") == pytest.approx(2)


@pytest.mark.parametrize(
    ("station", "population", "response"),
    [
        ({"preemption": "resume"}, 1, 1),
        ({"preemption": "resume"}, 2, None),
        ({"preemption": "resume", "servers": 2}, 3, None),
        ({}, 2, 2),
        ({}, 3, None),
        ({"servers": 2}, 3, 1.5),
        ({"servers": 2}, 4, None),
    ],
)
def test_no_time_is_given_where_lcfs_starves_some_tasks(station, population, response):
    model = one_class({"discipline": "lcfs", **station}, population=population, think=0, service=1)
    assert by_chain(model, "mean_response") == pytest.approx(response)
    assert (by_chain(model, "mean_wait") is None) == (response is None)
    assert by_chain(model, "mean_number") == pytest.approx(population)


def test_lcfs_starves_no_task_that_can_abandon():
    """One of three tasks is in service, and tasks return at rate 1 + 2, so each stays 3 / 3."""
    model = one_class({"discipline": "lcfs"}, population=3, think=0, service=1, patience=1)
    assert by_chain(model, "mean_response") == pytest.approx(1)


@pytest.mark.parametrize("measure", ["abandonment", "blocking"])
def test_a_loss_that_cannot_happen_is_exactly_0_in_an_inaccurate_solution(measure):
    day = {"profile": {0: 0.5, 5: 0.2}, "period": 10}
    model = one_class(arrivals=day, service=rarely(1e-18, 1e9))
    assert by_chain(model, "idle_probability") is None
    assert by_chain(model, measure) == 0


@pytest.mark.parametrize("order", [list, reversed])
def test_a_closed_class_with_no_think_time_has_no_variance_in_a_stiff_chain(order):
    classes = {
        "x": {"population": 2, "think": 0},
        "y": {"population": 4, "think": 0},
        "rare": {"arrivals": 4.15e-7, "service": 1},
    }
    desk = {"discipline": "lcfs", "service": 1.135}
    model = model_of({"stations": {"desk": desk}, "classes": dict(order(classes.items()))})
    assert exact(model, "number_variance", task_class="x") == 0
