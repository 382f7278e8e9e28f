"""No figure depends on the order of measures, classes or stations, or on the time unit.

This covers approximations too, and asks through `analyze`, as a user does.
"""

import random

import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from qcli import analyze, load
from qcli.model.measure_registry import parse_measure
from tests.crosscheck.answers import MEASURES, RELATIVE_TOLERANCE
from tests.crosscheck.case import SCENARIO, Case
from tests.crosscheck.exact import TIME_UNITS, policy_may_tie, small_markov_chains
from tests.crosscheck.generator import is_valid, with_features
from tests.crosscheck.generator.domains import DOMAINS, draw_features

# An approximation may stop an iteration, or round a grid, at another point.
_APPROXIMATE_TOLERANCE = 1e-3
MEASURE_LISTS = st.lists(st.sampled_from(MEASURES), min_size=2, max_size=4, unique=True)
# Its chain is large enough that the allowance for one figure could decide another.
BLOCKING_LINE = Case(
    {
        "time_unit": "min",
        "stations": {
            "a": {"service": "1 min", "next": "b"},
            "b": {"service": "1.1 min", "capacity": 2, "when_full": "block", "next": "c"},
            "c": {"service": "1 min", "capacity": 2, "when_full": "block"},
        },
        "classes": {"parts": {"arrivals": "0.2/min"}},
        "scenarios": {SCENARIO: {}},
    }
)


@st.composite
def cases(draw, *more_features):
    domain, rng = draw(st.sampled_from(list(DOMAINS))), random.Random(draw(st.integers(0, 99_999)))
    case = with_features(rng, draw_features(rng, domain).union(more_features))
    assume(is_valid(case))
    return case


def figures(case, measures):
    """The label and the value of each figure, in minutes."""
    file = load(case.data, scenarios=SCENARIO, until=case.until)
    units = file.models()[0].units
    factors = {"time": 1 / units.duration("1 min"), "rate": units.duration("1 min")}
    with small_markov_chains():
        rows = analyze(file, measures).results
    found = {}
    for row in rows:
        factor = factors.get(parse_measure(row.measure, units).dimension, 1)
        found[row.measure, row.station, row.task_class] = (
            row.quality,
            row.value and row.value * factor,
        )
    return found


def assert_same(found, expected):
    for key, (quality, value) in found.items():
        tolerance = 2 * RELATIVE_TOLERANCE if quality == "exact" else _APPROXIMATE_TOLERANCE
        close = None if value is None else pytest.approx(value, rel=tolerance, abs=6e-7)
        assert expected[key] == (quality, close), key


@settings(max_examples=15)
@given(cases(), MEASURE_LISTS)
@example(BLOCKING_LINE, ["wait_within(1 min)", "wait_p93.1"])
def test_the_order_of_measures_changes_nothing(case, measures):
    expected = figures(case, measures)
    assert_same(figures(case, measures[::-1]), expected)
    alone = figures(case, measures[-1:])
    assert_same({key: alone[key] for key in alone.keys() & expected.keys()}, expected)


@settings(max_examples=15)
@given(cases("classes"), MEASURE_LISTS, st.data())
def test_the_order_of_classes_changes_nothing(case, measures, data):
    assume(not policy_may_tie(case.model()))
    other = case.reorder_classes(lambda items: _another_order(data, items))
    assert_same(figures(other, measures), figures(case, measures))


@settings(max_examples=15)
@given(cases("step:visit"), MEASURE_LISTS, st.data())
def test_the_order_of_stations_changes_nothing(case, measures, data):
    other = case.reorder_stations(lambda items: _another_order(data, items))
    assert_same(figures(other, measures), figures(case, measures))


@settings(max_examples=15)
@given(cases(), MEASURE_LISTS, st.sampled_from(TIME_UNITS))
def test_the_time_unit_changes_nothing(case, measures, unit):
    assert_same(figures(case.in_unit(unit), measures), figures(case, measures))


def _another_order(data, items):
    return data.draw(st.permutations(items).filter(lambda order: order != items))
