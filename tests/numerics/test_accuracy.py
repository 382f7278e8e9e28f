"""A figure that rests on an approximate number must not be reported as exact."""

import math
import operator

import numpy as np
import pytest
from pytest import approx

from qcli.numerics.accuracy import Approximate, ValueWithError, derived, error_of

NUMBER = Approximate(2.5, "a reason", error=0.1)
BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow"]


@pytest.mark.parametrize("operation", [getattr(operator, name) for name in BINARY])
@pytest.mark.parametrize("other", [2, 1.5, np.float64(1.5), np.int64(2), NUMBER], ids=repr)
def test_arithmetic_keeps_the_label_in_both_orders(operation, other):
    for operands in ((NUMBER, other), (other, NUMBER)):
        result = operation(*operands)
        assert result == approx(operation(*map(float, operands)), rel=1e-15)
        assert (result.note, result.error) == ("a reason", None)


@pytest.mark.parametrize(
    "function",
    [
        operator.neg,
        operator.pos,
        abs,
        np.exp,
        np.sqrt,
        lambda x: round(x, 1),
        lambda x: sum([1.0, x, 3.0]),
        lambda x: np.minimum(x, 1.0),
    ],
)
def test_functions_of_one_number_keep_the_label(function):
    result = function(NUMBER)
    assert (result, result.note) == (function(2.5), "a reason")


def test_arrays_and_comparisons_work_as_with_a_float():
    array = same = np.ones(2)
    array *= NUMBER
    assert array is same and (NUMBER * array).tolist() == [6.25, 6.25]
    assert np.float64(2) < NUMBER and np.isfinite(NUMBER) and round(NUMBER) == 2


def test_derived_restores_the_label_after_a_math_function():
    assert derived(math.exp(NUMBER), 1.0, NUMBER).note == "a reason"
    assert type(derived(2.0, 1.0)) is float
    assert (error_of(NUMBER), error_of(2.5)) == (0.1, 0.0)


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.truediv])
def test_errors_propagate_to_first_order(operation):
    value, error = operation(ValueWithError(3.0, 1e-6), ValueWithError(2.0, 3e-6))
    worst = max(abs(operation(3 + a, 2 + b) - value) for a in (-1e-6, 1e-6) for b in (-3e-6, 3e-6))
    assert (value, error) == (operation(3.0, 2.0), approx(worst, rel=1e-4))
