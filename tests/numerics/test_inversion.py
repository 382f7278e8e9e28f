import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from qcli.model.distributions import Deterministic, Gamma
from qcli.numerics.accuracy import Approximate, error_of
from qcli.numerics.inversion import LaplaceInverse, invert_generating, invert_tail


@given(st.floats(0.2, 300), st.floats(1e-3, 30))
@example(1.0, 15.34375)  # rounding alone is 6e-13 here
def test_a_smooth_tail_is_within_its_error(shape, t):
    distribution = Gamma(shape, 1 / shape)
    found = invert_tail(distribution.one_minus_lst, t)
    assert abs(found - distribution.tail(t)) <= error_of(found) < 1e-8
    value, error = LaplaceInverse(lambda s: distribution.one_minus_lst(s) / s)(t)
    assert abs(value - distribution.tail(t)) <= error < 1e-8


@pytest.mark.parametrize(
    "offset", [0, *(sign * 10.0**-k for k in range(1, 12) for sign in (1, -1))]
)
def test_the_error_estimate_holds_at_and_beside_a_kink(offset):
    t = 1 + offset
    found = invert_tail(lambda s: 1 + np.expm1(-s) / s, t)  # uniform from 0 to 1
    assert abs(found - max(1 - t, 0)) <= error_of(found)
    assert isinstance(found, Approximate) == (error_of(found) > 1e-7)
    assert offset or found < 1e-9  # at the kink itself, extrapolation gains five digits


def test_a_value_beside_a_jump_is_approximate():
    assert isinstance(invert_tail(Deterministic(1).one_minus_lst, 1.00001), Approximate)


def test_a_fine_ripple_is_seen_when_its_period_is_given():
    def gap(s):  # a geometric number of steps, each of 1
        return -np.expm1(-s) / (1 - 0.99 * np.exp(-s))

    assert invert_tail(gap, 150.25, detail=1) == approx(0.99**150, abs=1e-7)


@pytest.mark.parametrize("n", [0, 1, 5, 1000, 10**5, 10**9])
def test_coefficients_of_any_order(n):
    q = 1 / (n + 2)
    geometric = invert_generating(lambda y: q / (q + (1 - q) * y), n)
    assert geometric == approx(q * math.exp(n * math.log1p(-q)), rel=1e-9, abs=0)
    poisson = invert_generating(lambda y: np.exp(-900 * y), n)
    assert abs(poisson - stats.poisson.pmf(n, 900)) <= error_of(poisson) + 1e-13
