"""The sentence in which `standards-check` gives the feasible range."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcli
from qcli.decide.search.boundary import Boundary
from qcli.decide.search.factor import FeasibleInterval
from qcli.render.pages.feasible_range import feasible_range_text

MM1 = {
    "classes": {"x": {"arrivals": 0.5, "service": 1}},
    "standards": [{"measure": "utilization", "max": 0.6}],
}
(SCENARIO,) = qcli.check(MM1).scenarios


def sentence(low, high, error=None):
    found = SCENARIO.feasible_range
    (cause,) = found.scenario_check.constraints
    ends = (Boundary(value, error, cause) for value in (low, high))
    found.ranges["load"].intervals[0] = FeasibleInterval(*ends)
    return feasible_range_text(SCENARIO)


@pytest.mark.parametrize(
    ("low", "high", "error", "words"),
    [
        (0, 0.90705, None, "with 9.3% fewer arrivals"),
        (0, 1.2, None, "with up to 20% more arrivals"),
        (0.8, math.inf, None, "with up to 20% fewer arrivals"),
        (1.5, math.inf, None, "with 50% more arrivals"),
        (0.3644, 0.8037, None, "with 19.7% to 63.5% fewer arrivals"),
        (0.9, 2.744, None, "with between 10% fewer and 174% more arrivals"),
        (0, 0.00123, None, "with 99.877% fewer arrivals"),
        (0, 0.9, 0.004, "with 10.0 ± 0.4% fewer arrivals"),
        (1.2, 1.2, None, "at a load of exactly 1.2"),
        (0, math.inf, None, "at any arrival rate"),
    ],
)
def test_each_shape_of_range(low, high, error, words):
    expected = f"The standards still hold {words}, or with service up to 16.6% slower."
    assert sentence(low, high, error) == expected


@given(low=st.floats(1.001, 50), width=st.floats(1e-6, 1))
def test_the_percentages_lie_within_the_range(low, width):
    high = low * (1 + width)
    words = sentence(low, high).split()
    first, last = (1 + float(words[i].strip("%").replace(",", "")) / 100 for i in (5, 7))
    assert low * (1 - 1e-8) <= first <= last <= high * (1 + 1e-8)
