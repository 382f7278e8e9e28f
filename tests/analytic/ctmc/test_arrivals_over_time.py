"""Which arrivals count in the figures up to a horizon."""

from dataclasses import replace

import pytest

from qcli.analytic.selector import solve
from tests.support import answer, assert_simulator_agrees, exact, figure, model_of

BLOCKING = """
stations: {a: {service: 0.5, next: b}, b: {service: 1, capacity: 1, when_full: block}}
classes: {parts: {arrivals: 0.5}}"""
CLOSED = """
stations: {desk: {service: 1.25}}
classes: {x: {population: 2, think: 0}, y: %s}"""


def until(text, horizon):
    return replace(model_of(text), horizon=horizon)


def test_a_blocked_task_has_not_yet_arrived_at_its_next_station():
    model = until(BLOCKING, 4.0)
    # Every task that has arrived at b has finished there, or is there at the end.
    last_instant = figure(model, "mean_number", "b")._replace(window=(4.0, 4.0))
    at_end = solve(model, [last_instant])[last_instant].value
    arrived, finished = (4 * exact(model, m, "b") for m in ("arrival_rate", "throughput"))
    assert arrived == pytest.approx(finished + at_end, rel=1e-6)
    assert_simulator_agrees(model, ["arrival_rate", "offered_load"], tasks=40_000)


def test_the_tasks_that_arrive_at_time_0_are_never_left_out():
    model = until(CLOSED % "{arrivals: 0.1}", 10.0)
    for task_class in (None, "x"):
        assert answer(model, "arrival_rate", task_class=task_class).value is None
        assert answer(model, "wait_probability", task_class=task_class).value is None
    assert exact(model, "arrival_rate", task_class="y") == pytest.approx(0.1)
    assert exact(model, "throughput") == pytest.approx(0.8)


def test_no_figure_is_exact_that_depends_on_the_order_of_arrivals_at_time_0():
    model = until(CLOSED % "{population: 2, think: 0}", 10.0)
    assert answer(model, "throughput", task_class="x").value is None


def test_a_task_that_is_dropped_later_is_not_served_in_time():
    text = """
    stations: {a: {servers: inf, service: 1, next: b}, b: {service: 1, capacity: 1}}
    classes: {parts: {arrivals: 1}}"""
    assert answer(until(text, 10.0), "wait_within(1)").value is None
    assert exact(model_of(text), "wait_within(1)") == pytest.approx(0.5)  # Erlang B
