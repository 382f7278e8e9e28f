"""The CTMC over time, against closed forms, its own fast path and the simulator."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, linalg, special

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.curves import exact_curves
from qcli.analytic.ctmc.solve import birth_death
from qcli.analytic.ctmc.solve.uniformization import TridiagonalUniformization
from qcli.analytic.ctmc.tagged import cohorts
from qcli.analytic.ctmc.time_dependent import TimeDependentSolution
from qcli.analytic.selector import solve
from qcli.measures.query import Timeline
from qcli.simulation.settings import Settings
from qcli.simulation.trajectory import trajectory
from tests.analytic.ctmc.features import with_features
from tests.support import exact, figure, model_of

HALF_DAY = """
stations: {desk: {servers: {profile: {0: 2, 10: 0}, period: 20}, at_shift_end: %s}}
classes: {calls: {arrivals: %s, service: 1}}"""
# In hours. Nobody is on duty from 12 to 13.
DAY = """
stations:
  desk:
    servers: {profile: {0: 2, 8: 6, 12: 0, 13: 5, 18: 3}, period: 24}
    speed: {profile: {0: 1, 15: 0.8}, period: 24}
classes:
  calls:
    arrivals: {profile: {0: 0, 6: 6, 9: 20, 16: 8}, period: 24}
    service: 0.25
    patience: 0.5"""
MEASURES = ["utilization", "mean_number", "mean_wait", "throughput", "abandonment"]
DISTRIBUTIONS = ["wait_probability", "wait_within(0.3)", "response_within(0.6)"]


def curve(model, measure, timeline, task_class=None):
    asked = figure(model, measure, task_class=task_class)
    points = exact_curves(model, [asked], timeline).answers[asked]
    assert {point.quality for point in points if point.value is not None} <= {"exact"}
    return [point.value for point in points]


@pytest.mark.parametrize(("size", "time"), [(5, 0.3), (40, 900.0), (200, 40.0)])
def test_uniformization_gives_the_matrix_exponential(size, time):
    up, down = np.random.default_rng(size).uniform(1, 30, (2, size - 1))
    out = np.append(up, 0) + np.append(0, down)
    generator = np.diag(up, 1) + np.diag(down, -1) - np.diag(out)
    both = linalg.expm(np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]]) * time)
    end, integral = TridiagonalUniformization(up, down, out, ChainBudget(9)).advance(
        np.eye(size)[2], time
    )
    assert end == pytest.approx(both[2, :size], abs=1e-10)
    assert integral == pytest.approx(both[2, size:], abs=1e-10 * time)


def test_mm1_from_empty_by_bessel_functions():
    """The mean grows at λ - μ (1 - P(empty)), and P(empty) has a known series."""
    arrivals = 0.9

    def empty(t):
        k, x, r = np.arange(2, 200), 2 * math.sqrt(arrivals) * t, math.sqrt(arrivals)
        terms = (
            special.ive(0, x)
            + special.ive(1, x) / r
            + (1 - arrivals) * (special.ive(k, x) / r**k).sum()
        )
        return math.exp(x - (1 + arrivals) * t) * terms

    model, timeline = (
        model_of({"classes": {"a": {"arrivals": arrivals, "service": 1}}}),
        Timeline(20, 5),
    )
    means = [(arrivals - 1) * t + integrate.quad(empty, 0, t)[0] for t in timeline.times]
    assert curve(model, "idle_probability", timeline) == pytest.approx(
        list(map(empty, timeline.times)), abs=1e-9
    )
    assert curve(model, "mean_number", timeline) == pytest.approx(means, abs=1e-7)


def test_a_chain_that_stands_still_keeps_its_time():
    model = model_of("""
        stations: {d: {servers: {profile: {0: 0, 5: 1}}}}
        classes: {a: {arrivals: {profile: {0: 1, 1: 0}}, service: 1}}""")
    assert exact(replace(model, horizon=5.0), "mean_queue") == pytest.approx(4.5 / 5, rel=1e-9)


def test_infinite_servers_forget_a_backlog_at_the_service_rate():
    model = model_of("{stations: {d: {servers: inf}}, classes: {a: {arrivals: 300, service: 2}}}")
    timeline = Timeline(6, 2, 1000)
    expected = [600 + 400 * math.exp(-t / 2) for t in timeline.times]
    assert curve(model, "mean_number", timeline) == pytest.approx(expected, rel=1e-9)
    assert curve(model, "mean_response", timeline)[1:] == pytest.approx([2] * 3, rel=1e-9)


@pytest.mark.parametrize("names", [None, ("resume", "patience")])
def test_the_steady_state_stays(names):
    source = with_features(*names) if names else "classes: {a: {arrivals: 0.8, service: 1}}"
    model = model_of(source)
    for measure in ["mean_number", "mean_wait", "response_within(2)", "response_p90"]:
        found = curve(model, measure, Timeline(4, 2, "steady"))[1:]
        assert found == pytest.approx([exact(model, measure)] * 2, rel=1e-7)


def test_waiting_for_the_doors_to_open():
    """With servers to spare from time 10 on, a task that comes at t waits just 10 - t."""
    model = model_of("""
        stations: {d: {servers: {profile: {0: 0, 10: 500}}}}
        classes: {a: {arrivals: 1, service: 1}}""")
    timeline = Timeline(8, 4)
    assert curve(model, "mean_wait", timeline)[1:] == pytest.approx([8, 4], rel=1e-9)
    assert curve(model, "wait_within(3)", timeline)[1:] == pytest.approx([0, 0.25], abs=1e-9)
    assert curve(model, "wait_p75", timeline)[1:] == pytest.approx([9, 5], rel=1e-7)
    assert curve(model, "utilization", timeline) == [None] * 3


def test_a_desk_that_closes_permanently_leaves_waits_unbounded():
    model = model_of("""
        stations: {d: {servers: {profile: {0: 1, 5: 0}}}}
        classes: {a: {arrivals: 0.5, service: 1}}""")
    assert curve(model, "mean_wait", Timeline(8, 8))[1] == math.inf


def test_utilization_under_shifts_by_hand():
    """Ten units of work a day, on 20 of duty. Overtime adds to the duty, and is all work."""
    assert exact(model_of(HALF_DAY % ("hand_back", 0.5)), "utilization") == pytest.approx(
        0.5, rel=1e-9
    )
    # With a queue that never ends, both servers do one more task: 22 of work in 22 of duty.
    overloaded = model_of(HALF_DAY % ("finish", 1.2))
    assert exact(overloaded, "utilization") == pytest.approx(1)
    assert exact(overloaded, "throughput") == pytest.approx(22 / 20)
    assert exact(overloaded, "mean_wait") == math.inf


def test_overtime_by_hand():
    """One place, open from 0 to 1. If it is taken at closing, it still is t later by e^-t."""
    model = model_of("""
        stations: {d: {servers: {profile: {0: 1, 1: 0}}, capacity: 1}}
        classes: {a: {arrivals: {profile: {0: 1, 1: 0}}, service: 1}}""")
    at_closing = (1 - math.exp(-2)) / 2
    in_hours, overtime = (1 - at_closing) / 2, at_closing * (1 - math.exp(-2))
    expected = (in_hours + overtime) / (1 + overtime)
    assert exact(replace(model, horizon=3.0), "utilization") == pytest.approx(expected, rel=1e-9)


def test_overtime_can_keep_a_day_stable():
    """21 tasks a day are more than the shift can do, but not with the two finished late."""
    assert exact(model_of(HALF_DAY % ("finish", 1.05)), "mean_wait") < math.inf
    assert exact(model_of(HALF_DAY % ("hand_back", 1.05)), "mean_wait") == math.inf


def test_a_profile_that_never_changes_is_the_steady_state():
    model = model_of(
        "classes: {a: {arrivals: {profile: {0: 0.9, 1: 0.9000000001}, period: 2}, service: 1}}"
    )
    assert exact(model, "mean_wait") == pytest.approx(9, rel=1e-7)
    assert exact(model, "wait_within(5)") == pytest.approx(1 - 0.9 * math.exp(-0.5), rel=1e-7)


@pytest.mark.parametrize(
    ("source", "edges"),
    [
        (DAY, [6, 7.3, 11.9, 12.5, 13, 24]),
        (with_features("hand_back", "resume"), [0, 2.2, 5.5, 8]),
        (with_features("shifts", "batch"), [0, 2.2, 5.5, 8]),
        (with_features("speed_profile", "population"), [0, 2.2, 5.5, 8]),
        (with_features("day", "ps"), [0, 2.2, 5.5, 8]),
    ],
    ids=["fast path", "preemption", "batches", "population", "ps"],
)
def test_windows_add_up_to_the_day(source, edges):
    """Windows follow a tagged task, and the whole day takes Little's law."""
    model, windows = model_of(source), list(pairwise(edges))

    def by_window(measure):
        figures = [figure(model, measure)._replace(window=window) for window in windows]
        return np.array([found.value for found in solve(model, figures).values()])

    arrivals = by_window("arrival_rate") * np.diff(windows).ravel()
    admitted = arrivals * (1 - by_window("blocking"))
    for measure in ["mean_wait", "mean_response", "success"]:
        whole = np.average(by_window(measure), weights=admitted if "mean" in measure else arrivals)
        assert whole == pytest.approx(exact(model, measure), rel=1e-8), measure


@pytest.mark.parametrize(
    ("source", "measures"),
    [
        (DAY, MEASURES + DISTRIBUTIONS),
        (HALF_DAY % ("hand_back", 0.3), [*MEASURES, "response_within(4)", "number_variance"]),
    ],
    ids=["overtime", "hand_back"],
)
def test_the_fast_path_is_the_general_chain(source, measures, monkeypatch):
    model = model_of(source)
    figures = [
        figure(model, measure)._replace(window=window)
        for measure in measures
        for window in [(11, 13.5), (7.5, 10), (17, 19)]
    ]
    fast = list(map(TimeDependentSolution.of_model(model, ChainBudget(20)).value, figures))
    monkeypatch.setattr(birth_death, "applies", lambda _: False)
    general = list(map(TimeDependentSolution.of_model(model, ChainBudget(20)).value, figures))
    assert fast == pytest.approx(general, rel=1e-8, abs=1e-10, nan_ok=True)


def test_more_nodes_do_not_move_the_quadrature(monkeypatch):
    model = model_of("""
        stations: {d: {servers: {profile: {0: 30, 10: 0, 11: 45}, period: 20}}}
        classes: {a: {arrivals: 27, service: 1, patience: 2}}""")
    measures = ["wait_within(0.5)", "wait_within(3)", "response_within(4)"]
    usual = [exact(model, measure) for measure in measures]
    gauss = cohorts._gauss_legendre
    monkeypatch.setattr(cohorts, "_gauss_legendre", lambda count: gauss(3 * count))
    assert usual == pytest.approx([exact(model, measure) for measure in measures], abs=1e-10)


@pytest.mark.parametrize(
    ("source", "timeline", "measures"),
    [
        (DAY, Timeline(24, 1), [*MEASURES, *DISTRIBUTIONS, "number_over(4)"]),
        (DAY, Timeline(3, 0.5, 30), ["mean_number", "mean_queue", "throughput"]),
        (with_features("hand_back", "resume"), Timeline(8, 1, "steady"), MEASURES),
        (with_features("shifts", "patience"), Timeline(8, 1, 4), MEASURES + DISTRIBUTIONS),
        (with_features("day", "block"), Timeline(8, 2), ["mean_number", "mean_response"]),
        ("classes: {a: {population: 8, think: 4, service: 1}}", Timeline(6, 2, 5), MEASURES),
    ],
    ids=["an hour with no servers", "backlog", "preemption", "classes", "network", "population"],
)
def test_exact_and_simulated_curves_agree(source, timeline, measures):
    model = model_of(source)
    figures = [figure(model, measure) for measure in measures]
    theory = exact_curves(model, figures, timeline).answers
    settings = Settings(precision=0.05, confidence=0.99999, jobs=1)
    simulated = trajectory(model, figures, timeline, settings).curves
    for asked in figures:
        for time, expected, found in zip(
            timeline.times, theory[asked], simulated[asked], strict=True
        ):
            if expected.value is None:
                assert found.value is None, (asked, time)
            elif found.value is None:  # the last server on overtime has gone in every run
                assert asked.measure.kind == "utilization"
            else:
                assert found.low - 1e-7 <= expected.value <= found.high + 1e-7, (asked, time)


def test_later_tasks_shield_a_low_priority_from_being_handed_back():
    """Following the tasks of two half periods must add up to what Little's law gives."""
    model = model_of("""
        stations:
          d: {servers: {profile: {0: 3, 1: 1}, period: 2}, at_shift_end: hand_back,
              capacity: {a: 2, b: 4}}
        classes:
          a: {priority: 1, arrivals: 1, service: 1}
          b: {priority: 2, arrivals: 2, service: 1}""")
    solution = TimeDependentSolution.of_model(model, ChainBudget(20))

    def of_b(measure, window=None):
        return solution.value(figure(model, measure, task_class="b")._replace(window=window))

    halves = [(0.0, 1.0), (1.0, 2.0)]
    total = sum(of_b("mean_response", half) * 2 * (1 - of_b("blocking", half)) for half in halves)
    assert total == pytest.approx(2 * of_b("mean_number"), rel=1e-8)


def test_shifts_with_no_common_period_are_not_followed_past_the_changes_foreseen():
    """The tasks never leave. Both stations first change their staff at the same time at 35."""
    model = model_of("""
        stations:
          d: {servers: {profile: {0: 1, 2.5: 2}, period: 5}, speed: {profile: {0: 1, 1: 2}}}
          e: {servers: {profile: {0: 1, 3.2: 2}, period: 7}}
        classes: {a: {population: 1, think: 0, route: [d, e], service: 1}}""")
    asked = figure(model, "mean_number")
    curves = exact_curves(model, [asked], Timeline(40.0, 20.0))
    assert [point.value for point in curves.answers.get(asked, [])] in ([], pytest.approx([1] * 3))


@pytest.mark.parametrize("size", [10, 2_000], ids=["dense", "by series"])
def test_time_accrues_in_a_chain_that_stands_still(size):
    """As does the wait of a task while nobody is on duty."""
    still = TridiagonalUniformization(
        np.zeros(size - 1), np.zeros(size - 1), np.zeros(size), ChainBudget(1.0)
    )
    assert still.advance_with_source(np.ones(size), np.ones(size), 4.0) == pytest.approx(5.0)
