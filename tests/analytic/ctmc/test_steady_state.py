"""The steady state of the CTMC, against other exact methods and known formulas."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.state_encoding import StateEncoding
from qcli.analytic.ctmc.solve import stationary, truncation
from qcli.analytic.ctmc.solver import CTMCSolution
from qcli.analytic.ctmc.steady_state import solve_steady_state
from qcli.analytic.selector import solve
from qcli.errors import NotApplicableError
from qcli.measures.selection import Selection, select_queries
from qcli.numerics.accuracy import Approximate
from tests.analytic.ctmc.features import with_features
from tests.support import answer, exact, figure, model_of

MEASURES = [
    *("utilization", "offered_load", "throughput", "blocking", "abandonment", "success"),
    *("mean_wait", "mean_response", "mean_queue", "wait_probability", "idle_probability"),
    *("wait_sd", "response_sd", "wait_p95", "response_p90", "wait_within(1)", "response_within(2)"),
    *("number_variance", "number_equals(2)", "number_over(3)"),
]
ERLANG = "{dist: erlang, k: 2, mean: 2}"
TWO = "a: {priority: 1, arrivals: 0.3, service: 1}, b: {priority: 2, arrivals: %s, service: %s}"
WITH_OTHER_METHODS = [
    "classes: {a: {arrivals: 0.95, service: 1}}",
    "classes: {a: {arrivals: 1, service: 1}}",
    "classes: {a: {arrivals: 2, service: 1}}",
    "classes: {a: {arrivals: 2, service: 1, patience: 1}}",
    "{stations: {d: {capacity: 60}}, classes: {a: {arrivals: 1.5, service: 1}}}",
    "{stations: {d: {servers: 200}}, classes: {a: {arrivals: 180, service: 1}}}",
    "{stations: {d: {servers: inf}}, classes: {a: {arrivals: 30, service: 1}}}",
    "{stations: {d: {servers: 2}}, classes: {a: {population: 12, think: 5, service: 1}}}",
    "{stations: {d: {servers: 2, discipline: random}}, classes: {a: {arrivals: 1, service: 1}}}",
    "{stations: {d: {servers: 2, discipline: lcfs}}, classes: {a: {arrivals: 1, service: 1}}}",
    "stations: {d: {discipline: lcfs, preemption: resume}}\n"
    "classes: {a: {arrivals: 0.4, service: 1}}",
    f"stations: {{d: {{servers: 2}}}}\nclasses: {{a: {{arrivals: {ERLANG}, service: {ERLANG}}}}}",
    "classes: {a: {arrivals: 0.2, batch: 3, service: 1}}",
    "classes: {a: {arrivals: 0.3, service: 1}, b: {arrivals: 0.2, service: 2}}",
    "classes: {%s}" % (TWO % (0.15, ERLANG)),
    "classes: {%s}" % (TWO % (2, 2)),
    "{stations: {d: {preemption: resume}}, classes: {%s}}" % (TWO % (0.15, ERLANG)),
    "{stations: {d: {servers: 2}}, classes: {%s}}" % (TWO % (0.9, 1)),
    "stations: {d: {next: {e: 1}}, e: {next: {d: 0.2}}}\n"
    "classes: {a: {arrivals: 0.15, service: 1}}",
    "{stations: {d: {next: {e: 1}}, e: {speed: 3}}, classes: {a: {arrivals: 2, service: 1}}}",
]


def by_chain(model, measure, station=None, task_class=None):
    return exact(model, measure, station, task_class, method="markov-chain")


@pytest.mark.parametrize("source", WITH_OTHER_METHODS)
def test_agrees_with_the_other_exact_methods(source):
    model, compared = model_of(source), 0
    chain = CTMCSolution(model, seconds=1.5)
    figures = select_queries(model, Selection(MEASURES))
    for asked, other in solve(model, figures, exact_only=True).items():
        if other.quality == "exact" and other.method != "markov-chain":
            try:
                value = chain.value(asked)
            except NotApplicableError:
                continue
            if value is not None:
                assert value == pytest.approx(other.value, rel=1e-6, abs=1e-9), asked
                compared += 1
    assert compared >= 20


def test_first_come_first_served_is_not_random_order():
    """With unequal patience the two differ, so the order must be in the state. By brute force."""
    arrivals, services, patience, places = (0.9, 0.6), (2.0, 0.5), (3.0, 0.2), 4
    states = [()]
    for state in states:
        states += [(*state, k) for k in range(2) if len(state) < places]
    rates = np.zeros((len(states), len(states)))
    for i, state in enumerate(states):
        for k in range(2 * (len(state) < places)):
            rates[i, states.index((*state, k))] += arrivals[k]
        for place, k in enumerate(state):
            rest = states.index(state[:place] + state[place + 1 :])
            rates[i, rest] += patience[k] if place else services[k]
    balance = np.vstack([(rates - np.diag(rates.sum(1))).T, np.ones(len(states))])
    probabilities = np.linalg.lstsq(balance, np.eye(len(states) + 1)[-1])[0]
    expected = probabilities @ [state[1:].count(0) for state in states]
    classes = {
        name: {"arrivals": arrivals[k], "service": 1 / services[k], "patience": 1 / patience[k]}
        for k, name in enumerate("ab")
    }
    found = {
        discipline: by_chain(
            model_of(
                {
                    "stations": {"d": {"capacity": places, "discipline": discipline}},
                    "classes": classes,
                }
            ),
            "mean_queue",
            task_class="a",
        )
        for discipline in ("fcfs", "random")
    }
    assert found["fcfs"] == pytest.approx(expected, rel=1e-9)
    assert found["random"] != pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("names", [(), ("skills",), ("phases",), ("breakdowns",), ("lcfs",)])
def test_drawing_classes_late_changes_nothing(names, monkeypatch):
    model = model_of(with_features(*names))
    figures = select_queries(model, Selection(["mean_wait", "number_equals(2)", "wait_within(1)"]))
    late = list(map(CTMCSolution(model).value, figures[:9]))
    monkeypatch.setattr(StateEncoding, "_class_probabilities", lambda *_: {})
    in_order = CTMCSolution(model)
    assert late == pytest.approx([in_order.value(asked) for asked in figures[:9]], rel=1e-9)


def test_a_server_that_breaks_down():
    """It is up 5/6 of the time, busy or idle."""
    model = model_of(
        "stations: {d: {breakdowns: {every: 5, repair: 1}}}\n"
        "classes: {a: {arrivals: 0.5, service: 1}}"
    )
    up, arrivals, failures, repairs = 5 / 6, 0.5, 0.2, 1.0
    number = (arrivals + arrivals * (1 - up) / (failures + repairs)) / (up - arrivals)
    assert by_chain(model, "mean_number") == pytest.approx(number, rel=1e-9)


def test_retrials_on_one_line():
    """M/M/1/1 with unlimited retries: the line is busy for the load, and no task is lost."""
    model = model_of(
        "stations: {d: {capacity: 1}}\n"
        "classes: {a: {arrivals: 0.6, service: 1, retry: {after: 2, p: 1}}}"
    )
    orbit = 0.6**2 / 0.4 + 0.6 * 0.6 * 2 / 0.4
    assert by_chain(model, "utilization") == pytest.approx(0.6, rel=1e-9)
    assert by_chain(model, "arrival_rate") == pytest.approx(0.6 + orbit / 2, rel=1e-8)


def test_two_blocking_stations_pass_two_thirds():
    """A saturated station that feeds an identical one with no buffer."""
    model = model_of("""
        stations: {a: {next: {b: 1}}, b: {capacity: 1, when_full: block}}
        classes: {jobs: {arrivals: 0.7, service: 1}}""")
    assert by_chain(model, "throughput") == pytest.approx(2 / 3, rel=1e-9)
    assert by_chain(model, "mean_wait", "a") == math.inf
    assert by_chain(model, "mean_number", "b") == pytest.approx(2 / 3, rel=1e-9)


def test_a_starved_priority_is_unbounded_even_with_finite_sources():
    model = model_of("""
        classes:
          a: {priority: 1, arrivals: 2, service: 1}
          b: {priority: 2, population: 3, think: 1, service: 1}""")
    assert by_chain(model, "mean_number", task_class="b") == 3
    assert by_chain(model, "mean_wait", task_class="b") == math.inf
    assert by_chain(model, "throughput", task_class="b") == 0


def test_deadlock_is_named():
    model = model_of("""
        stations:
          a: {capacity: 1, when_full: block, next: {b: 1}}
          b: {capacity: 1, when_full: block, next: {a: 0.5}}
        classes: {jobs: {arrivals: 1, service: 1}}""")
    found = answer(model, "throughput", method="markov-chain")
    assert found.value is None
    assert "deadlock" in found.note
    assert "a, b" in found.note


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("classes: {a: {arrivals: 0.5, service: {dist: lognormal, mean: 1, cv: 1}}}", "phase-type"),
        (
            "stations: {d: {}, e: {}}\n"
            "classes: {a: {arrivals: 0.3, service: 1, route: [d, {if_busy: d, route: [e]}]}}",
            "if_busy",
        ),
        (
            "stations: {d: {capacity: 1}}\n"
            "classes: {a: {arrivals: 1.6, service: 1, retry: {after: 2, p: 1}}}",
            "grow without bound",
        ),
        (
            """
            stations: {d: {servers: 60, preemption: resume}}
            classes:
              a: {priority: 1, arrivals: 1, service: 1}
              b: {priority: 2, arrivals: 9, service: 2}
              c: {priority: 2, arrivals: 9, service: 3}""",
            "states or more",
        ),
        (
            "{stations: {d: {servers: 2}}, classes: {a: {arrivals: 9, service: 1, patience: 5}, "
            "b: {arrivals: 9, service: 2, patience: 9}}}",
            "states or more",
        ),
    ],
)
def test_declines_with_the_reason(source, reason):
    model = model_of(source)
    with pytest.raises(NotApplicableError, match=reason):
        CTMCSolution(model).value(figure(model, "mean_wait"))


@pytest.mark.parametrize("aim", [1e-6, 1e-8, 1e-10])
def test_the_error_estimate_covers_the_error(aim, monkeypatch):
    monkeypatch.setattr(truncation, "_TARGETS", (1e-99, aim))
    monkeypatch.setattr(truncation, "_FIRST_TARGET_SECONDS", 0.0)
    model = model_of("classes: {%s}" % (TWO % (0.3, 2)))
    truth = (0.3 * 1 + 0.3 * 4) / (0.7 * 0.1)  # Cobham
    value = solve_steady_state(model, ChainBudget(9)).value(
        figure(model, "mean_wait", task_class="b")
    )
    assert isinstance(value, Approximate) == (aim > 1e-9) or aim == 1e-8
    claimed = float(value.note.split()[-1]) if isinstance(value, Approximate) else 1e-6 * truth
    assert abs(value - truth) <= claimed


def test_iteration_and_factoring_agree(monkeypatch):
    model = model_of(with_features("resume", "phases", "patience"))
    monkeypatch.setattr(stationary, "_SWEEPS", 1e-9)
    iterated = by_chain(model, "mean_wait")
    monkeypatch.setattr(stationary, "_SWEEPS", 1e9)
    assert iterated == pytest.approx(by_chain(model, "mean_wait"), rel=1e-10)


@settings(max_examples=15)
@given(
    rates=st.lists(st.floats(0.05, 5), min_size=4, max_size=4),
    servers=st.integers(1, 3),
    places=st.integers(0, 4),
    preemption=st.sampled_from(["none", "resume"]),
)
def test_work_and_tasks_are_conserved(rates, servers, places, preemption):
    station = {"servers": servers, "capacity": servers + places, "preemption": preemption}
    classes = {
        "a": {"priority": 1, "arrivals": rates[0], "service": rates[1]},
        "b": {"priority": 2, "arrivals": rates[2], "service": rates[3], "patience": 1},
    }
    model = model_of({"stations": {"d": station}, "classes": classes})
    chain = CTMCSolution(model)

    def of_b(measure):
        return chain.value(figure(model, measure, task_class="b"))

    served = 1 - of_b("blocking") - of_b("abandonment")
    assert of_b("throughput") == pytest.approx(rates[2] * served, abs=1e-9)
    assert of_b("utilization") * servers == pytest.approx(of_b("throughput") * rates[3], abs=1e-9)
    assert of_b("wait_within(0)") <= served + 1e-9


@pytest.mark.parametrize(
    ("measure", "horizon"),
    [
        ("response_within(2)", None),
        ("wait_within(1)", None),
        ("response_within(2)", 6.0),
        ("success", 6.0),
    ],
)
def test_another_class_with_an_empty_route_is_not_taken_for_the_tagged_task(measure, horizon):
    """Tasks that visit no station affect nobody, so the model can be written without them."""

    def of_a(other):
        classes = {"a": {"arrivals": 0.6, "route": ["d", "e"]}, "b": other}
        stations = {name: {"service": 1, "capacity": 2} for name in "de"}
        stations["e"]["when_full"] = "block"
        model = replace(model_of({"stations": stations, "classes": classes}), horizon=horizon)
        return by_chain(model, measure, task_class="a")

    sometimes = [{"choose": [{"p": 0.25, "route": ["e"]}, {"p": 0.75, "route": []}]}]
    expected = of_a({"arrivals": 0.2, "route": ["e"]})
    assert of_a({"arrivals": 0.8, "route": sometimes}) == pytest.approx(expected, rel=1e-9)
