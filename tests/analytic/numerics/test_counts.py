import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from qcli.analytic.distributions.counts import GeometricCounts, TabulatedCounts, log_poisson


@pytest.mark.parametrize(
    ("k", "mean"), [(0, 2), (3, 1e-9), (31, 40), (32, 40), (5, 1e9), (10**9, 1.0001e9)]
)
def test_poisson_chances_keep_their_digits(k, mean):
    with mpmath.workdps(40):
        expected = float(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1))
    assert log_poisson(k, mean) == approx(expected, rel=1e-11)


@given(
    st.integers(1, 200),
    st.floats(-3, 3, allow_subnormal=False) | st.sampled_from([0.0, 1e-9, 4.9e-5, -0.25]),
)
def test_a_geometric_stretch_is_its_table(count, slope):
    closed, listed = (
        GeometricCounts(7, count, slope),
        TabulatedCounts(7, np.exp(slope * np.arange(count))),
    )
    n = np.arange(0.0, count + 20)
    assert (closed.offset, closed.variance) == approx((listed.offset, listed.variance), rel=1e-9)
    assert closed.at(n) == approx(listed.at(n), rel=1e-9)
    assert closed.over(n) == approx(listed.over(n), rel=1e-9)
    assert closed.discounted_cdf(n, 0.25) == approx(listed.discounted_cdf(n, 0.25), rel=1e-9)


@given(st.floats(-40, 40))
def test_a_stretch_of_one_number_has_no_spread(slope):
    assert (GeometricCounts(7, 1, slope).offset, GeometricCounts(7, 1, slope).variance) == (0, 0)
