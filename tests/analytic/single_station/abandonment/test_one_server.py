"""The series, level crossing and the chain of counts share no method, so each checks the others."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.analytic.selector import solve
from qcli.analytic.single_station.abandonment import collocation, series
from qcli.measures.selection import Selection, select_queries
from tests.support import answer, assert_simulator_agrees, exact, model_of

MEANS = ("success", "abandonment", "throughput", "utilization", "mean_wait", "mean_response")
DISTRIBUTIONS = (
    "wait_p90",
    "response_p90",
    "wait_sd",
    "response_sd",
    "wait_within(1)",
    "response_within(2)",
)
TIMES = [
    1,
    {"dist": "deterministic", "mean": 0.7},
    {"dist": "uniform", "min": 0.3, "max": 1.9},
    {"dist": "gamma", "mean": 1, "cv": 2},
    {"dist": "lognormal", "mean": 1, "cv": 1.5},
    {"dist": "lognormal", "mean": 1, "cv": 0.01},
    {"dist": "pareto", "shape": 1.3, "scale": 0.3},
    {"dist": "normal", "mean": 1, "sd": 1},
    {"dist": "empirical", "values": [0, 0.31, 1.1, 2.9]},
]
CUTS = [{}, {"allot": 1.2}, {"allot": 0.9, "completion": "unnoticed"}]
EXPIRIES = ["in_queue", "in_service", "unnoticed"]


def assert_methods_agree(model, measures, one, other):
    figures = select_queries(model, Selection(measures))
    first, second = (solve(model, figures, method=method) for method in (one, other))
    for asked in figures:
        assert first[asked].quality == second[asked].quality == "exact", (
            first[asked],
            second[asked],
        )
        assert first[asked].value == pytest.approx(second[asked].value, rel=2e-7, abs=1e-9), asked


def impatient(arrivals):
    return st.builds(
        lambda cut, **keys: keys | cut,
        arrivals=st.sampled_from(arrivals),
        service=st.sampled_from(TIMES),
        patience=st.sampled_from([0.3, 1, math.sqrt(7)]),
        expires=st.sampled_from(EXPIRIES),
        cut=st.sampled_from(CUTS),
    )


@settings(max_examples=20)
@given(st.lists(impatient([0.01, 0.5, 3]), min_size=1, max_size=2))
def test_the_series_and_level_crossing_agree(classes):
    model = model_of({"classes": dict(zip("ab", classes, strict=False))})
    assert_methods_agree(model, (*MEANS, "wait_probability"), "deadline-series", "level-crossing")


@settings(max_examples=30)
@given(impatient([0.01, 1, 6]))
def test_the_series_and_the_chain_of_counts_agree(tasks):
    model = model_of({"classes": {"a": tasks}})
    assert_methods_agree(model, (*MEANS, "number_over(0)"), "deadline-series", "policy-chain")


@pytest.mark.parametrize("patience", TIMES[1:], ids=lambda distribution: distribution["dist"])
def test_level_crossing_and_the_many_server_formula_agree(patience):
    tasks = {"arrivals": 1.4, "service": 0.8, "patience": patience, "expires": "unnoticed"}
    model = model_of({"classes": {"a": tasks}})
    measures = (*MEANS, "wait_p90", "response_p90", "wait_within(1)", "response_within(2)")
    assert_methods_agree(model, measures, "mmc-patience", "level-crossing")


@pytest.mark.parametrize("expires", EXPIRIES)
@pytest.mark.parametrize("cut", CUTS, ids=str)
def test_the_integrals_for_any_patience_match_the_memoryless_forms(expires, cut):
    tasks = {"arrivals": 1.2, "service": TIMES[2], "expires": expires, **cut}
    parts = [{"p": 0.5, "dist": "exponential", "mean": mean} for mean in (2, 2 + 1e-9)]
    disguised = {"dist": "mixture", "parts": parts}
    plain, general = (model_of({"classes": {"a": tasks | {"patience": p}}}) for p in (2, disguised))
    figures = select_queries(plain, Selection((*MEANS, *DISTRIBUTIONS)))
    expected, found = solve(plain, figures), solve(general, figures)
    for asked in figures:
        assert (found[asked].quality, found[asked].method) == ("exact", "level-crossing")
        assert found[asked].value == pytest.approx(expected[asked].value, rel=1e-7), asked


@pytest.mark.parametrize("load", [0.001, 0.6, 0.99])
def test_a_cut_off_without_patience_is_pollaczek_khinchine(load):
    mean, square = -math.expm1(-1.5), 2 - 5 * math.exp(-1.5)  # of min(service, 1.5)
    model = model_of({"classes": {"a": {"arrivals": load / mean, "service": 1, "allot": 1.5}}})
    assert exact(model, "mean_wait") == pytest.approx(load * square / mean / 2 / (1 - load))
    assert exact(model, "idle_probability") == pytest.approx(1 - load)
    assert exact(model, "success") == pytest.approx(mean)


def test_spending_the_whole_allotted_time_is_erlangs_m_d_1():
    model = model_of("classes: {a: {arrivals: 0.8, service: 3, allot: 1, completion: unnoticed}}")
    t = 3.4
    terms = ((0.8 * (k - t)) ** k / math.factorial(k) * math.exp(-0.8 * (k - t)) for k in range(4))
    assert exact(model, f"wait_within({t})") == pytest.approx(0.2 * sum(terms), rel=1e-8)


@pytest.mark.parametrize("arrivals", [1, 4])
def test_a_cut_off_does_not_cure_every_overload(arrivals):
    tasks = {"arrivals": arrivals, "service": 1, "allot": 1, "completion": "unnoticed"}
    model = model_of({"classes": {"a": tasks}})
    assert exact(model, "mean_wait") == math.inf
    assert exact(model, "utilization") == 1
    assert exact(model, "throughput") == pytest.approx(-math.expm1(-1))


def test_a_heavy_tail_beside_a_patient_class_leaves_its_wait_unbounded():
    heavy = {"arrivals": 0.2, "service": TIMES[6], "patience": 2}
    model = model_of({"classes": {"heavy": heavy, "calm": {"arrivals": 0.2, "service": 1}}})
    assert exact(model, "mean_wait", None, "calm") == math.inf
    assert 0 < exact(model, "mean_wait", None, "heavy") < 2


def test_a_service_that_ends_as_the_patience_does_is_in_time():
    fixed = {"dist": "deterministic", "mean": 1}
    tasks = {"arrivals": 2, "service": fixed, "patience": fixed, "expires": "in_service"}
    model = model_of({"classes": {"a": tasks}})
    # Every task stays for 1, and only one that finds nobody there is served whole.
    assert exact(model, "success") == pytest.approx(math.exp(-2), rel=1e-8)
    assert exact(model, "mean_number") == pytest.approx(2, rel=1e-8)


def test_deep_overload_does_not_overflow():
    source = "classes: {a: {arrivals: %d, service: {dist: uniform, min: 0, max: 2}, patience: 12}}"
    assert_methods_agree(model_of(source % 25), MEANS, "deadline-series", "level-crossing")
    assert exact(model_of(source % 300), "throughput", method="deadline-series") == pytest.approx(1)


def test_very_long_patience_keeps_the_digits_of_the_wait():
    model = model_of("classes: {a: {arrivals: 0.5, service: {mean: 1, cv: 0}, patience: 1e12}}")
    assert exact(model, "mean_wait") == pytest.approx(0.5, rel=1e-7)


def test_a_service_without_a_mean_is_refused_unless_something_ends_it():
    tasks = {"arrivals": 1, "service": {"dist": "pareto", "shape": 0.8, "scale": 1}, "patience": 1}
    assert answer(model_of({"classes": {"a": tasks}}), "success").value is None
    ended = model_of({"classes": {"a": tasks | {"expires": "in_service"}}})
    assert_methods_agree(ended, MEANS, "deadline-series", "level-crossing")


def test_an_approximation_is_never_the_default_and_says_what_it_needs():
    model = model_of("classes: {a: {arrivals: 1, service: {mean: 1, cv: 2}, patience: 1}}")
    assert answer(model, "success").method == "deadline-series"
    assert "expires: unnoticed" in answer(model, "success", method="fluid").note


def unlike_classes(count, load, patience, services=TIMES[:5]):
    classes = {
        f"c{k}": {
            "arrivals": load / count,
            "service": services[k % len(services)],
            "patience": patience * (1 + 1.7 * k) ** 0.5,
            "expires": EXPIRIES[k % 3],
        }
        for k in range(count)
    }
    return model_of({"classes": classes})


@pytest.mark.parametrize(("load", "patience"), [(0.01, 1), (0.9, 0.01), (1, 9), (4, 12)])
def test_collocation_gives_what_the_series_gives(load, patience):
    classes = series.exponentially_impatient_classes(unlike_classes(2, load, patience))
    patience_rates = np.array([tasks.option.patience_rate for tasks in classes])
    holding = partial(series.weighted_holding, classes)
    found, error = collocation.log_transform(holding, patience_rates, load)
    assert (
        np.abs(found - series._log_transform(classes, list(patience_rates))).max() <= error < 1e-8
    )


def test_a_dozen_unlike_classes_agree_with_level_crossing():
    model = unlike_classes(12, 1.3, 2, services=[1, TIMES[4]])
    assert_methods_agree(model, MEANS, "deadline-series", "level-crossing")


def test_a_hundred_unlike_classes_are_exact():
    model = unlike_classes(100, 1.3, 2)
    assert exact(model, "utilization") > 0.8
    assert_simulator_agrees(model, ["utilization"], tasks=100_000)


def test_patience_too_long_for_the_series_is_collocated_or_refused():
    model = model_of("classes: {a: {arrivals: 0.99, service: 1, patience: 1e6}}")
    assert_methods_agree(model, ["mean_wait"], "deadline-series", "erlang-a")
    overloaded = model_of("classes: {a: {arrivals: 1e9, service: 1, patience: 1e9}}")
    assert "too long" in answer(overloaded, "mean_wait", method="deadline-series").note
