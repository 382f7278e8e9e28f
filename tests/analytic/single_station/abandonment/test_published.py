"""The tables of Gaver, Jacobs and Samorodnitsky (2003) as recomputed, and Erlang A elsewhere."""

import copy

import pytest

from qcli.simulation.settings import Settings
from tests.published import SOFTWARE, gaver2003
from tests.support import answer, exact, figure, model_of


def cases(keep):
    return pytest.mark.parametrize(
        "case", [pytest.param(case, id=case.name) for case in gaver2003.CASES if keep(case)]
    )


@cases(lambda case: case.is_exact)
def test_true_values_are_the_default(case):
    found = exact(model_of(case.model), case.measure, task_class=case.task_class)
    assert found == pytest.approx(case.value, rel=1e-6)


@cases(lambda case: True)
def test_true_values_by_simulation(case):
    from qcli.simulation.estimate import estimate

    model = model_of(case.model)
    asked = figure(model, case.measure, task_class=case.task_class)
    settings = Settings(tasks=100_000, confidence=0.9999, jobs=1)
    found, slack = estimate(model, [asked], settings).answers[asked], case.half_width or 1e-7
    assert found.low - slack <= case.value <= found.high + slack
    assert found.high - found.low < 0.05


@cases(lambda case: case.name.startswith(("t1", "t2-r", "t3", "t5-r4")))
def test_level_crossing_gives_the_true_values_too(case):
    model = model_of(case.model)
    found = exact(model, case.measure, task_class=case.task_class, method="level-crossing")
    assert found == pytest.approx(case.value, rel=1e-6)


@cases(lambda case: "self-thinning" in case.approximations)
def test_each_approximation_under_its_name(case):
    model = model_of(case.model)
    for method, value in case.approximations.items():
        found = answer(model, case.measure, task_class=case.task_class, method=method)
        assert (found.quality, found.method) == ("approximate", method)
        assert found.value == pytest.approx(value, rel=1e-6)


@cases(lambda case: case.given_start is not None)
def test_success_once_started(case):
    model = model_of(case.model)
    given_start = exact(model, "success") / (1 - exact(model, "abandonment"))
    assert given_start == pytest.approx(case.given_start, rel=1e-6)


@cases(lambda case: case.coarse_optimum is not None)
def test_the_optimum_is_at_least_that_of_a_coarser_grid(case):
    source = copy.deepcopy(case.model)
    source["stations"]["s"]["discipline"] = "optimal"
    found = answer(model_of(source), "reward_share")
    coarse = case.coarse_optimum
    assert (found.quality, found.method) == ("approximate", "policy-mdp")
    assert coarse - 0.00005 <= found.value <= coarse + 0.00015  # rounding, and the grid's 0.0001
    assert found.value >= case.value * (1 - 1e-6)


@pytest.mark.parametrize(
    "case", [case for case in SOFTWARE if case.name.startswith("erlang-a")], ids=lambda c: c.name
)
def test_erlang_a(case):
    model = model_of(case.model)
    for row in case.expected:
        found = exact(model, row.measure, row.station, row.task_class, method="erlang-a")
        assert found == pytest.approx(row.value, rel=row.rel), row.measure
