"""Only a run that has reached steady state gives an interval."""

import math

import pytest

import qcli
from qcli.simulation.estimate import difference
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.statistics.estimators import NOT_STEADY
from qcli.simulation.statistics.relaxation import Relaxations
from tests.simulation.helpers import assert_covers, desk, fixed, run
from tests.support import model_of

OVERLOAD = {"arrivals": 1.25, "service": 1}  # a fifth of the tasks must be lost
SLOW_TO_FILL = {
    "patience": (desk({**OVERLOAD, "patience": fixed(2000)}), "abandonment", 0.2),
    "capacity": (desk(OVERLOAD, capacity=2000), "blocking", 0.2),
    "balking": (desk({**OVERLOAD, "balk": {2000: 1}}), "blocking", 0.2),
    # The next two have tasks that no limit bounds, and whose queue grows steadily for a long time.
    "some balking": (desk({**OVERLOAD, "balk": {2000: 0.5}}), "blocking", 0.2),
    "some patience": (
        desk(
            {
                "a": {"arrivals": 0.75, "service": 1},
                "b": {"arrivals": 0.5, "service": 1, "patience": fixed(2000)},
            }
        ),
        "mean_wait of a",
        2000,
    ),
    "population": (
        desk({"population": 10_000, "think": 8_000, "service": 1}),
        "mean_response",
        2000,  # the population over the throughput, less the think time
    ),
    "retries": (
        desk({"arrivals": 1, "service": 1, "retry": {"after": 2000, "p": 0.5}}, capacity=1),
        "utilization",
        2 - math.sqrt(2),  # attempts come at a = 1 + a b / 2, and b = a / (1 + a) are blocked
    ),
    "repairs": (
        desk(
            {"arrivals": 0.5, "service": 1},
            capacity=1,
            breakdowns={"every": 2000, "repair": 2000},
        ),
        "throughput",
        1 / 6,
    ),
}


@pytest.mark.parametrize("name", SLOW_TO_FILL)
def test_a_system_that_is_still_filling_gives_no_bound(name):
    source, measure, _ = SLOW_TO_FILL[name]
    answers, found = run(source, [measure, "mean_number", "wait_p95"], tasks=12_000)
    assert [(answer.low, answer.high) for answer in answers.values()] == [(None, None)] * 3
    assert math.inf not in [answer.value for answer in answers.values()]
    assert not found.is_steady and "steady state" in found.warnings[0]


@pytest.mark.parametrize("name", SLOW_TO_FILL)
def test_a_system_that_fills_slowly_gets_its_answer_in_time(name):
    source, measure, value = SLOW_TO_FILL[name]
    assert_covers(source, {measure: value}, tasks=1_000_000, widest=0.5)


def test_a_loss_that_is_yet_to_come_has_no_value_and_no_verdict():
    model = {
        "stations": {"pool": {"servers": 30}},
        "classes": {"a": {"arrivals": "7500/s", "service": "5 ms", "patience": fixed("30 s")}},
        "standards": [{"measure": "abandonment", "max": "5%"}],
    }
    settings = qcli.Settings(tasks=200_000, jobs=1)
    row = qcli.simulate(model, "abandonment", settings=settings).row("abandonment")
    assert (row.value, row.low, row.high, row.note) == (None, None, None, NOT_STEADY)
    # The wait grows by a quarter of a second each second, and the first to give up waits 30 s.
    relaxation = Relaxations(LoadAnalysis(model_of({"time_unit": "s", **model}))).expected()[0]
    assert relaxation == pytest.approx((150, 180_000), rel=0.08)


def test_a_warm_up_that_ends_before_the_queue_is_full_gives_no_bound():
    source, measure, value = SLOW_TO_FILL["capacity"]
    answers, found = run(source, [measure], tasks=800_000, warmup=10)
    assert answers[measure].high is None and "--warmup" in found.warnings[0]
    assert_covers(source, {measure: value}, tasks=800_000, warmup=16_000)


def test_a_slow_station_beside_a_fast_one_must_reach_steady_state_too():
    classes = {
        "fast": {"arrivals": 0.5, "service": 1, "route": ["x"]},
        "slow": {"arrivals": 0.00095, "service": 1000, "route": ["y"]},
    }
    model = {"stations": {"x": {}, "y": {}}, "classes": classes}
    answers, _ = run(model, ["mean_wait at y"], tasks=500_000)
    assert answers["mean_wait at y"].high is None


def test_a_station_after_a_loss_must_reach_steady_state_too():
    stations = {"x": {"capacity": 50, "service": 0.01, "next": {"y": 1}}, "y": {"service": 1}}
    model = {"stations": stations, "classes": {"a": {"arrivals": 0.98}}}
    assert run(model, ["mean_wait"], tasks=50_000)[0]["mean_wait"].high is None


def test_a_station_that_is_always_busy_with_no_queue_is_not_waited_for():
    stations = {"x": {"capacity": 5, "next": {"y": 1}}, "y": {}}
    model = {"stations": stations, "classes": {"a": {"arrivals": 3, "service": fixed(1)}}}
    assert assert_covers(model, {"mean_wait at y": 0}).is_warmed_up


@pytest.mark.parametrize("replications", [None, 2])
@pytest.mark.parametrize(
    ("first", "second", "population"), [(1, 1, 200), (1, 1.02, 300), (fixed(1), fixed(1.0005), 50)]
)
def test_a_population_must_have_spread_over_its_loop(first, second, population, replications):
    model = {
        "stations": {"x": {"service": first}, "y": {"service": second}},
        "classes": {"a": {"population": population, "think": 0, "route": ["x", "y"]}},
    }
    answers, _ = run(model, ["mean_number at y"], tasks=10_000, replications=replications)
    assert answers["mean_number at y"].high is None


def test_a_difference_from_such_a_run_has_no_bound():
    found = [run(desk({"arrivals": rate, "service": 1}), ["mean_wait"])[1] for rate in (0.5, 0.999)]
    change = difference(*found, next(iter(found[0].answers)), 0.95)
    assert (change.low, change.high) == (-math.inf, math.inf)


DAY = {"profile": {0: 1, 100: 4.5, 200: 1}, "period": 400}


@pytest.mark.parametrize(
    ("source", "tasks"),
    [
        (desk({"arrivals": 0.5, "service": 1}), 1_000),
        (desk({"arrivals": 0.8, "service": 1}), 10_000),
        (desk({"arrivals": 0.95, "service": 1}), 200_000),
        (desk({"arrivals": 22, "service": 1, "patience": 2}, servers=20), 10_000),
        (desk({"arrivals": 2, "service": 1}, capacity=10), 5_000),
        (desk({"population": 10, "think": 8, "service": 1}), 5_000),
        (desk({"arrivals": DAY, "service": 1}, servers=5), 20_000),
    ],
)
def test_short_runs_of_ordinary_models_keep_their_intervals(source, tasks):
    runs = [run(source, ["mean_wait"], tasks=tasks, seed=seed)[0] for seed in range(10)]
    assert sum(answers["mean_wait"].high is not None for answers in runs) >= 9


def test_regular_arrivals_are_measured_at_every_phase_of_the_period():
    # Tasks come at every whole time modulo 11 alike, and the station is closed from 0 to 5.
    servers = {"profile": {0: 0, 5: 9}, "period": 11}
    model = desk({"arrivals": fixed(7), "service": fixed(1)}, servers=servers)
    assert_covers(model, {"mean_wait": 15 / 11, "wait_probability": 5 / 11}, tasks=20_000)


def test_restarts_that_give_an_infinite_variance_are_warned_of():
    def classes(rate):
        return {
            "a": {"arrivals": rate, "service": 1, "priority": 1},
            "b": {"arrivals": 0.05, "service": 1, "priority": 2},
        }

    names = ["mean_wait of a", "mean_wait of b"]
    answers, found = run(desk(classes(0.6), preemption="restart"), names, tasks=20_000)
    assert "restarts at desk has infinite variance" in found.warnings[0]
    assert answers["mean_wait of b"].high in (None, math.inf)
    _, found = run(desk(classes(0.1), preemption="restart"), names, tasks=20_000)
    assert not any("restarts" in warning for warning in found.warnings)
