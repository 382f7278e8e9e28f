"""Erlang's formulas, Poisson probabilities, bisection and work budgets."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from qcli.errors import NotApplicableError
from qcli.numerics import poisson
from qcli.numerics.bisection import first_true, first_true_from_zero
from qcli.numerics.budget import WorkBudget, cache_with_refusals
from qcli.numerics.erlang import erlang_b, erlang_b_array, erlang_c, erlang_c_array


def log_poisson(k, mean):
    with mpmath.workdps(40):
        return float(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1))


@pytest.mark.parametrize(("servers", "load"), [(1, 0.5), (10, 8), (30, 0.01), (2000, 1900)])
def test_erlang_b_and_c_against_their_defining_sums(servers, load):
    *free, busy = (mpmath.mpf(load) ** n / mpmath.factorial(n) for n in range(servers + 1))
    queued = busy * servers / (servers - load)
    blocking, waiting = float(busy / (sum(free) + busy)), float(queued / (sum(free) + queued))
    loads = np.array([load], dtype=float)
    assert erlang_b(servers, load) == approx(blocking, rel=1e-12, abs=0)
    assert erlang_c(servers, load) == approx(waiting, rel=1e-12, abs=0)
    assert erlang_c_array(servers, loads)[0] == approx(waiting, rel=1e-12, abs=0)
    both = erlang_b_array(np.array([servers, 1.0]), np.array([load, 1.0]))
    assert both == approx([blocking, 0.5], rel=1e-12, abs=0)


def test_erlang_c_at_its_limits():
    assert [erlang_c(math.inf, 5), erlang_c(3, 0), erlang_c(3, 3), erlang_c(3, 9)] == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("k", "mean"), [(0, 2), (3, 1e-9), (31, 40), (32, 40), (5, 1e9), (10**9, 1.0001e9)]
)
def test_poisson_log_probabilities_are_precise(k, mean):
    assert poisson.log_pmf(k, mean) == approx(log_poisson(k, mean), rel=1e-11)


@pytest.mark.parametrize("mean", [0.01, 3.0, 700.0, 1e8])
def test_runs_of_poisson_probabilities_are_precise_at_both_ends(mean):
    counts, weights = poisson.expectation_rule(mean)
    for first, run in (poisson.window(mean), (counts[0], weights)):
        for index in (0, len(run) // 2, len(run) - 1):
            expected = math.exp(log_poisson(first + index, mean))
            assert run[index] == approx(expected, rel=1e-9, abs=0)


@given(st.integers(0, 2**70))
def test_bisection_finds_the_threshold(threshold):
    assert first_true(lambda n: n >= threshold, 0, 2**70) == threshold
    assert first_true_from_zero(lambda n: n >= threshold, 2**72) == threshold
    assert first_true_from_zero(lambda n: n > threshold, threshold) is None


def test_a_refusal_costs_nothing_and_is_remembered():
    budget, calls = WorkBudget(3.0, "too much"), []

    @cache_with_refusals
    def spend(cost):
        calls.append(cost)
        budget.spend(cost)

    for _ in range(2):
        spend(2.0)
        with pytest.raises(NotApplicableError, match="too much"):
            spend(1.5)
    assert (calls, budget.left) == ([2.0, 1.5], 1.0)
