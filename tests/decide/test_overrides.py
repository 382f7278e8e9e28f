"""Changed quantities read back as what was meant, also through a shell."""

import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcli
from qcli.decide.core.overrides import (
    as_flags,
    round_conservatively,
    round_significant,
    scale_arrivals,
)
from tests.support import model_of

ARRIVALS = [
    *("2", "1e-3", "12/h", "300/30min", "12 calls per hour", "0,5/min"),
    *("5 min", "1h30m", "00:04:30", "2 weeks", "1e2 s"),
    {"dist": "exponential", "rate": "3/h"},
    {"mean": "4", "sd": "2 min"},
    {"dist": "empirical", "values": ["0", "2 min", "7"]},
    {"dist": "mixture", "parts": [{"p": "1", "dist": "uniform", "min": "1", "max": "1 h"}]},
    {"profile": {"00:00": "0", "08:00": "12/h", "18:00": "10 min"}, "period": "24 h"},
]


def tasks(arrivals, name="tasks"):
    return {"time_unit": "min", "classes": {name: {"arrivals": arrivals, "service": 1}}}


@pytest.mark.parametrize("arrivals", ARRIVALS, ids=str)
def test_scaled_arrivals_are_a_little_under_what_was_asked(arrivals):
    fewer = scale_arrivals(arrivals, 0.6317, 3, bare_is_rate=True)
    before, after = (model_of(tasks(each)).classes[0].arrival_rate for each in (arrivals, fewer))
    assert 0.6317 * 0.99 < after / before <= 0.6317 * (1 + 1e-9)


@pytest.mark.parametrize("arrivals", ARRIVALS, ids=str)
def test_flags_survive_a_shell(arrivals):
    name = "it's $x; a.b"
    (flag,) = as_flags({f'classes."{name}".arrivals': arrivals})
    _, assignment = shlex.split(flag)
    pasted = qcli.load(tasks("1", name), set=[assignment]).models()[0]
    assert pasted.classes == model_of(tasks(arrivals, name)).classes


@given(value=st.floats(1e-9, 1e9), digits=st.integers(1, 8))
def test_rounding_goes_the_way_it_is_told(value, digits):
    down, up = round_significant(value, digits, 0.0), round_significant(value, digits, float("inf"))
    assert 0 < down <= value <= up
    assert up - down <= 1.000001 * value * 10 ** (1 - digits)


def test_a_narrow_range_gets_more_digits():
    assert round_conservatively(1.23411, None, 1.2349)[0] == 1.23411
    assert round_conservatively(1.23411, None, 2)[0] == 1.24
