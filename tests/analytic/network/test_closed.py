"""Closed and mixed networks."""

import mpmath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.analytic.network import closed
from tests.analytic.network import brute_force
from tests.support import answer, assert_simulator_agrees, exact, model_of

TIMES = st.sampled_from([0.2, 0.5, 1.0, 3.0])


def in_series(stations, classes):
    routed = {name: {**tasks, "route": list(stations)} for name, tasks in classes.items()}
    return {"stations": stations, "classes": routed}


@st.composite
def small_networks(draw):
    stations = {
        name: {"servers": draw(st.sampled_from([1, 2, 3])), "service": draw(TIMES)}
        for name in ("a", "b")
    }
    stations["b"]["discipline"] = "ps"
    stations["c"] = {"servers": draw(st.sampled_from([1, "inf"])), "service": draw(TIMES)}
    classes = {
        name: {
            "population": draw(st.integers(1, most)),
            "think": draw(st.sampled_from([0, 2.0])),
            "service_at": {"b": draw(TIMES)},
        }
        for name, most in (("x", 3), ("y", 2))
    }
    return in_series(stations, classes)


def assert_matches_chain(spec, probabilities, tolerance):
    model = model_of(spec)
    for at, name in enumerate(spec["stations"]):
        for task in spec["classes"]:
            expected = brute_force.mean(
                probabilities, lambda state, at=at, task=task: state[at].count(task)
            )
            assert exact(model, "mean_number", name, task) == pytest.approx(expected, rel=tolerance)


@settings(max_examples=25)
@given(small_networks())
def test_closed_networks_match_their_markov_chain(spec):
    probabilities, model = brute_force.network(spec), model_of(spec)
    assert_matches_chain(spec, probabilities, 1e-9)
    checks = {
        ("number_over(1)", "a", None): lambda state: len(state[0]) > 1,
        ("number_equals(1)", "b", "x"): lambda state: state[1].count("x") == 1,
        ("number_equals(2)", "c", None): lambda state: len(state[2]) == 2,
        ("number_over(2)", None, None): lambda state: sum(map(len, state)) > 2,
    }
    for asked, holds in checks.items():
        found = exact(model, *asked, method="product-form")
        assert found == pytest.approx(brute_force.mean(probabilities, holds), abs=1e-10), asked


def test_a_mixed_network_with_several_servers_matches_its_chain():
    spec = in_series(
        {
            name: {"servers": c, "discipline": "ps", "service": 1}
            for name, c in (("a", 3), ("b", 2))
        },
        {
            "open": {"arrivals": 0.7, "service_at": {"a": 1.5, "b": 0.8}},
            "x": {"population": 3, "think": 1.0},
        },
    )
    assert_matches_chain(spec, brute_force.network(spec, max_open=30), 1e-7)


@pytest.mark.parametrize("population", [150, 400, 900])
def test_many_servers_and_hundreds_of_tasks_lose_no_digits(population):
    """Against the plain sum over states, in 40 digits."""
    stations = {"a": {"servers": 120, "service": 100}, "b": {"servers": 40, "service": 32}}
    model = model_of(in_series(stations, {"x": {"population": population, "think": 0}}))
    with mpmath.workdps(40):
        a, b = ([mpmath.mpf(1)], [mpmath.mpf(1)])
        for n in range(1, population + 1):
            a.append(a[-1] * 100 / min(n, 120))
            b.append(b[-1] * 32 / min(n, 40))
        weights = [x * y for x, y in zip(a, reversed(b), strict=True)]
        queue = sum(max(n - 120, 0) * w for n, w in enumerate(weights)) / sum(weights)
    assert exact(model, "mean_queue", "a") == pytest.approx(float(queue), rel=1e-9)


def centre(populations):
    stations = {
        "cpu": {"servers": 16, "discipline": "ps"},
        "disc": {"servers": 4, "service": 0.2},
        "line": {"service": 0.04},
    }
    classes = {
        f"c{k}": {"population": n, "think": 10 + 5 * k, "service_at": {"cpu": 0.5 + 0.3 * k}}
        for k, n in enumerate(populations)
    }
    return in_series(stations, classes)


def test_two_identical_classes_of_hundreds_are_one_class():
    split = centre([200, 300])
    split["classes"]["c1"] = {**split["classes"]["c0"], "population": 300}
    whole = exact(model_of(centre([500])), "mean_wait", "cpu")
    assert exact(model_of(split), "mean_wait", "cpu", "c1") == pytest.approx(whole, rel=1e-9)


@pytest.mark.parametrize("populations", [(20, 30), (150, 150), (300, 200)])
def test_the_approximation_is_close(populations, monkeypatch):
    truth = exact(model_of(centre(populations)), "throughput", None, "c0")
    monkeypatch.setattr(closed, "is_affordable", lambda *_: False)
    found = answer(
        model_of(centre(populations)), "throughput", None, "c0", method="approximate-mva"
    )
    assert found.value != truth
    assert found.value == pytest.approx(truth, rel=0.03)


def test_a_lattice_that_is_too_large_is_approximated_within_capacity():
    model = model_of(centre([300] * 5))
    found = [answer(model, "offered_load", station.name) for station in model.stations]
    assert {each.quality for each in found} == {"approximate"}
    assert 15.9 < found[0].value <= 16 * (1 + 1e-9)


@pytest.mark.parametrize(
    "change",
    [
        {"service_at": {"disc": 0.3}},
        {"service_at": {"disc": {"mean": 0.2, "cv": 0.5}}},
        {"priority": 1},
    ],
)
def test_what_breaks_product_form_is_not_called_exact(change):
    spec = centre([30, 30])
    spec["stations"]["cpu"].update(service=0.5, preemption="resume")
    spec["classes"]["c0"].update(change)
    found = answer(model_of(spec), "throughput", method="product-form")
    assert found.value is None


def test_waits_at_an_fcfs_station_agree_with_the_simulator():
    spec = in_series(
        {"a": {"servers": 3, "service": 2}, "b": {"service": 0.5}},
        {
            "x": {"population": 5, "think": {"dist": "deterministic", "mean": 2}},
            "y": {"population": 2, "think": 0},
        },
    )
    measures = ["wait_p90", "response_p90", "wait_sd", "response_sd", "wait_probability"]
    assert_simulator_agrees(model_of(spec), [*measures, "number_variance"], tasks=200_000)
