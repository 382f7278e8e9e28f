"""Open networks: what is exact and what is not, and the distributions."""

import math

import mpmath
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcli.analytic.network.product_form.sojourn_distributions import ExponentialStages
from tests.analytic.network import brute_force
from tests.support import answer, assert_simulator_agrees, exact, model_of

STEADY = {"dist": "deterministic", "mean": 0.6}


def line(*stations, **classes):
    named = {name: {"service": 0.6, **keys} for name, keys in zip("abc", stations, strict=False)}
    classes = classes or {"x": {}}
    tasks = {
        name: {"arrivals": 0.5, "route": list(named), **keys} for name, keys in classes.items()
    }
    return model_of({"stations": named, "classes": tasks})


@pytest.mark.parametrize(
    ("first", "x", "is_poisson_after"),
    [
        ({"discipline": "lcfs", "servers": 2}, {}, True),
        ({"discipline": "ps", "servers": 2, "service": STEADY}, {}, True),
        ({"discipline": "lcfs", "preemption": "resume", "service": STEADY}, {}, True),
        ({"servers": "inf", "service": STEADY}, {"priority": 1}, True),
        ({"priorities": "ignore"}, {"priority": 1}, True),
        ({"service": STEADY}, {}, False),
        (
            {"discipline": "lcfs", "preemption": "resume", "servers": 2, "service": STEADY},
            {},
            False,
        ),
        ({}, {"service_at": {"a": 0.3}}, False),
        ({}, {"priority": 1}, False),
        ({"interrupt_cost": 0.1}, {}, False),
        ({"servers": "inf"}, {"arrivals": {"mean": 2, "cv": 2}}, False),
        ({"servers": "inf"}, {"arrivals": 0.25, "batch": 2}, False),
        ({"servers": [{"count": 1, "speed": 2}, {"count": 1}]}, {}, False),
    ],
)
def test_a_second_station_is_exact_only_behind_a_quasi_reversible_one(first, x, is_poisson_after):
    model = line(first, {"priorities": "ignore"}, x=x, y={})
    assert exact(model, "utilization", "b") == pytest.approx(0.6)
    if is_poisson_after:
        assert exact(model, "mean_wait", "b") == pytest.approx(0.9)
    else:
        assert answer(model, "mean_wait", "b", method="isolated-station").value is None
        assert answer(model, "mean_response", method="isolated-station").value is None
        assert answer(model, "mean_wait", "b", method="decomposition").value > 0


@pytest.mark.parametrize(
    ("station", "tasks"),
    [
        ({"service": STEADY}, {}),
        ({"service": {"mean": 0.6, "cv": 2}, "preemption": "resume"}, {"priority": 1}),
        ({"servers": 2, "speed": 0.5}, {"priority": 1}),
        ({"servers": [{"count": 1, "speed": 2}, {"count": 1, "speed": 0.5}], "speed": 0.5}, {}),
    ],
)
def test_a_station_fed_by_poisson_streams_is_the_model_of_one_station(station, tasks):
    alone = line(station, x=tasks, y={})
    behind = line({"servers": "inf"}, station, {}, x=tasks, y={})
    for asked in (
        ("mean_wait", "y"),
        ("mean_response", "x"),
        ("wait_p90", "x"),
        ("utilization", None),
    ):
        expected = exact(alone, asked[0], "a", asked[1])
        assert exact(behind, asked[0], "b", asked[1]) == pytest.approx(expected, rel=1e-7)


def test_a_first_station_keeps_its_own_arrivals():
    tasks = {"arrivals": {"dist": "erlang", "k": 3, "mean": 1}}
    expected = exact(line({}, x=tasks), "mean_wait")
    assert exact(line({}, {}, x=tasks), "mean_wait", "a") == pytest.approx(expected)


def test_the_numbers_in_a_jackson_network_match_its_chain():
    spec = {
        "stations": {
            name: {"servers": c, "discipline": "ps", "service": 1}
            for name, c in (("a", 2), ("b", 1))
        },
        "classes": {
            "x": {"arrivals": 0.2, "route": ["a", "b"]},
            "y": {"arrivals": 0.02, "route": ["a", "b"]},
        },
    }
    probabilities, model = brute_force.network(spec, max_open=10), model_of(spec)
    checks = {
        ("number_equals(2)", "a", "x"): lambda state: state[0].count("x") == 2,
        ("number_over(1)", "b", None): lambda state: len(state[1]) > 1,
        ("number_equals(1)", None, "y"): lambda state: (
            sum(queue.count("y") for queue in state) == 1
        ),
        ("number_over(2)", None, None): lambda state: sum(map(len, state)) > 2,
    }
    for asked, holds in checks.items():
        assert exact(model, *asked) == pytest.approx(
            brute_force.mean(probabilities, holds), rel=1e-4
        ), asked


@given(
    st.lists(st.sampled_from([1e-5, 0.5, 1.0, 1.0 + 1e-9, 3.0, 1e6]), min_size=2, max_size=4),
    st.floats(0.01, 30),
)
def test_sums_of_stages_keep_their_digits_at_equal_and_distant_rates(rates, multiple):
    t = multiple / min(rates)
    with mpmath.workdps(150):
        apart = [mpmath.mpf(rate) * (1 + mpmath.mpf(10) ** -30 * i) for i, rate in enumerate(rates)]
        expected = sum(
            mpmath.exp(-rate * t)
            * mpmath.fprod(other / (other - rate) for other in apart if other != rate)
            for rate in apart
        )
    assert ExponentialStages([(1.0, rate) for rate in rates]).tail(t) == pytest.approx(
        float(expected), rel=1e-9
    )


def test_two_equal_stations_in_series_give_an_erlang_response():
    x = 3 * (1 / 0.6 - 0.5)
    assert exact(line({}, {}), "response_within(3)") == pytest.approx(1 - math.exp(-x) * (1 + x))


def test_no_distribution_is_given_where_tasks_can_overtake():
    only = {"method": "product-form"}
    assert answer(line({}, {"servers": 2}, {}), "response_p90", **only).value is None
    assert answer(line({}, {"servers": "inf"}, {}), "response_p90", **only).value is None
    bypassed = line({}, {}, {}, x={}, y={"route": ["a", "c"]})
    assert answer(bypassed, "response_p90", None, "x", **only).value is None
    assert exact(bypassed, "response_p90", None, "y") > 0


def test_distributions_on_paths_without_overtaking_agree_with_the_simulator():
    model = line(
        {"servers": 2, "service": 1.2},
        {"servers": "inf", "service": STEADY},
        {"service": 0.5},
        x={},
        y={"arrivals": 0.3, "route": ["c", "a"]},
        z={
            "arrivals": 0.3,
            "route": [{"choose": [{"p": 0.5, "route": ["a"]}, {"p": 0.5, "route": ["b", "c"]}]}],
        },
    )
    assert exact(model, "response_p90") > 0
    measures = ["response_p90", "response_sd", "response_within(2)", "wait_p90", "number_variance"]
    assert_simulator_agrees(model, measures)


@pytest.mark.parametrize(
    "station",
    [{"next": {"a": 0.4}}, {"interrupt_cost": 0.4}, {"next": {"a": 0.4}, "discipline": "ps"}],
)
def test_feedback_and_interruptions_at_one_server_agree_with_the_simulator(station):
    model = line({"service": STEADY, **station}, x={"arrivals": 0.7})
    assert_simulator_agrees(model, ["mean_response", "mean_wait", "utilization"], tasks=300_000)


def test_qna_follows_variability_downstream():
    """Whitt's (1983) equations by hand, with the factor of Kraemer and Langenbach-Belz."""
    model = line({"service": {"mean": 0.8, "cv": 2}}, {"service": 0.7}, x={"arrivals": 1})
    scv = 1 + 0.8**2 * 3
    expected = 0.7 * 0.7 / 0.3 * (scv + 1) / 2 * math.exp(-0.3 * (scv - 1) / (scv + 4))
    assert answer(model, "mean_wait", "b", method="decomposition").value == pytest.approx(expected)


@pytest.mark.parametrize("preemption", ["none", "resume"])
def test_qna_of_priorities_is_exact_for_equal_exponential_servers(preemption):
    station = {"servers": 3, "service": 1.5, "preemption": preemption}
    classes = {name: {"priority": rank} for rank, name in enumerate("xyz", 1)}
    alone = line(station, **classes)
    bursty = line(
        {"servers": "inf"},
        station,
        **{**classes, "z": {"priority": 3, "arrivals": {"mean": 2, "cv": 1.00001}}},
    )
    for name in classes:
        found = answer(bursty, "mean_wait", "b", name, method="decomposition").value
        assert found == pytest.approx(exact(alone, "mean_wait", "a", name), rel=1e-4)
