"""The record of each measure agrees with the manual, the parser and queueing theory."""

import pytest

from qcli.analytic.selector import solve
from qcli.analytic.station import StationSolution
from qcli.measures.query import Query
from qcli.model import measure_registry
from qcli.model.io.loading import load
from qcli.model.measure_registry import MEASURES, Measure, definition_of, parse_measure
from qcli.text.quantities import Units
from tests.model.measure_tables import PAGE, current_page


def value_in_queue(definition, arrivals, **tasks):
    """The exact value of a measure in M/M/2 with a mean service time of 2 minutes."""
    tasks = {"arrivals": f"{arrivals}/min", "service": "2 min", "size": 1, **tasks}
    model = load({"stations": {"desk": {"servers": 2}}, "classes": {"calls": tasks}}).build()
    query = Query(parse_measure(definition.spelling, model.units), "desk")
    return solve(model, [query])[query].value


def test_the_tables_in_the_manual_are_current():
    assert PAGE.read_text() == current_page(), "run: python -m tests.model.measure_tables"
    assert [name for name, each in MEASURES.items() if each.meaning not in PAGE.read_text()] == []


@pytest.mark.parametrize("name", MEASURES)
def test_a_spelling_leads_back_to_its_record(name):
    definition = MEASURES[name]
    assert parse_measure(definition.spelling, Units("s")).definition is definition
    assert definition_of(definition.spelling.upper()) is definition


@pytest.mark.parametrize("text", ["mean_wait(3)", "queue_p95", "wait_percentile(95)", "wait"])
def test_an_unknown_spelling_has_no_record(text):
    assert definition_of(text) is None
    with pytest.raises(ValueError, match="unknown measure"):
        parse_measure(text, Units())


def test_a_new_record_is_enough_for_parsing(monkeypatch):
    definition = measure_registry.MeasureDefinition(
        name="queue_over", label="", meaning="", dimension="share", basis="time", argument="count"
    )
    monkeypatch.setitem(MEASURES, "queue_over", definition)
    assert parse_measure("queue_over(4)", Units()) == Measure("queue_over", 4)


def test_a_new_measure_of_one_station_is_not_guessed_for_a_whole_network(monkeypatch):
    definition = measure_registry.MeasureDefinition(
        name="in_service", label="", meaning="", dimension="count", basis="time"
    )
    monkeypatch.setitem(MEASURES, "in_service", definition)
    compute = StationSolution._compute

    def with_new_measure(solution, measure, index):
        if measure.kind == "in_service":
            return sum(stream.busy_servers() for stream in solution.streams.values())
        return compute(solution, measure, index)

    monkeypatch.setattr(StationSolution, "_compute", with_new_measure)
    stations = {"a": {"servers": 2, "service": 1}, "b": {"service": 0.5}}
    model = load({"stations": stations, "classes": {"x": {"arrivals": 1, "route": ["a", "b"]}}})
    at_b, in_all = (Query(Measure("in_service"), place) for place in ("b", None))
    answers = solve(model.build(), [at_b, in_all])
    assert answers[at_b].value == pytest.approx(0.5)
    assert answers[in_all].value is None


@pytest.mark.parametrize("name", [n for n, each in MEASURES.items() if each.with_load])
def test_the_direction_with_load_holds_in_a_multi_server_queue(name):
    definition = MEASURES[name]
    keys = {"patience": "3 min"} if definition.basis == "arrivals" else {}
    if name == "blocking":
        keys = {"balk": {4: 1}}
    light, heavy = (value_in_queue(definition, arrivals, **keys) for arrivals in (0.5, 0.8))
    assert (heavy - light) * definition.with_load > 0


@pytest.mark.parametrize("name", [n for n, m in MEASURES.items() if m.in_overload is not None])
def test_the_value_in_overload_is_the_one_that_theory_gives(name):
    assert value_in_queue(MEASURES[name], arrivals=1.5) == MEASURES[name].in_overload
