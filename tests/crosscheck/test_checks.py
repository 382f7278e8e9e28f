"""A few random models pass, and each check fails when it is given a wrong answer."""

import pytest

from qcli.measures.query import Answer
from tests.crosscheck import exact
from tests.crosscheck.answers import Key
from tests.crosscheck.case import Case
from tests.crosscheck.checks import check
from tests.crosscheck.formulas import mg1_with_breakdowns
from tests.crosscheck.generator import random_case

TWO_CLASSES = Case(
    {
        "time_unit": "min",
        "stations": {"desk": {"service": "1 min", "capacity": 3}},
        "classes": {"a": {"arrivals": "0.3/min"}, "b": {"arrivals": "0.2/min"}},
    }
)
TWO_STATIONS = Case(
    {
        "time_unit": "min",
        "stations": {name: {"service": "1 min", "capacity": 1} for name in ("first", "second")},
        "classes": {"a": {"arrivals": "0.3/min", "route": ["first", "second"]}},
    }
)


def _with_breakdowns(every, repair):
    station = {"service": "1 min", "breakdowns": {"every": every, "repair": repair}}
    classes = {"a": {"arrivals": "0.5/min"}}
    return Case({"time_unit": "min", "stations": {"desk": station}, "classes": classes})


@pytest.mark.parametrize("index", range(6))
def test_a_random_model_passes(index):
    assert check(random_case(index)[0], seed=index).problems == []


def _failed_checks(monkeypatch, case, kind, is_wrong, factor=1.05):
    """The checks that fail if the solvers misstate one kind of measure whenever `is_wrong`.

    With a factor of None they give no value for it.
    """
    solve = exact.solve

    def wrong_solve(model, figures, **options):
        figures = list(figures)
        answers = solve(model, figures, **options)
        for figure, answer in answers.items():
            is_affected = answer.value and kind in (None, figure.measure.kind)
            if is_affected and is_wrong(model, figures, answer):
                wrong = answer._replace(value=answer.value * factor) if factor else Answer(None)
                answers[figure] = wrong
        return answers

    monkeypatch.setattr(exact, "solve", wrong_solve)
    return {problem.check for problem in check(case).problems}


def test_an_error_in_every_method_shows_against_simulation_and_conservation(monkeypatch):
    failed = _failed_checks(monkeypatch, TWO_CLASSES, "mean_response", lambda *_: True)
    assert failed == {"exact against simulated", "Little's law (exact)"}


def test_an_error_too_small_to_simulate_shows_against_a_second_method(monkeypatch):
    def in_the_chain(model, figures, answer):
        return answer.method == "markov-chain"

    failed = _failed_checks(monkeypatch, TWO_CLASSES, "mean_wait", in_the_chain, factor=1.0001)
    assert failed == {"two exact methods"}


@pytest.mark.parametrize(
    ("case", "is_wrong", "expected"),
    [
        (TWO_CLASSES, lambda model, *_: model.classes[0].name == "b", "order of classes"),
        (TWO_STATIONS, lambda model, *_: model.stations[0].name == "second", "order of stations"),
        (TWO_CLASSES, lambda model, *_: model.units.time != "min", "time unit"),
        (TWO_CLASSES, lambda _, asked, __: asked[0].station and asked[1:], "order of measures"),
        (TWO_CLASSES, lambda _, asked, __: len(asked) == 1, "asked for alone"),
    ],
)
@pytest.mark.parametrize("factor", [1.001, None], ids=["another value", "no value"])
def test_a_dependence_on_the_arrangement_shows(monkeypatch, case, is_wrong, expected, factor):
    failed = _failed_checks(monkeypatch, case, None, is_wrong, factor)
    assert failed
    assert all(name.startswith(expected) for name in failed)


def test_an_error_in_a_model_with_breakdowns_shows_against_the_formula(monkeypatch):
    case = _with_breakdowns("10 min", "1 min")
    assert check(case).problems == []
    failed = _failed_checks(monkeypatch, case, "mean_number", lambda *_: True, factor=1.0001)
    assert "two exact methods" in failed


def test_the_formula_counts_a_repair_that_no_simulation_would_meet():
    answers = mg1_with_breakdowns(_with_breakdowns("1e28 min", "1e13 min").model())
    assert answers[Key("mean_number")].value == pytest.approx(1.01)
