import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, linalg, stats

from qcli.model import distributions as dist
from qcli.model import families

PEERS = [
    (dist.Exponential(2), stats.expon(scale=2)),
    (dist.Gamma(0.3, 2), stats.gamma(0.3, scale=2)),
    (dist.Gamma(4, 0.5), stats.erlang(4, scale=0.5)),
    (dist.Lognormal(0.2, 0.9), stats.lognorm(0.9, scale=math.exp(0.2))),
    (dist.Weibull(0.7, 3), stats.weibull_min(0.7, scale=3)),
    (dist.Uniform(1, 4), stats.uniform(1, 3)),
    (dist.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (dist.Triangular(1, 1, 5), stats.triang(0, 1, 4)),
    (dist.Triangular(1, 5, 5), stats.triang(1, 1, 4)),
    (dist.Pareto(3.5, 2), stats.pareto(3.5, scale=2)),
    (dist.Frechet(4, 2), stats.invweibull(4, scale=2)),
]
MIXTURE = families.mixture([(1, dist.Exponential(1)), (3, dist.Gamma(2, 2))])
EMPIRICAL = families.empirical([3, 1, 3, 0], [1, 4, 2, 1])
OTHERS = [dist.Deterministic(2), dist.Normal(1, 2), MIXTURE, EMPIRICAL]
EVERY = [distribution for distribution, _ in PEERS] + OTHERS
TIMES = np.array([0, 0.5, 1, 1.9, 2, 3, 5, 20, 200.0])


def name(distribution):
    return type(distribution).__name__


def area(distribution, weight):
    """The integral of weight(t) P(X > t)."""
    edges = [*sorted({0, 1, *distribution.kinks()}), math.inf]
    return sum(
        integrate.quad(
            lambda t: weight(t) * float(distribution.tail(t)), low, high, complex_func=True
        )[0]
        for low, high in pairwise(edges)
    )


@pytest.mark.parametrize(("distribution", "peer"), PEERS, ids=name)
def test_each_family_matches_scipy(distribution, peer):
    assert distribution.tail(TIMES) == approx(peer.sf(TIMES), rel=1e-7, abs=0)
    assert [distribution.moment(k) for k in (1, 2, 3)] == approx(
        [peer.moment(k) for k in (1, 2, 3)]
    )
    assert distribution.scv == approx(peer.var() / peer.mean() ** 2)
    levels = np.array([0.9, 0.5, 1e-6])
    assert distribution.inverse_tail(levels) == approx(peer.isf(levels))


@pytest.mark.parametrize("distribution", OTHERS, ids=name)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_moments_are_areas_under_the_tail(distribution, order):
    assert distribution.moment(order) == approx(
        area(distribution, lambda t: order * t ** (order - 1))
    )
    assert distribution.variance == approx(distribution.moment(2) - distribution.mean**2)


@pytest.mark.parametrize("distribution", EVERY, ids=name)
def test_scaling_and_atoms_agree_with_the_tail(distribution):
    assert distribution.scaled(4).tail(4 * TIMES) == approx(distribution.tail(TIMES))
    assert distribution.tail(-1.0) == 1
    jumps = distribution.tail(np.nextafter(TIMES, -1)) - distribution.tail(TIMES)
    assert jumps == approx([distribution.atoms().get(t, 0) for t in TIMES], abs=1e-12)


@pytest.mark.parametrize(
    "distribution", [x for x in EVERY if x.one_minus_lst(TIMES + 0j) is not None], ids=name
)
def test_closed_transforms_match_quadrature_and_keep_small_digits(distribution):
    s = 0.7 + 1.3j
    gap, tiny = distribution.one_minus_lst(np.array([s, 1e-14 * s]))
    assert gap == approx(area(distribution, lambda t: s * np.exp(-s * t)))
    assert tiny == approx(1e-14 * s * distribution.mean, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "distribution", [distribution for distribution in EVERY if distribution.phase_type()], ids=name
)
def test_a_phase_type_form_has_the_same_tail(distribution):
    start, generator = distribution.phase_type()
    assert (start @ linalg.expm(1.9 * generator)).sum() == approx(distribution.tail(1.9))


def test_heavy_tails_have_infinite_moments():
    for distribution in (dist.Pareto(2, 1), dist.Frechet(1.5, 1)):
        assert distribution.mean < distribution.variance == distribution.scv == math.inf
    assert dist.Pareto(1, 1).mean == math.inf


@given(
    st.sampled_from(
        [families.gamma, families.lognormal, families.weibull, families.hyperexponential]
    ),
    st.floats(-20, 20),
    st.floats(-6, 3),
)
def test_a_family_has_the_mean_and_spread_it_was_given(family, log_mean, log_cv):
    mean, cv = (
        10**log_mean,
        10 ** (abs(log_cv) / 2 if family is families.hyperexponential else log_cv),
    )
    distribution = family(mean, cv)
    assert distribution.mean == approx(mean, rel=1e-9, abs=0)
    assert distribution.scv == approx(cv**2, rel=1e-7, abs=0)


def test_special_cases_take_their_simplest_form():
    for family in (families.gamma, families.weibull, families.hyperexponential):
        assert family(2, 1) == dist.Exponential(2)
    assert families.lognormal(2, 0) == families.empirical([2, 2], [1, 3]) == dist.Deterministic(2)
    assert families.gamma(3, 3**-0.5) == dist.Gamma(3, 1)
    assert families.mixture([(1, MIXTURE), (1, dist.Exponential(1))]).weights == (0.625, 0.375)


def test_rounding_gives_each_count_the_mass_nearest_to_it():
    counts = families.rounded(dist.Normal(2, 1.5), 1).atoms()
    assert counts[1] == approx(stats.norm.cdf(1.5, 2, 1.5))
    assert counts[4] == approx(stats.norm.cdf(4.5, 2, 1.5) - stats.norm.cdf(3.5, 2, 1.5))
    assert families.rounded(dist.Deterministic(2.5), 0) == dist.Deterministic(3)
    with pytest.raises(ValueError, match="limit"):
        families.rounded(dist.Pareto(1.1, 1), 1)
