"""Fitting distributions to service times and to censored patience."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcli.fitting.estimation.distributions import fit_distribution
from qcli.fitting.estimation.patience import fit_class_patience, fit_patience
from qcli.fitting.estimation.survival import kaplan_meier

COUNT = 20_000
QUICK = (1 + math.sqrt(8 / 10)) / 2  # the share of the quick phase, for cv 3
DRAWS = {
    "exponential": (1.0, lambda r: r.exponential(200, COUNT)),
    "erlang": (0.5, lambda r: r.gamma(4, 50, COUNT)),
    "gamma": (0.5**-0.5, lambda r: r.gamma(0.5, 400, COUNT)),
    "lognormal": (math.expm1(0.64) ** 0.5, lambda r: r.lognormal(5, 0.8, COUNT)),
    "weibull": ((4 / math.pi - 1) ** 0.5, lambda r: 200 * r.weibull(2, COUNT)),
    "uniform": (200 / 12**0.5 / 200, lambda r: r.uniform(100, 300, COUNT)),
    "deterministic": (0.0, lambda r: np.full(COUNT, 200.4)),
    "hyperexponential": (
        3.0,
        lambda r: r.exponential(100 / np.where(r.random(COUNT) < QUICK, QUICK, 1 - QUICK)),
    ),
}


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("family", DRAWS)
def test_each_family_is_recognised_and_keeps_the_mean(family, rounded):
    cv, draw = DRAWS[family]
    random = np.random.default_rng(1)
    times = draw(random)
    if rounded:  # as the difference of two timestamps in whole seconds
        times = np.floor(times + random.random(COUNT))
    fitted = fit_distribution(times)
    assert fitted.dist == family
    assert fitted.distribution.mean == pytest.approx(times.mean(), rel=1e-9)
    assert fitted.cv == pytest.approx(cv, rel=0.06)


def test_the_exponential_is_kept_where_the_gain_is_real_but_small():
    fitted = fit_distribution(np.random.default_rng(1).gamma(1.06, 100, 300_000))
    assert fitted.dist == "exponential" and fitted.bic["exponential"] > 100


def test_small_exponential_samples_are_seldom_taken_for_anything_else():
    random = np.random.default_rng(1)
    found = [fit_distribution(random.exponential(1, 60)).dist for _ in range(40)]
    assert found.count("exponential") >= 37


def test_a_bimodal_sample_is_empirical_with_its_mean_and_cv():
    random = np.random.default_rng(1)
    times = np.concatenate([random.normal(30, 3, 3000), random.lognormal(6, 0.6, 2000)])
    fitted = fit_distribution(times)
    assert fitted.dist == "empirical" and len(fitted.values) <= 45
    assert fitted.distribution.mean == pytest.approx(times.mean(), rel=1e-9)
    assert fitted.cv == pytest.approx(times.std() / times.mean(), rel=0.01)


@given(st.lists(st.integers(0, 40) | st.floats(1e-3, 1e6), min_size=1, max_size=60).filter(any))
def test_any_sample_keeps_its_mean(values):
    times = np.array(values, dtype=float)
    assert fit_distribution(times).distribution.mean == pytest.approx(times.mean(), rel=1e-6)


def test_kaplan_meier_by_hand():
    # Six at risk at time 1; four at time 3, the one censored at 3 among them; one at time 5.
    at, survival = kaplan_meier(np.array([1.0, 3, 3, 5]), np.array([2.0, 3]))
    assert at.tolist() == [1, 3, 5]
    assert survival == pytest.approx([5 / 6, 5 / 6 * 2 / 4, 0])


def waits(random, patience):
    offered = random.exponential(60, len(patience)) * (random.random(len(patience)) < 0.6)
    return np.minimum(offered, patience), patience < offered


def test_patience_counts_those_that_were_served():
    random = np.random.default_rng(1)
    found = fit_patience(*waits(random, random.exponential(360, 40_000)))
    assert found.law.dist == "exponential"
    assert found.law.mean == pytest.approx(360, rel=4 / math.sqrt(found.abandoned))
    assert found.naive_mean < 60


@pytest.mark.parametrize(
    ("family", "draw", "tail_at_60"),
    [
        ("lognormal", lambda r: r.lognormal(math.log(60), 1, 40_000), 0.5),
        ("weibull", lambda r: 90 * r.weibull(2.5, 40_000), math.exp(-((60 / 90) ** 2.5))),
        ("deterministic", lambda r: np.full(40_000, 90.0), 1.0),
        (
            "empirical",
            lambda r: np.where(r.random(40_000) < 0.3, 10, 70 + r.exponential(300, 40_000)),
            0.7,
        ),
    ],
)
def test_the_family_of_patience_is_found_through_the_censoring(family, draw, tail_at_60):
    random = np.random.default_rng(1)
    fitted = fit_patience(*waits(random, draw(random))).law
    assert fitted.dist == family
    assert fitted.distribution.tail(60.0) == pytest.approx(tail_at_60, abs=0.02)


def test_a_class_gets_the_pooled_patience_only_if_its_data_agree():
    random = np.random.default_rng(1)
    wait, gave_up = waits(random, random.exponential(200, 5_000))
    everyone = fit_patience(wait, gave_up)
    assert fit_class_patience(wait[:40], gave_up[:40], everyone) is everyone.law
    assert fit_class_patience(*waits(random, np.full(2_000, np.inf)), everyone) is None
