"""The simulator against formulas that owe nothing to it."""

import math

import pytest

from tests.simulation.helpers import assert_covers, desk, fixed, run
from tests.support import assert_simulator_agrees, model_of


def test_every_measure_of_mm1():
    expected = {
        "utilization": 0.5,
        "offered_load": 0.5,
        "idle_probability": 0.5,
        "arrival_rate": 0.25,
        "throughput": 0.25,
        "mean_queue": 0.5,
        "mean_number": 1,
        "number_variance": 2,
        "number_equals(2)": 0.125,
        "number_over(2)": 0.125,
        "mean_wait": 2,
        "mean_response": 4,
        "wait_sd": math.sqrt(12),
        "response_sd": 4,
        "wait_p40": 0,
        "wait_p95": 4 * math.log(10),
        "response_p50": 4 * math.log(2),
        "wait_probability": 0.5,
        "wait_within(0)": 0.5,
        "wait_within(4)": 1 - 0.5 / math.e,
        "response_within(4)": 1 - 1 / math.e,
        "blocking": 0,
        "abandonment": 0,
        "success": 0.9,
        "reward_share": 0.9,
        "mean_storage": 3,
        "storage_p90": 9,
    }
    tasks = {"arrivals": 0.25, "service": 2, "success": 0.9, "reward": 5, "size": fixed(3)}
    assert_covers(desk(tasks), expected, tasks=400_000, widest=0.03)


@pytest.mark.parametrize(
    "distribution",
    [
        2,
        fixed(2),
        {"dist": "erlang", "mean": 2, "k": 3},
        {"dist": "gamma", "mean": 2, "cv": 1.5},
        {"dist": "lognormal", "mean": 2, "cv": 0.8},
        {"dist": "weibull", "mean": 2, "cv": 0.5},
        {"dist": "hyperexponential", "mean": 2, "cv": 2},
        {"dist": "uniform", "min": 1, "max": 4},
        {"dist": "triangular", "min": 1, "mode": 2, "max": 5},
        {"dist": "normal", "mean": 1, "sd": 1},
        {"dist": "pareto", "shape": 7, "scale": 2},
        {"dist": "frechet", "shape": 7, "scale": 2},
        {
            "dist": "mixture",
            "parts": [{"p": 0.3, **fixed(1)}, {"p": 0.7, "dist": "exponential", "mean": 3}],
        },
        {"dist": "empirical", "values": [1, 2, 7], "weights": [3, 2, 1]},
    ],
)
def test_draws_follow_their_distribution(distribution):
    source = desk({"arrivals": 1, "service": distribution}, servers="inf")
    given = model_of(source).classes[0].service
    expected = {f"response_within({t})": float(given.cdf(t)) for t in (0.1, 1.5, 2.2, 3.5, 9)}
    expected |= {"mean_response": given.mean, "response_sd": math.sqrt(given.variance)}
    assert_covers(source, expected, tasks=300_000, variance_reduction=False)


def test_the_far_tail_of_the_exponential():
    source = desk({"arrivals": 0.1, "service": 1}, servers="inf")
    expected = {"response_p99.99": math.log(1e4), "response_sd": 1, "response_p1": -math.log(0.99)}
    assert_covers(source, expected, tasks=3_000_000, widest=0.06)


def test_a_percentile_that_falls_on_a_fixed_service_is_that_service():
    answers, _ = run(desk({"arrivals": 0.1, "service": fixed(1.234)}), ["response_p50"])
    assert answers["response_p50"].value == 1.234


class TestErrorsOfOtherTools:
    SHIFTS = {"profile": {0: 2, 10: 0}, "period": 20}  # noqa: RUF012

    def test_busy_time_counts_every_piece_of_a_preempted_service(self):
        classes = {
            name: {"priority": p, "arrivals": 0.4, "service": 1} for p, name in enumerate("ab", 1)
        }
        expected = {"utilization": 0.8, "mean_response of a": 5 / 3, "mean_response of b": 25 / 3}
        assert_covers(desk(classes, preemption="resume"), expected, widest=0.03, tasks=400_000)

    def test_utilization_is_over_time_on_duty(self):
        tasks = {"arrivals": 0.5, "service": 1}
        assert_covers(
            desk(tasks, servers=self.SHIFTS, at_shift_end="hand_back"), {"utilization": 0.5}
        )
        light, _ = run(desk(tasks, servers=self.SHIFTS), ["utilization"])
        heavy, _ = run(
            desk({**tasks, "arrivals": 3}, servers=self.SHIFTS), ["utilization"], tasks=400_000
        )
        assert light["utilization"].high < 0.5
        assert 0.999 < heavy["utilization"].value <= heavy["utilization"].high <= 1

    def test_shifts_with_preemption(self):
        classes = {
            name: {"priority": p, "arrivals": 0.25, "service": 1} for p, name in enumerate("ab", 1)
        }
        model = desk(classes, servers=self.SHIFTS, at_shift_end="hand_back", preemption="resume")
        assert_covers(model, {"throughput": 0.5})

    def test_no_stale_patience(self):
        gone = (1 + math.exp(-2)) / 2
        expected = {"mean_number": 2, "abandonment": gone, "throughput": 2 * (1 - gone)}
        tasks = {"arrivals": 2, "service": 1, "patience": 1}
        assert_covers(desk(tasks), expected, widest=0.03)

    def test_many_servers(self):
        model = desk({"arrivals": 487, "service": 1}, servers=500)
        assert_covers(model, {"wait_probability": 0.446475}, tasks=2_000_000, widest=0.25)

    def test_a_finite_capacity_is_stable_at_a_load_of_1(self):
        assert_covers(desk({"arrivals": 1, "service": 1}, capacity=10), {"mean_number": 5})

    @pytest.mark.parametrize(("gap", "service", "servers"), [(1, 1, 1), (0.1, 0.3, 3)])
    def test_departures_come_before_arrivals(self, gap, service, servers):
        model = desk(
            {"arrivals": fixed(gap), "service": fixed(service)}, servers=servers, capacity=servers
        )
        assert_covers(model, {"blocking": 0, "utilization": 1, "mean_response": service})

    def test_a_run_that_is_too_short_says_so(self):
        answers, found = run(desk({"arrivals": 0.99, "service": 1}), ["mean_response"])
        assert (
            answers["mean_response"].value
            and "before it had reached steady state" in found.warnings[0]
        )

    def test_a_gap_feels_every_rate_in_it(self):
        arrivals = {"profile": {0: 0, 10: 2}, "period": 20}
        model = desk({"arrivals": arrivals, "service": 0.1})
        assert_covers(model, {"arrival_rate": 1}, variance_reduction=False, widest=0.02)


def test_a_jackson_network_and_its_whole_system():
    stations = {"x": {"service": 0.5, "next": {"y": 0.5}}, "y": {"service": 1, "next": {"x": 0.4}}}
    model = {"stations": stations, "classes": {"a": {"arrivals": 0.6}, "b": {"arrivals": 0.2}}}
    expected = {"arrival_rate at x": 1, "mean_number at y": 1, "mean_number at y of b": 0.25}
    expected |= {
        "mean_response": 2.5,
        "mean_queue": 1,
        "mean_wait of b": 1.25,
        "throughput of a": 0.6,
    }
    assert_covers(model, expected, widest=0.06)


def test_a_task_keeps_its_size():
    route = [{"at": "x", "service": {"per_size": 1}}, {"at": "x", "service": {"per_size": 2}}]
    model = {
        "stations": {"x": {"servers": "inf"}},
        "classes": {
            "a": {"arrivals": 1, "size": {"dist": "exponential", "mean": 1}, "route": route}
        },
    }
    assert_covers(model, {"response_sd": 3, "mean_storage": 6})


def test_random_order_has_the_variance_of_its_formula():
    # M/M/1: the second moment of the wait is that of fcfs over 1 - load / 2.
    second = 2 * 0.6 / 0.4**2 / 0.7
    model = desk({"arrivals": 0.6, "service": 1}, discipline="random")
    assert_covers(model, {"wait_sd": math.sqrt(second - 1.5**2)}, tasks=600_000, widest=0.04)


TWO = {
    "a": {"priority": 1, "arrivals": 0.6, "service": 1},
    "b": {"priority": 2, "arrivals": 0.5, "service": 2},
}


def both(**more):
    return {name: {**tasks, **more} for name, tasks in TWO.items()}


@pytest.mark.parametrize(
    "source",
    [
        desk(both(patience=3), servers=2, preemption="resume", capacity=6),
        desk(both(patience=3, expires="in_service"), capacity={"a": 2, "b": 3}),
        desk(both(batch=2, balk={2: 0.4}), servers=2, capacity=5),
        desk(both(supersede=True), capacity=3),
        desk(TWO, servers=2, capacity=4, breakdowns={"every": 6, "repair": 2}),
        desk(
            TWO,
            servers=[{"count": 1, "classes": ["a"]}, {"count": 1, "speed": 2}],
            capacity=4,
            pick="random",
        ),
        desk({"arrivals": 0.8, "service": 1, "retry": {"after": 2, "p": 0.6}}, capacity=2),
        desk({"population": 6, "think": 4, "service": 1}, servers=2),
        {
            "stations": {
                "x": {"capacity": 3, "next": {"y": 1}},
                "y": {"capacity": 2, "when_full": "block"},
            },
            "classes": {"a": {"arrivals": 1, "service": 1, "patience": 1}},
        },
    ],
)
def test_agrees_with_the_markov_chain(source):
    measures = ["utilization", "throughput", "blocking", "mean_number", "mean_queue", "mean_wait"]
    assert_simulator_agrees(model_of(source), measures, tasks=200_000)


def test_a_cascade_of_blocked_tasks_moves_before_any_arrives():
    full = {"capacity": 1, "when_full": "block"}
    tasks = {"population": 3, "think": 1, "service": 1, "route": ["z", "y", "x", "z"]}
    model = model_of({"stations": {"z": {}, "y": full, "x": full}, "classes": {"a": tasks}})
    assert_simulator_agrees(model, ["wait_probability"], tasks=50_000)
