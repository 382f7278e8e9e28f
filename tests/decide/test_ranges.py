"""The ranges of load and pace, against closed forms and against a plain scan."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qcli
from qcli.analytic.selector import solve
from qcli.decide.core.constraints import constraints_of, min_slack
from qcli.model.scaling import scaled
from tests.published import WORKED_EXAMPLES
from tests.support import exact, model_of


def queue(arrivals, *standards, **station):
    return {
        "stations": {"stage": station},
        "classes": {"tasks": {"arrivals": arrivals, "service": 1}},
        "standards": list(standards),
    }


def ranges(model):
    (found,) = qcli.check(model, remedies=False).scenarios
    assert found.range_quality == "exact"
    return found.min_load, found.max_load, found.min_pace, found.max_pace


def holds(model, **factors):
    model = scaled(model, **factors)
    constraints = constraints_of(model)
    answers = solve(model, [constraint.query for constraint in constraints], exact_only=True)
    return min_slack(constraints, answers).verdict == "pass"


@given(rate=st.floats(0.01, 3), wait=st.floats(0.01, 1000))
def test_a_maximum_on_the_wait(rate, wait):
    """Murphy (1962)."""
    least_speed = (rate + math.sqrt(rate**2 + 4 * rate / wait)) / 2
    expected = (0, wait / (1 + wait) / rate, least_speed)
    found = ranges(queue(rate, {"measure": "mean_wait", "max": wait}))
    assert found[:3] == pytest.approx(expected, rel=2e-7)
    assert found[3] is None


def test_a_minimum_alone_ends_at_saturation():
    found = ranges(queue(0.6, {"measure": "utilization", "min": 0.5}))
    assert found == pytest.approx((0.5 / 0.6, 1 / 0.6, 0.6, 1.2), rel=2e-7)


def test_a_range_is_open_where_nothing_saturates():
    assert ranges(queue(1, {"measure": "mean_wait", "max": 5}, capacity=3))[:2] == (0, None)


def test_work_that_no_pace_shrinks_moves_the_saturating_pace():
    model = queue(0.5, {"measure": "offered_load", "min": 0.1}, interrupt_cost=0.4)
    assert ranges(model)[2] == pytest.approx(0.5 / (1 - 0.5 * 0.4))


def test_a_standard_with_two_roots_gives_the_nearer_range_and_warns():
    model = queue(0.8, {"measure": "number_equals(3)", "max": 0.08})
    roots = sorted(r.real for r in np.roots([-1, 1, 0, 0, -0.08]) if abs(r.imag) < 1e-9)
    assert ranges(model)[:2] == pytest.approx((roots[-1] / 0.8, 1.25), rel=2e-7)
    assert "2 separate ranges of load: 0 to 0.714464" in qcli.check(model).warnings[0]


def test_a_narrow_peak_is_not_stepped_over():
    """With infinite servers the number present is Poisson, and here within 1% of its mean."""
    model = queue(30_000, {"measure": "number_equals(40000)", "min": 0.001}, servers="inf")
    low, high, *_ = ranges(model)
    for load in (low, high):
        mean = 30_000 * load
        probability = math.exp(40_000 * math.log(mean) - mean - math.lgamma(40_001))
        assert probability == pytest.approx(0.001, rel=1e-4)
    assert low < 4 / 3 < high


def test_a_turn_between_the_points_of_the_grid_is_found():
    """The variance of M/M/1/5 is greatest, 35/12, at a load of exactly 1."""
    model = queue(0.63, {"measure": "number_variance", "max": 35 / 12 - 1e-4}, capacity=5)
    assert ranges(model)[1] == pytest.approx(1 / 0.63, rel=0.01)


def test_a_standard_met_exactly_puts_the_edge_at_1():
    model = queue(3, {"measure": "mean_number", "max": 3}, servers="inf")
    assert ranges(model) == (0, 1, 1, None)


def test_a_standard_upstream_does_not_end_at_the_saturation_downstream():
    model = {
        "stations": {"a": {"service": 1, "next": {"b": 1}}, "b": {"service": 4}},
        "classes": {"tasks": {"arrivals": 0.2}},
        "standards": [{"measure": "utilization", "station": "a", "max": 0.5}],
    }
    assert ranges(model)[1] == pytest.approx(2.5)


MEASURES = [
    *("utilization", "idle_probability", "mean_wait", "mean_response", "mean_queue", "blocking"),
    *("wait_within(0.5)", "number_equals(2)", "number_over(1)", "number_variance", "throughput"),
    "wait_sd",
]


@settings(max_examples=40)
@given(
    load=st.floats(0.2, 0.95),
    servers=st.integers(1, 3),
    buffer=st.none() | st.integers(1, 6),
    directions=st.lists(
        st.tuples(st.sampled_from(MEASURES), st.sampled_from(["min", "max"]), st.floats(0.6, 1.4)),
        min_size=1,
        max_size=3,
    ),
)
def test_the_ranges_are_where_a_scan_finds_that_all_holds(load, servers, buffer, directions):
    source = queue(load * servers, servers=servers, capacity=buffer and servers + buffer)
    for measure, side, factor in directions:
        value = exact(model_of(source), measure)
        assume(value > 0)
        source["standards"].append({"measure": measure, side: min(value * factor, 0.99)})
    model, (scenario,) = model_of(source), qcli.check(source, remedies=False).scenarios
    for factor, found in scenario.feasible_range.ranges.items():
        for value in np.geomspace(0.1, 10, 23) * 1.001:
            if buffer or load * (value if factor == "load" else 1 / value) < 1:
                inside = any(low.value <= value <= high.value for low, high in found.intervals)
                assert inside == holds(model, **{factor: float(value)}), (factor, value)
        for edge in (edge for interval in found.intervals for edge in interval if edge.cause):
            assert holds(model, **{factor: edge.value})


def test_the_worked_examples():
    noted = [case for case in WORKED_EXAMPLES if case.ranges]
    assert len(noted) >= 6
    for case in noted:
        base = qcli.check(case.model, remedies=False).scenarios[0]
        assert base.verdict == case.verdict
        for name, value in case.ranges.items():
            assert getattr(base, name) == pytest.approx(value, rel=1e-5), case.name
    reasons = {
        "a-contradiction": ["contradictory"],
        "a-fatigue": [None, "incompatible", "overloaded"],
        "a-state-two-roots": ["incompatible"],
    }
    for case in (case for case in WORKED_EXAMPLES if case.name in reasons):
        found = qcli.check(case.model, remedies=False).scenarios
        assert [each.reason for each in found] == reasons[case.name]
