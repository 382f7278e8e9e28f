"""Horizons, windows and trajectories."""

import math
from dataclasses import replace

import pytest

from qcli.errors import NoAnswerError
from qcli.measures.query import Timeline
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings
from qcli.simulation.trajectory import trajectory
from tests.simulation.helpers import SURE, assert_covers, desk, fixed, run
from tests.support import figure, model_of

SETTINGS = Settings(tasks=500_000, confidence=SURE, jobs=1)
OPEN = desk({"arrivals": 3, "service": 2}, servers="inf")


def assert_curve(source, measure, timeline, expected):
    model = model_of(source)
    asked = figure(model, measure)
    curve = trajectory(model, [asked], timeline, SETTINGS).curves[asked]
    for time, answer in zip(timeline.times, curve, strict=True):
        value = expected(time)
        if value is None:
            assert answer.value is None
        else:
            assert answer.low - 1e-9 <= value <= answer.high + 1e-9, (time, value, answer)
            assert answer.high - answer.low < 0.2 * max(value, 1)


@pytest.mark.parametrize(("start", "first"), [("empty", 0), ("steady", 6), (20, 20)])
def test_infinite_servers_forget_their_start(start, first):
    assert_curve(
        OPEN, "mean_number", Timeline(5, 2, start), lambda t: 6 + (first - 6) * math.exp(-t / 2)
    )


def test_a_surge_starts_from_the_steady_state_of_the_first_rate():
    surge = desk({"arrivals": {"profile": {0: 3, 2: 0}}, "service": 2}, servers="inf")
    assert_curve(
        surge, "mean_number", Timeline(4, 1, "steady"), lambda t: 6 * math.exp(-max(t - 2, 0) / 2)
    )


def test_a_backlog_delays_others_and_is_not_measured():
    model = desk({"arrivals": fixed(1.5), "service": fixed(1)})
    waits = {0: None, 2: 1.5, 4: 1, 6: 0.25}  # of the arrivals at 1.5; 3; 4.5 and 6
    assert_curve(model, "mean_wait", Timeline(6, 2, 3), waits.get)


def test_an_overloaded_model_has_no_steady_start():
    model = model_of(desk({"arrivals": 2, "service": 1}))
    with pytest.raises(NoAnswerError, match="overloaded"):
        trajectory(model, [figure(model, "mean_number")], Timeline(4, 1, "steady"), SETTINGS)


def test_a_horizon_averages_from_empty_and_follows_tasks_to_their_end():
    expected = {
        "mean_number": 6 * (1 - (1 - math.exp(-2)) / 2),
        "mean_response": 2,
        "arrival_rate": 3,
    }
    assert_covers(
        OPEN,
        {**expected, "throughput": expected["mean_number"] / 2},
        until=4,
        widest=0.02,
        tasks=400_000,
    )


def test_overload_is_finite_up_to_a_horizon():
    model = desk({"arrivals": fixed(1), "service": fixed(2)})
    assert_covers(model, {"mean_wait": 4.5, "utilization": 9.5 / 10.5}, until=10.5, tasks=1000)


def test_tasks_that_are_never_served_have_no_mean_wait():
    model = desk({"arrivals": 2, "service": 1}, servers={"profile": {0: 1, 5: 0}})
    assert run(model, ["mean_wait"], until=10, tasks=500)[0]["mean_wait"].value == math.inf


@pytest.mark.parametrize("horizon", [None, 20.0])
def test_windows(horizon):
    # Tasks come at 3 an hour while the desk is shut, and are all served the moment it opens.
    arrivals = {"profile": {0: 3, 10: 0}, "period": 20}
    servers = {"profile": {0: 0, 10: 1000}, "period": 20}
    model = replace(
        model_of(desk({"arrivals": arrivals, "service": fixed(2)}, servers=servers)),
        horizon=horizon,
    )
    expected = {
        ("mean_wait", (0.0, 5.0)): 7.5,
        ("wait_p50", (5.0, 10.0)): 2.5,
        ("mean_number", (5.0, 10.0)): 22.5,
        ("throughput", (0.0, 10.0)): 0,
        ("throughput", (10.0, 15.0)): 6,
        ("utilization", (10.0, 20.0)): 0.006,
        ("mean_wait", None): 5,
        ("mean_wait", (10.0, 20.0)): None,
        ("utilization", (0.0, 5.0)): None,
    }
    asked = [figure(model, name)._replace(window=window) for name, window in expected]
    answers = estimate(model, asked, SETTINGS).answers
    for answer, value in zip(map(answers.get, asked), expected.values(), strict=True):
        if value is None:
            assert answer.value is None and answer.note
        else:
            assert answer.low - 1e-9 <= value <= answer.high + 1e-9
            assert answer.high - answer.low < 0.1 * (value or 0.1)
