"""The approximations against exact answers, to the error that their notes promise."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.analytic.single_station.ggc import two_moment
from qcli.numerics.erlang import erlang_c
from tests.analytic.single_station.ggc.cases import (
    distribution,
    figures,
    queue,
    station_with,
    value,
)
from tests.support import answer, exact

FIXED, RANDOM, ERLANG_4 = ("gamma", 0), ("gamma", 1), ("gamma", 0.5)
BURSTY = ("hyperexponential", 2)
SHAPE = ["mean_wait", "wait_probability", "wait_sd", "wait_p95", "response_p95", "number_variance"]


def assert_close(model, method, exact_method, rel, measures=SHAPE):
    found = figures(model, method, measures, quality="approximate")
    assert found == pytest.approx(figures(model, exact_method, measures), rel=rel)


@pytest.mark.parametrize(
    ("servers", "load", "interarrival", "service", "exact_method"),
    [
        (1, 0.8, ERLANG_4, BURSTY, "ph-ph-c"),
        (1, 0.9, ERLANG_4, ("gamma", 0.1), "ph-ph-c"),
        (1, 0.5, ("lognormal", 2), RANDOM, "gmc"),
        (1, 0.95, FIXED, RANDOM, "gmc"),
        (4, 0.7, RANDOM, FIXED, "mdc"),
        (50, 0.95, RANDOM, FIXED, "mdc"),
    ],
)
def test_lindley(servers, load, interarrival, service, exact_method):
    measures = [*SHAPE, f"number_equals({servers})", "number_over(0)"]
    assert_close(
        queue(servers, load, interarrival, service), "lindley", exact_method, 1e-3, measures
    )


def test_lindley_keeps_ties():
    # The wait steps up or down by 1, so it is geometric, with a ratio of 1/3.
    service = {"dist": "empirical", "values": [1, 3], "weights": [3, 1]}
    model = station_with({"tasks": {"arrivals": distribution("gamma", 2, 0), "service": service}})
    found = figures(model, None, ["mean_wait", "wait_probability", "wait_within(1)"], "approximate")
    assert list(found.values()) == pytest.approx([1 / 2, 1 / 3, 8 / 9])


@pytest.mark.parametrize(
    ("servers", "load", "interarrival", "service", "station", "exact_method"),
    [
        (3, 0.8, BURSTY, ERLANG_4, {}, "ph-ph-c"),
        (10, 0.9, RANDOM, ERLANG_4, {}, "ph-ph-c"),
        (40, 0.9, ERLANG_4, BURSTY, {}, "ph-ph-c"),
        (20, 0.8, ("lognormal", 3), RANDOM, {}, "gmc"),
        (2000, 0.98, FIXED, RANDOM, {}, "gmc"),
        (1, 0.9, RANDOM, ("weibull", 2), {"capacity": 10}, "mg1k"),
        (1, 1.5, RANDOM, ("lognormal", 0.5), {"capacity": 6}, "mg1k"),
    ],
)
def test_phase_fit(servers, load, interarrival, service, station, exact_method):
    model = queue(servers, load, interarrival, service, **station)
    assert_close(model, "phase-fit", exact_method, 0.01, [*SHAPE, "blocking"])


@settings(max_examples=20)
@given(
    family=st.sampled_from(["gamma", "lognormal", "weibull"]),
    cv=st.floats(0.2, 3),
    load=st.floats(0.3, 0.95),
)
def test_phase_fit_follows_pollaczek_khinchine(family, cv, load):
    found = value(queue(1, load, service=(family, cv)), "mean_wait", "phase-fit")
    assert found == pytest.approx(load * (1 + cv**2) / (2 * (1 - load)), rel=0.01)


def test_a_loss_station_is_insensitive_to_the_fitted_service():
    found = value(queue(12, 0.9, service=("lognormal", 3), capacity=12), "blocking", "phase-fit")
    terms = [10.8**n / math.factorial(n) for n in range(13)]
    assert found == pytest.approx(terms[-1] / sum(terms))


def test_no_mean_wait_is_made_up_for_an_infinite_variance():
    service = {"dist": "pareto", "shape": 1.5, "scale": 0.5}
    model = station_with({"tasks": {"arrivals": 1, "service": service}}, servers=2)
    assert value(model, "mean_wait") is None


@pytest.mark.parametrize("method", ["whitt", "kimura", "allen-cunneen"])
def test_formulas_are_exact_for_mmc(method):
    assert value(queue(7, 0.8), "mean_wait", method) == pytest.approx(
        exact(queue(7, 0.8), "mean_wait")
    )


@pytest.mark.parametrize("method", ["kimura", "allen-cunneen", "kingman"])
def test_formulas_are_exact_for_mg1(method):
    assert value(queue(1, 0.8, service=("lognormal", 2)), "mean_wait", method) == pytest.approx(10)


@pytest.mark.parametrize(("interarrival", "service"), [(FIXED, RANDOM), (RANDOM, FIXED)])
def test_kimura_is_exact_at_its_interpolation_points(interarrival, service):
    model = queue(4, 0.8, interarrival, service)
    assert value(model, "mean_wait", "kimura") == pytest.approx(exact(model, "mean_wait"))


@pytest.mark.parametrize(
    ("interarrival", "service"), [(FIXED, RANDOM), (RANDOM, FIXED), (ERLANG_4,) * 2]
)
def test_whitt_improves_on_allen_cunneen(interarrival, service):
    model = queue(4, 0.8, interarrival, service)
    refined, plain = (
        abs(value(model, "mean_wait", method) - exact(model, "mean_wait"))
        for method in ("whitt", "allen-cunneen")
    )
    assert refined < plain


def test_two_moment_functions_meet_known_values():
    assert two_moment.mean_wait(1, 0.8, 2, 1, 4) == pytest.approx(20)
    assert two_moment.wait_probability(500, 487 / 500, 1, 1, 1) == pytest.approx(0.446475, abs=1e-6)
    assert two_moment.mean_wait(3, 1.0, 1, 0.5, 0.5) == math.inf


@pytest.mark.parametrize("servers", [1, 4, 30])
@pytest.mark.parametrize("interarrival", [FIXED, ERLANG_4, BURSTY])
def test_the_delay_probability_improves_on_erlang_c(servers, interarrival):
    truth = exact(queue(servers, 0.85, interarrival), "wait_probability")
    found = two_moment.wait_probability(servers, 0.85, 1, interarrival[1] ** 2, 1)
    assert abs(found - truth) < abs(erlang_c(servers, 0.85 * servers) - truth)


@pytest.mark.parametrize("load", [0.8, 1, 1.3])
def test_scaled_capacity_is_exact_for_mmck(load):
    measures = ["mean_wait", "blocking", "wait_probability"]
    assert_close(queue(3, load, capacity=20), "scaled-room", "ph-ph-c", 1e-9, measures)


@pytest.mark.parametrize("load", [1, 1.3])
def test_scaled_capacity_is_right_in_its_limit(load):
    model = queue(3, load, ERLANG_4, BURSTY, capacity=600)
    assert_close(model, "scaled-room", "ph-ph-c", 0.02, ["mean_wait", "blocking"])


def two_priorities(servers, urgent, routine, **station):
    classes = {"urgent": {"priority": 1, **urgent}, "routine": {"priority": 2, **routine}}
    return station_with(classes, servers, **station)


def waits(model):
    return [value(model, "mean_wait", "bondi-buzen", name) for name in ("urgent", "routine")]


def test_priorities_are_exact_for_one_exponential_service():
    urgent, routine = {"arrivals": 1, "service": 1}, {"arrivals": 1.4, "service": 1}
    top, both = (exact(queue(3, load), "mean_wait") for load in (1 / 3, 0.8))
    assert waits(two_priorities(3, urgent, routine)) == pytest.approx([both * 0.3, both * 1.5])
    preemptive = two_priorities(3, urgent, routine, preemption="resume")
    assert waits(preemptive) == pytest.approx([top, (2.4 * both - top) / 1.4])


def test_priorities_that_get_through_an_overload_keep_a_wait():
    urgent = {"arrivals": 1, "service": distribution("lognormal", 1, 1)}
    model = two_priorities(3, urgent, urgent | {"arrivals": 9})
    assert waits(model) == pytest.approx([0.5, math.inf])
    assert exact(model, "throughput", task_class="routine") == pytest.approx(2)


def test_an_approximate_row_says_what_error_to_expect():
    model = queue(20, 0.9, ("weibull", 2), ("lognormal", 3))
    found = answer(model, "mean_wait")
    assert (found.quality, found.method) == ("approximate", "phase-fit")
    assert "%" in found.note
    assert exact(model, "utilization") == pytest.approx(0.9)


def test_a_tail_beyond_the_fit_widens_the_stated_error():
    service = {"dist": "pareto", "shape": 2.2, "scale": 0.5}
    model = station_with({"tasks": {"arrivals": 0.5, "service": service}})
    found = answer(model, "mean_wait", method="phase-fit")
    promised = float(found.note.split()[-1].rstrip("%")) / 100
    assert 0.01 < abs(found.value / exact(model, "mean_wait") - 1) < promised


@pytest.mark.parametrize(
    ("servers", "interarrival", "service"),
    [(2, ERLANG_4, ("gamma", 1 / 6)), (3, BURSTY, ("gamma", 1 / 6))],
)
def test_nearly_constant_service_follows_heavy_traffic(servers, interarrival, service):
    found = answer(queue(servers, 0.9, interarrival, service), "mean_wait", method="lindley-sorted")
    fixed = value(queue(servers, 0.9, interarrival, FIXED), "mean_wait", "lindley")
    # In heavy traffic the wait goes with the sum of the two squared coefficients of variation.
    assert found.value == pytest.approx(
        fixed * (1 + service[1] ** 2 / interarrival[1] ** 2), rel=0.05
    )
