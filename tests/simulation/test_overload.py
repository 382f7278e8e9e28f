"""Queues that grow without bound, deadlocks, and clocks that stand still."""

from dataclasses import replace
from math import inf

import pytest

import qcli
from qcli.errors import NoAnswerError
from qcli.simulation.estimate import estimate
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.settings import Settings
from tests.simulation.helpers import assert_covers, desk, fixed, run
from tests.support import figure, model_of

TASKS = 600_000


def stream(rate, service=1, **more):
    return {"arrivals": rate, "service": service, **more}


@pytest.mark.parametrize("rate", [1, 1.001, 2])
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "random", "ps"])
def test_one_queue(rate, discipline):
    expected = dict.fromkeys(["mean_wait", "response_p50", "mean_number", "number_variance"], inf)
    expected |= {"utilization": 1, "throughput": 1, "arrival_rate": rate, "idle_probability": 0}
    expected |= {"number_over(9)": 1, "wait_within(9)": 0, "success": 1 / rate}
    if discipline == "lcfs":  # it serves some tasks promptly
        del expected["wait_within(9)"], expected["response_p50"]
    assert_covers(desk(stream(rate), discipline=discipline), expected, tasks=300_000, widest=0.03)


@pytest.mark.parametrize("discipline", ["lcfs", "sjf"])
def test_the_tasks_that_are_still_served_promptly_are_not_denied(discipline):
    model = desk({"a": stream(0.5, fixed(0.5)), "b": stream(1, fixed(1))}, discipline=discipline)
    answers, _ = run(model, ["wait_within(2)", "wait_p50", "mean_wait of a", "mean_wait"])
    of_short_tasks = inf if discipline == "lcfs" else None
    assert [answer.value for answer in answers.values()] == [None, None, of_short_tasks, inf]


def test_a_lower_priority_does_not_make_a_regular_stream_unbounded():
    classes = {"a": stream(fixed(1), fixed(1), priority=1), "b": stream(0.1, priority=2)}
    expected = {"mean_wait of a": 0, "mean_wait of b": inf}
    assert_covers(desk(classes, preemption="resume"), expected)


def test_a_short_run_is_warned_of_only_if_some_figure_is_bounded():
    model = desk({"a": stream(0.99, priority=1), "b": stream(1, priority=2)})
    answers, found = run(model, ["mean_wait of b"], tasks=20_000)
    assert answers["mean_wait of b"].value == inf
    assert not found.is_warmed_up and not found.warnings
    _, found = run(model, ["mean_wait of b", "mean_wait of a"], tasks=20_000)
    assert "before it had reached steady state" in found.warnings[0]


def test_a_load_of_1_without_randomness_is_stable():
    assert_covers(desk(stream(fixed(1), fixed(1))), {"mean_wait": 0, "mean_number": 1})


def test_higher_priorities_keep_their_figures():
    rates = {"a": 0.5, "b": 0.8, "c": 0.2}
    classes = {name: stream(rate, priority=p) for p, (name, rate) in enumerate(rates.items(), 1)}
    expected = {
        "mean_wait of a": 2,
        "mean_wait of b": inf,
        "mean_number of c": inf,
        "wait_p50": inf,
    }
    expected |= {"throughput of b": 0.5, "throughput of c": 0, "wait_within(1e9)": 1 / 3}
    assert_covers(desk(classes), expected, tasks=TASKS, widest=0.05)


def test_a_saturated_station_passes_on_what_it_serves():
    stations = {"x": {"next": {"y": 0.5, "z": 0.5}}, "y": {}, "z": {"speed": 0.5}}
    expected = {
        "mean_wait at x": inf,
        "mean_wait at y": 1,
        "mean_wait at z": inf,
        "mean_response": inf,
    }
    model = {"stations": stations, "classes": {"a": stream(3)}}
    found = assert_covers(model, {**expected, "throughput": 1}, tasks=2_000_000, widest=0.06)
    assert not found.warnings


def test_classes_of_one_level_share_it_by_their_work():
    model = desk({"a": stream(1, 1), "b": stream(0.5, 2), "c": stream(1, 1, patience=1)})
    expected = {
        "throughput of a": 0.5,
        "throughput of b": 0.25,
        "mean_wait of c": 1,
        "abandonment of c": 1,
    }
    assert_covers(model, expected, tasks=TASKS, widest=0.04)


def test_shortest_first_serves_all_that_are_short_enough():
    distribution = {"dist": "empirical", "values": [0.5, 2]}
    assert_covers(
        desk(stream(2, distribution), discipline="sjf"),
        {"throughput": 1.25, "mean_wait": inf},
        tasks=TASKS,
        widest=0.03,
    )


def test_under_preemptive_lcfs_every_task_starts_at_once():
    model = desk(stream(1.4), discipline="lcfs", preemption="resume")
    assert_covers(model, {"wait_probability": 0, "success": 1 / 1.4}, tasks=300_000)


def test_tasks_that_starve_keep_a_run_from_reaching_steady_state():
    model = desk({"population": 6, "think": 0, "service": 1}, discipline="sjf")
    assert "cannot be trusted" in run(model, ["mean_response"])[1].warnings[0]


def test_a_day_is_judged_as_a_whole():
    def day(peak):
        return desk(stream({"profile": {0: peak, 10: 0}, "period": 40}))

    assert run(day(3), ["mean_wait"])[0]["mean_wait"].value < 30
    assert_covers(day(4), {"mean_wait": inf, "utilization": 1}, tasks=TASKS)


@pytest.mark.parametrize("at_shift_end", ["hand_back", "finish"])
def test_shifts_and_speeds_are_judged_over_their_common_period(at_shift_end):
    servers = {"profile": {0: 2, 10: 1}, "period": 20}
    speed = {"profile": {0: 1.1, 15: 0.9}, "period": 30}
    model = desk(stream(1.7), servers=servers, speed=speed, at_shift_end=at_shift_end)
    # In the six tens of the common period, the mean speed is 1.1, 1, 0.9, 1.1, 1 and 0.9.
    assert LoadAnalysis(model_of(model)).capacities == pytest.approx([1.5])
    assert_covers(model, {"mean_wait": inf}, tasks=TASKS)


def test_one_skill_can_be_overloaded_alone():
    servers = [{"count": 1, "classes": ["a"]}, {"count": 1, "classes": ["b"]}]
    expected = {"mean_wait of a": inf, "mean_wait of b": 1, "utilization at desk/2": 0.5}
    assert_covers(desk({"a": stream(1), "b": stream(0.5)}, servers=servers), expected, tasks=TASKS)


def test_patience_is_no_help_where_all_start_at_once():
    assert_covers(desk(stream(1, patience=1), discipline="ps"), {"mean_number": inf})


class TestWhatOnlyTheRunShows:
    def test_restarts(self):
        classes = {"a": stream(1, 0.2, priority=1), "b": stream(0.2, fixed(2), priority=2)}
        expected = {"mean_wait of b": inf, "mean_response of a": 0.25}
        found = assert_covers(desk(classes, preemption="restart"), expected, tasks=2_000_000)
        assert "grew steadily" in found.warnings[0]

    def test_blocking(self):
        stations = {"x": {"next": {"y": 1}}, "y": {"capacity": 1, "when_full": "block"}}
        model = {"stations": stations, "classes": {"a": stream(0.9)}}
        assert_covers(model, {"mean_wait at x": inf, "throughput": 2 / 3}, tasks=TASKS, widest=0.03)

    def test_a_loop_with_services_that_take_next_to_no_time(self):
        route = [{"at": "x", "service": fixed(1e-9)}, "y", {"repeat": 3, "route": ["x", "y"]}]
        stations = {"x": {"service": 1}, "y": {"service": 0.1, "interrupt_cost": 0.001}}
        model = {"stations": stations, "classes": {"a": {"arrivals": 0.6, "route": route}}}
        assert_covers(model, {"mean_response": inf, "utilization at x": 1}, tasks=200_000)

    def test_retries(self):
        model = desk(stream(2, retry={"after": 20, "p": 1}), capacity=2)
        expected = {"arrival_rate": inf, "blocking": 1, "throughput": 1, "mean_number": 2}
        assert_covers(model, expected, tasks=TASKS, widest=0.03)

    def test_a_run_too_short_to_tell_gives_no_number(self):
        stations = {"x": {"next": {"y": 1}}, "y": {"capacity": 1, "when_full": "block"}}
        answers, _ = run({"stations": stations, "classes": {"a": stream(0.68)}}, ["mean_wait at x"])
        assert answers["mean_wait at x"][::5] == (
            None,
            "no steady state yet: the queue was still growing",
        )


def ring(**tasks):
    full = {"capacity": 2, "when_full": "block"}
    stations = {"x": {**full, "next": {"y": 0.7}}, "y": {**full, "next": {"x": 0.7}}}
    return {"stations": stations, "classes": {"a": stream(1, **tasks)}}


@pytest.mark.parametrize("until", [None, 500])
def test_a_deadlock_is_named(until):
    with pytest.raises(NoAnswerError, match="deadlock: x → y → x"):
        run(ring(), ["throughput"], until=until)


def test_a_cycle_that_patience_undoes_is_no_deadlock():
    model = ring(patience=5)
    model["classes"]["b"] = stream(1, patience=5, route=["y"])
    # A task that abandons frees a place, and each of the two servers then moves on.
    assert run(model, ["throughput"])[0]["throughput"].low > 0.1


def test_a_clock_that_stands_still_is_refused():
    model = model_of(desk({"population": 2, "think": 0, "service": 1}))
    always_full = replace(model, stations=(replace(model.stations[0], capacity=1),))
    with pytest.raises(NoAnswerError, match="clock has stopped"):
        estimate(always_full, [figure(model, "throughput")], Settings())


@pytest.mark.parametrize(("preemption", "warned"), [("restart", True), ("resample", False)])
def test_restarting_a_long_tail_is_warned_of(preemption, warned):
    """In theory the lower class is unbounded under restart, but no run of any length shows it."""
    classes = {"a": {"arrivals": 0.3, "priority": 1}, "b": {"arrivals": 0.2}}
    station = {"preemption": preemption, "service": {"dist": "pareto", "shape": 6, "scale": 0.5}}
    model = {"stations": {"desk": station}, "classes": classes}
    found = qcli.simulate(model, "mean_wait", settings=qcli.Settings(tasks=20_000))
    assert any("restarts when preempted" in warning for warning in found.warnings) == warned
    assert qcli.analyze(model, "mean_wait").row("mean_wait", task_class="b").unbounded == warned
