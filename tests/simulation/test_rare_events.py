"""A run sees enough of a rare, large event, or warns that it has not."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcli
from qcli.model.distributions import Empirical, Gamma
from qcli.simulation import study
from qcli.simulation.estimate import estimate
from qcli.simulation.lowering import slots
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.work_moments import TaskWorkMoments, compound, moments_of
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.estimators import COARSE
from tests.simulation.helpers import assert_covers, desk, fixed, run
from tests.support import figure, model_of

TO_A_PRECISION = {"tasks": None, "precision": 0.2}
WILD = {"dist": "pareto", "shape": 1.8, "scale": 1}


def one_in(n, value):
    return {"dist": "empirical", "values": [1, value], "weights": [n - 1, 1]}


def infinite_servers(tasks, **stations):
    stations = {name: {"servers": "inf", **own} for name, own in stations.items()}
    return {"stations": stations, "classes": {"a": {"arrivals": 1, **tasks}}}


def rare_events(n):
    """Each with a measure and its true value, of which a thing that comes once in n is a part."""
    quick, large = {"service": 1}, n // 10
    choice = [{"p": 1 / n, "route": ["slow"]}, {"p": 1 - 1 / n, "route": ["s"]}]
    # The batch's mean wait is Pollaczek and Khinchine's for its work, and then its own half.
    size = round(math.sqrt(n))
    mean, square = (n - 1 + size) / n, (n - 1 + size**2) / n
    wait = 0.5 * (square + mean) / 2 / (1 - 0.5 * mean) + (square / mean - 1) / 2
    return {
        "next": (
            infinite_servers({}, s={**quick, "next": {"slow": 1 / n}}, slow={"service": large}),
            "mean_response",
            1.1,
        ),
        "loop": (
            infinite_servers(
                quick, s={"next": {"loop": 1 / n}}, loop={"next": {"loop": 1 - 1 / large}}
            ),
            "mean_response",
            1.1,
        ),
        "choose": (
            infinite_servers({"route": [{"choose": choice}]}, s=quick, slow={"service": large}),
            "mean_response",
            1.1 - 1 / n,
        ),
        "repeat": (
            infinite_servers({"route": [{"repeat": one_in(n, large), "route": ["s"]}]}, s=quick),
            "mean_response",
            1.1 - 1 / n,
        ),
        "service": (
            infinite_servers({"service": one_in(n, large)}, s={}),
            "mean_response",
            1.1 - 1 / n,
        ),
        "gap": (
            infinite_servers({**quick, "arrivals": one_in(n, large)}, s={}),
            "throughput",
            1 / (1.1 - 1 / n),
        ),
        "batch": (desk({"arrivals": 0.5, **quick, "batch": one_in(n, size)}), "mean_wait", wait),
    }


@pytest.mark.parametrize("kind", rare_events(100))
def test_a_run_that_cannot_have_met_it_warns(kind):
    source, measure, _ = rare_events(10**7)[kind]
    _, found = run(source, [measure])
    assert any("cannot be trusted" in warning for warning in found.warnings)


@pytest.mark.parametrize("kind", rare_events(100))
def test_a_run_to_a_precision_goes_on_until_it_has_met_it(kind):
    source, measure, truth = rare_events(20_000)[kind]
    found = assert_covers(source, {measure: truth}, **TO_A_PRECISION)
    assert found.run.tasks > 25 * 20_000 and not found.warnings


@pytest.mark.parametrize(
    "source",
    [
        desk({"arrivals": 0.5, "service": one_in(10**6, 200)}),
        desk({"arrivals": 0.5, "service": 1}, breakdowns={"every": 3000, "repair": 50}),
    ],
)
def test_a_large_job_that_affects_only_the_waits_is_warned_of(source):
    _, found = run(source, ["mean_wait"], tasks=500_000)
    assert any("rare, large events" in warning for warning in found.warnings)


def test_a_rare_event_of_no_weight_costs_nothing():
    source = infinite_servers({}, s={"service": 1, "next": {"slow": 1e-9}}, slow={"service": 1000})
    found = assert_covers(source, {"mean_response": 1.000001}, **TO_A_PRECISION)
    assert found.run.tasks < 500_000 and not found.warnings


def test_a_slow_station_that_nobody_reached_is_not_called_idle():
    stations = {"s": {"service": 1, "next": {"slow": 1e-9}}, "slow": {"service": 5e8}}
    source = {"stations": stations, "classes": {"a": {"arrivals": 0.8}}}
    answer = run(source, ["utilization at slow"])[0]["utilization at slow"]
    assert answer.high is None or answer.high >= 0.4
    assert answer.value is None or answer.high is not None


def test_a_mean_wait_that_may_be_underestimated_cannot_pass(monkeypatch):
    monkeypatch.setattr(study, "CHEAP_VISITS", 10_000)
    model = model_of(desk({"arrivals": 0.5, "service": one_in(10**7, 3000)}))
    wait, share = figure(model, "mean_wait"), figure(model, "wait_probability")
    seen = {}

    def enough(intervals, look):
        seen.update(intervals(0.95))
        return True

    estimate(model, [wait, share], Settings(jobs=1), enough=enough)
    assert seen[wait].high == math.inf and seen[share].high < 0.6


def test_repairs_of_infinite_variance_leave_the_mean_wait_no_upper_end():
    source = desk({"arrivals": 0.5, "service": 1}, breakdowns={"every": 100, "repair": WILD})
    answers, found = run(source, ["mean_wait"])
    assert "Repair at desk has infinite variance" in found.warnings[0]
    assert answers["mean_wait"].high == math.inf


def test_interarrival_times_of_infinite_variance_are_warned_of():
    _, found = run(desk({"arrivals": WILD, "service": 1}), ["utilization"])
    assert "time between arrivals of a has infinite variance" in found.warnings[0]


def test_intervals_that_cannot_be_trusted_are_not_also_called_valid():
    source = desk({"arrivals": WILD, "service": 1})
    _, found = run(source, ["mean_wait"], tasks=None, precision=1e-6, time_limit=0.3)
    assert found.run.stopped_by == "time_limit"
    assert not any("sound" in warning for warning in found.warnings)


def test_infinite_servers_do_not_hold_a_rare_share_to_the_precision():
    found = qcli.simulate(infinite_servers({"arrivals": 5, "service": 2}, s={}))
    assert found.run.stopped_by == "precision" and found.run.visits < 20_000_000


def test_a_percentile_from_coarse_bins_says_so(monkeypatch):
    source = desk({"arrivals": 0.5, "service": 1})
    assert run(source, ["wait_p95"])[0]["wait_p95"].note is None
    monkeypatch.setattr(slots, "_MAX_BINS", 100)
    assert run(source, ["wait_p95"])[0]["wait_p95"].note == COARSE


@given(st.lists(st.integers(1, 30), min_size=1, max_size=4, unique=True), st.floats(0.2, 5))
def test_a_compound_of_gammas_is_a_mixture_of_gammas(counts, shape):
    count = Empirical(tuple(sorted(counts)), (1 / len(counts),) * len(counts))
    mixed = np.mean([moments_of(Gamma(n * shape, 2.0)) for n in counts], axis=0)
    assert compound(count, moments_of(Gamma(shape, 2.0))) == pytest.approx(mixed)


def test_exponential_visits_with_feedback_add_up_to_an_exponential():
    model = model_of(infinite_servers({"service": 2}, s={"speed": 4, "next": {"s": 0.9}}))
    assert TaskWorkMoments(LoadAnalysis(model)).of_task(0) == pytest.approx(
        [1, 5, 2 * 5**2, 6 * 5**3]
    )


def test_the_total_of_a_route_is_that_of_its_paths():
    choice = [{"p": 0.25, "route": ["b", "b"]}, {"p": 0.75, "route": ["a"]}]
    route = ["a", {"repeat": 2, "route": [{"choose": choice}]}]
    model = model_of(
        infinite_servers({"route": route}, a={"service": fixed(1)}, b={"service": fixed(5)})
    )
    paths = {21: 1 / 16, 12: 6 / 16, 3: 9 / 16}
    expected = [sum(p * total**order for total, p in paths.items()) for order in range(4)]
    assert TaskWorkMoments(LoadAnalysis(model)).of_task(0) == pytest.approx(expected)


def test_a_rare_burst_of_dropped_attempts_is_warned_of():
    classes = {"a": {"arrivals": 0.5}, "b": {"population": 1, "think": 2e-6}}
    source = {"stations": {"s": {"capacity": 1, "service": 1}}, "classes": classes}
    assert any("rare, large" in warning for warning in run(source, ["arrival_rate"])[1].warnings)


def test_a_standard_deviation_that_rests_on_services_never_seen_has_no_upper_end():
    parts = [
        {"p": 1, "dist": "exponential", "mean": 1},
        {"p": 1e-18, "dist": "exponential", "mean": 1e9},
    ]
    source = infinite_servers({}, s={"service": {"dist": "mixture", "parts": parts}})
    assert run(source, ["response_sd"])[0]["response_sd"].high >= 3**0.5


def with_a_rare_class(arrivals, service, *, load):
    """M/M/1 with a second class, whose wait is that of the first: load / (1 - load)."""
    rare = {"arrivals": arrivals, "service": service}
    return desk({"usual": {"arrivals": load, "service": 1}, "rare": rare})


@pytest.mark.parametrize("measure", ["mean_response", "response_sd", "wait_p90", "mean_number"])
def test_a_class_with_a_handful_of_measured_tasks_has_no_upper_bound(measure):
    name = f"{measure} of rare"
    answer = run(with_a_rare_class(1e-4, 1, load=0.34), [name], tasks=60_000)[0][name]
    assert (answer.low, answer.high) == (0, math.inf)
    assert "too few tasks" in answer.note


def test_a_quick_class_that_was_never_seen_to_wait_may_still_wait_for_slow_ones():
    load, arrivals, service = 1e-4, 1e-6, 1e-9
    wait = load / (1 - load)
    exact = {"mean_wait": wait, "mean_response": wait, "mean_number": arrivals * wait}
    exact["response_sd"] = math.sqrt(2 * wait)
    names = {f"{measure} of rare": value for measure, value in exact.items()}
    answers, _ = run(with_a_rare_class(arrivals, service, load=load), names, tasks=20_000)
    assert answers["mean_wait of rare"].value == 0
    for name, value in names.items():
        assert answers[name].low <= value <= answers[name].high < math.inf, name


def test_controls_allow_for_the_work_of_a_class_that_never_arrived():
    usual, rare = {"arrivals": 0.4, "service": fixed(0.5)}, {"arrivals": 2e-7, "service": 1000}
    assert_covers(desk({"usual": usual, "rare": rare}), {"arrival_rate": 0.4000002})


def test_controls_allow_for_the_work_of_a_branch_that_was_never_taken():
    quick, slow = ({"at": "desk", "service": fixed(time)} for time in (0.5, 1000))
    choice = {"choose": [{"p": 1 - 5e-7, "route": [quick]}, {"p": 5e-7, "route": [slow]}]}
    source = {"stations": {"desk": {}}, "classes": {"a": {"arrivals": 0.4, "route": [choice]}}}
    assert_covers(source, {"arrival_rate": 0.4})


@pytest.mark.parametrize(("load", "arrivals"), [(0.34, 1e-4), (1e-4, 1e-6)])
def test_state_probabilities_of_a_rare_quick_class_allow_for_waits(load, arrivals):
    # Two rare tasks are almost never present together, so Little's law gives the probability.
    present = arrivals * load / (1 - load)
    exact = {"number_equals(0)": 1 - present, "number_variance": present}
    exact |= {"number_equals(1)": present, "number_over(0)": present}
    names = {f"{measure} of rare": value for measure, value in exact.items()}
    answers, _ = run(with_a_rare_class(arrivals, 1e-4 * load, load=load), names, tasks=20_000)
    for name, value in names.items():
        assert answers[name].low <= value <= answers[name].high, name


@pytest.mark.parametrize("measure", ["number_equals(1)", "wait_probability"])
def test_a_share_of_a_handful_of_measured_tasks_may_be_anything(measure):
    name = f"{measure} of rare"
    answer = run(with_a_rare_class(2e-4, 1, load=0.5), [name], tasks=60_000)[0][name]
    assert (answer.low, answer.high) == (0, 1)
    assert "too few tasks" in answer.note


def test_a_rare_class_in_an_overloaded_queue_is_not_certain_to_succeed():
    source = with_a_rare_class(3e-5, 1e-6, load=1.1)
    names = ["success of rare", "reward_share of rare"]
    answers = [each for seed in range(4) for each in run(source, names, seed=seed)[0].values()]
    assert any(answer.value == 1 for answer in answers)  # some run saw no failure
    for answer in answers:
        if answer.value is not None:  # a run may measure no rare task
            assert answer.low <= 1 / 1.1 <= answer.high
