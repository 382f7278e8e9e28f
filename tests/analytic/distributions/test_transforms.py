import math

import mpmath
import numpy as np
import pytest
from pytest import approx

from qcli.analytic.distributions.panels import fit_tail
from qcli.analytic.distributions.transforms import (
    expectation,
    limited_mean,
    one_minus_lst,
    partial_mean,
    quadrature_rule,
    transform_error,
)
from qcli.model import families
from qcli.model.distributions import (
    Deterministic,
    Frechet,
    Gamma,
    Normal,
    Pareto,
    Triangular,
    Uniform,
)
from qcli.numerics.quadrature import integrate

S = np.array([1e-9, 0.3, 2 + 5j, 0.01 + 40j, 3 + 1e5j, 1e6])
DISTRIBUTIONS = [
    families.lognormal(2, 1.5),
    families.lognormal(1, 1e-4),
    families.weibull(1, 4),
    Uniform(1, 2),
    Triangular(0, 1, 4),
    Normal(1, 1),
    Pareto(2.5, 1),
    Frechet(3, 2),
    families.mixture(
        [(1, Deterministic(2)), (2, families.lognormal(1, 1)), (1, families.weibull(3, 2))]
    ),
]


@pytest.mark.parametrize("shape", [0.05, 0.7, 3, 400])
def test_the_fit_matches_a_closed_form_at_any_frequency(shape):
    distribution = Gamma(shape, 1 / shape)
    assert fit_tail(distribution).one_minus_lst(S) == approx(
        distribution.one_minus_lst(S), rel=1e-12, abs=0
    )


def test_a_heavy_tail_matches_its_special_function():
    expected = [complex(1 - 1.5 * mpmath.expint(2.5, s)) for s in S[1:]]
    assert one_minus_lst(Pareto(1.5, 1), S[1:]) == approx(expected, rel=1e-12)


def test_many_atoms_are_summed_to_full_precision():
    distribution = families.empirical(np.geomspace(1e-3, 50, 3000).tolist(), [1] * 3000)
    for s in (S[:1].repeat(2), S[:3], S):
        assert one_minus_lst(distribution, s) == approx(
            distribution.one_minus_lst(s), rel=1e-11, abs=0
        )


@pytest.mark.parametrize(
    "distribution", DISTRIBUTIONS, ids=lambda distribution: type(distribution).__name__
)
def test_expectations_agree_with_moments_and_transforms(distribution):
    assert transform_error(distribution) < 1e-12
    value, error = expectation(distribution, np.square)
    assert abs(value - distribution.moment(2)) <= error < 1e-8 * value
    nodes, weights = quadrature_rule(distribution)
    assert weights @ -np.expm1(-0.3 * nodes) == approx(
        one_minus_lst(distribution, S)[1].real, rel=1e-9
    )
    at = np.array([1.7])
    capped = expectation(distribution, lambda x: np.minimum(x, 1.7), [1.7]).value
    assert limited_mean(distribution, at) == approx(capped, rel=1e-10)
    assert partial_mean(distribution)(at) == approx(capped - 1.7 * distribution.tail(at), rel=1e-10)


def test_an_expectation_that_diverges_says_so_in_its_error():
    value, error = expectation(Pareto(1.5, 1), np.square)
    assert error > value


def test_integration_finds_a_sharp_peak_at_an_edge():
    value, error = integrate(lambda x: 1 / (1e-12 + x * x), [0.0, 1.0])
    assert abs(value - 1e6 * math.atan(1e6)) <= error < 1e-9 * value
