"""The interval of a percentile allows for the width of a bin, and for single values within it."""

import math

import pytest

from tests.simulation.helpers import assert_covers, desk, fixed, run


def holds(answer, value):
    return answer.low * (1 - 1e-12) <= value <= answer.high * (1 + 1e-12) < 1.02 * value


@pytest.mark.parametrize("unit", [60, 1, 1 / 60, 0.37])
def test_a_few_fixed_waits_over_a_horizon(unit):
    # The nine tasks that come before the end wait 0, 2, 4, ... 16.
    model = desk({"arrivals": fixed(unit), "service": fixed(3 * unit)})
    expected = {"wait_p95": 16, "wait_p50": 8, "response_p95": 19}
    answers, _ = run(model, expected, until=10 * unit, tasks=None, replications=2)
    for name, value in expected.items():
        assert holds(answers[name], value * unit), name
        assert answers[name].value == pytest.approx(value * unit)


@pytest.mark.parametrize("until", [None, 5000])
def test_many_values_in_each_bin(until):
    model = desk({"arrivals": fixed(1000), "batch": 701, "service": fixed(1)})
    expected = {f"wait_p{p}": math.ceil(7.01 * p) - 1 for p in range(41, 99, 3)}
    answers, _ = run(model, expected, until=until, tasks=200_000, confidence=0.95)
    assert [name for name, value in expected.items() if not holds(answers[name], value)] == []


def test_storage_over_a_horizon():
    # One more task of size 7.3 is there after each minute: 0 for the first, up to 9 for the last.
    model = desk({"arrivals": fixed(1), "service": fixed(99), "size": fixed(7.3)})
    answers, _ = run(model, ["storage_p85"], until=10, tasks=None, replications=2)
    assert holds(answers["storage_p85"], 8 * 7.3)


def test_a_distribution_that_is_narrower_than_a_bin():
    service = {"dist": "uniform", "min": 100.01, "max": 100.02}
    model = desk({"arrivals": 1, "service": service}, servers="inf")
    answers, _ = run(model, ["response_p50"], until=3, tasks=None, replications=3)
    assert holds(answers["response_p50"], 100.015)


def test_a_value_far_below_the_mean_is_not_taken_for_0():
    service = {"dist": "empirical", "values": [0.001, 0.001, 0.001, 1000]}
    answers, _ = run(desk({"arrivals": 0.01, "service": service}, servers="inf"), ["response_p50"])
    assert holds(answers["response_p50"], 0.001)


def test_a_smooth_distribution_is_read_more_finely_than_its_bins():
    model = desk({"arrivals": 0.1, "service": {"dist": "uniform", "min": 1, "max": 1.1}}, servers=9)
    assert_covers(model, {"response_p50": 1.05}, tasks=400_000, widest=0.002)
