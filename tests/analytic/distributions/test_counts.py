import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from qcli.analytic.distributions.counts import GeometricCounts, TabulatedCounts, TabulatedOccupancy


@given(
    st.integers(1, 200),
    st.floats(-3, 3, allow_subnormal=False) | st.sampled_from([0.0, 1e-9, 4.9e-5, -0.25]),
)
def test_a_geometric_segment_matches_its_table(count, slope):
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
def test_a_segment_of_one_value_has_no_variance(slope):
    assert (GeometricCounts(7, 1, slope).offset, GeometricCounts(7, 1, slope).variance) == (0, 0)


def test_a_geometric_tail_matches_a_long_table():
    short = TabulatedOccupancy.from_weights(np.array([1.0, 3.0, 2.0]), ratio=0.5)
    weights = np.array([1.0, 3.0, *(2 * 0.5 ** np.arange(80))])
    probabilities, counts = weights / weights.sum(), np.arange(82)
    mean, z = probabilities @ counts, np.array([0.3 + 0.4j])
    assert (short.mean, short.variance()) == approx((mean, probabilities @ (counts - mean) ** 2))
    assert short.generating(z)[0] == approx(probabilities @ z**counts)
    for n in range(8):
        assert short.equals(n) == approx(probabilities[n])
        assert short.over(n) == approx(probabilities[n + 1 :].sum())
