"""Any figure of a station that changes with an approximate quantity is labelled approximate."""

import math

import pytest

from qcli.analytic.station import StationSolution, Stream
from qcli.measures.query import Query
from qcli.model.measure_registry import MEASURES, Measure
from qcli.numerics.accuracy import Approximate
from tests.support import model_of

QUANTITIES = {
    "blocking": lambda: 0.1,
    "mean_wait": lambda: 2.0,
    "wait_probability": lambda: 0.5,
    "wait_second_moment": lambda: 16.0,
    "response_second_moment": lambda: 22.0,
    "wait_tail": lambda t: 0.5 * math.exp(-t / 4),
    "response_tail": lambda t: math.exp(-t / 3),
}
ARGUMENTS = {None: 0.0, "count": 1.0, "time": 1.0, "percentile": 0.9}


def figures(first_class_quantities):
    model = model_of("classes: {a: {arrivals: 0.2, service: 1}, b: {arrivals: 0.3, service: 1}}")
    streams = [Stream(0.2, 1.0), Stream(0.3, 1.0)]
    vars(streams[0]).update(QUANTITIES | first_class_quantities)
    vars(streams[1]).update(QUANTITIES)
    solution = StationSolution(model, streams)
    return {
        (kind, name): solution.value(Query(Measure(kind, ARGUMENTS[record.argument]), None, name))
        for kind, record in MEASURES.items()
        for name in (None, "a", "b")
    }


@pytest.mark.parametrize("name", QUANTITIES)
def test_the_label_reaches_every_figure_that_depends_on_it(name):
    exact = figures({})
    changed = figures({name: lambda *at: Approximate(0.99 * QUANTITIES[name](*at), "a reason")})
    moved = [key for key in exact if changed[key] != exact[key]]
    assert moved and all(isinstance(changed[key], Approximate) for key in moved)
    assert not any(isinstance(changed[kind, "b"], Approximate) for kind in MEASURES)
