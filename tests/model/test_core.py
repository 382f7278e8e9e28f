"""The helpers of the plain form: the branches of a step, and the average of a profile."""

import pytest

from qcli.model.core import Choose, IfBusy, Repeat, Shortest, Visit, branches, steps_of
from qcli.model.distributions import Empirical
from qcli.model.profile import Profile

A, B = (Visit(0),), (Visit(1),)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (Visit(0), ()),
        (Repeat(Empirical((0, 4), (0.25, 0.75)), A), ((3, A),)),
        (Choose(((0.2, A), (0.8, ()))), ((0.2, A), (0.8, ()))),
        (Shortest((0, 1)), ((0.5, A), (0.5, B))),
        (IfBusy(0, B, A), ((0.5, B), (0.5, A))),
    ],
)
def test_each_branch_is_weighted_by_how_often_it_is_taken(step, expected):
    assert branches(step) == expected


def test_the_steps_of_a_route_are_those_that_are_written():
    inner = Shortest((0, 1))
    outer = IfBusy(0, (inner,), B)
    assert list(steps_of((outer, *A))) == [outer, inner, *B, *A]


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [(0, 8, 2), (6, 10, 6), (20, 28, 6), (0, 48, 22 / 3), (5, 5, 22 / 3)],
)
def test_the_average_of_a_profile_over_a_window(start, end, expected):
    assert Profile((0, 8), (2, 10), period=24).average(start, end) == pytest.approx(expected)


def test_rounding_at_the_edge_of_a_window_does_not_let_in_the_next_step():
    assert Profile((0, 0.3), (0, 5)).average(0.2, 0.1 + 0.2) == 0
