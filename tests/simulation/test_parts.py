"""The kernel's data structures and the statistics, each against a plain version."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qcli.simulation.kernel import codes, events, lines
from qcli.simulation.kernel.primitives import mix
from qcli.simulation.kernel.records import EdgeRecord, SortedTasks, Task
from qcli.simulation.kernel.sampling import RNG_INCREMENT, pick, uniform
from qcli.simulation.kernel.world import Event, Timer
from qcli.simulation.lowering.tables import DistributionTable
from qcli.simulation.lowering.ziggurat import layers
from qcli.simulation.statistics.ratios import ratios, regression
from qcli.simulation.statistics.student import t_value

MOVES = st.lists(st.tuples(st.integers(1, 20), st.integers(0, 3), st.integers(0, 5)), max_size=150)


@given(MOVES)
def test_sorted_tasks_keep_its_order(moves):
    w, line, inside = SimpleNamespace(tasks=(Task * 21)()), SortedTasks(), {}
    for order, (t, rank, key) in enumerate(moves):
        t = min(inside, key=inside.get) if inside and rank == 3 else t
        if inside.pop(t, None):
            lines.remove(w, line, t)
        else:
            inside[t] = w.tasks[t].rank, w.tasks[t].key, w.tasks[t].order = rank, key, order
            lines.push(w, line, t)
        assert (lines.first(w, line), line.count) == (
            min(inside, key=inside.get, default=0),
            len(inside),
        )


@given(MOVES)
def test_events_come_by_time_then_kind_then_sequence(moves):
    w = SimpleNamespace(
        events=(Event * 24)(), timers=(Timer * 21)(), hole=0, sequence=0, event_count=0, has_ties=1
    )
    kinds, due = (codes.END, codes.PROFILE, codes.ARRIVAL, codes.EXPIRY), {}
    for turn, (timer, kind, time) in enumerate(moves):
        if due.pop(timer, None):
            events.cancel(w, timer)
        else:
            due[timer] = (time, kind, turn)
            events.schedule(w, timer, kinds[kind], timer, time / 10)
        if due and turn % 3 == 0:
            events.close_hole(w)
            first = min(due, key=due.get)
            assert events.time_of(w.events[1]) == due.pop(first)[0] / 10
            assert events.timer_of(w, w.events[1].tag).owner == first
            w.hole, w.timers[first].place = 1, 0


@given(
    st.lists(st.sampled_from([0, 1e-9, 1, 1, 3, 1000]), min_size=1, max_size=40).filter(any),
    st.lists(st.integers(0, 2**52 - 1), max_size=20),
)
def test_a_pick_is_the_first_outcome_whose_cumulative_probability_reaches_the_draw(weights, draws):
    probabilities, distributions = np.array(weights) / sum(weights), DistributionTable()
    distributions.add_edges([EdgeRecord()] * 3)
    first, count = distributions.add_outcomes(probabilities, (EdgeRecord() for _ in weights))
    bounds = np.cumsum(probabilities)
    on_the_edges = [
        min(max(int(point * 2**52) + nudge, 0), 2**52 - 1)
        for point in (*bounds, *np.arange(count) / count)
        for nudge in (-1, 0, 1)
    ]
    for word in (draw << 12 for draw in (*draws, *on_the_edges)):
        plain = np.searchsorted(bounds[:-1], uniform(word))
        assert pick(distributions, first, count, word) == first + plain


def test_the_generator_is_splitmix64():
    words = [ctypes.c_uint64(mix(1234567 + n * RNG_INCREMENT)).value for n in (1, 2)]
    assert words == [6457827717110365317, 3203168211198807973]  # its reference outputs


def test_the_layers_of_the_ziggurat_have_one_area():
    width, inside = layers()["width"][1:], layers()["inner_width"][1:]
    base = layers()["width"][0] * np.exp(-width[0])
    assert width * (np.exp(-inside) - np.exp(-width)) == pytest.approx(base, rel=1e-8)


@pytest.mark.parametrize("dof", [1, 2, 3, 4, 9, 26, 199])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999999])
def test_students_t(dof, confidence):
    assert t_value(confidence, dof) == pytest.approx(stats.t.isf((1 - confidence) / 2, dof))


def test_a_controlled_mean_is_the_intercept_of_a_regression():
    draws = np.random.default_rng(1).normal(size=(2, 40))
    control, values = draws[0], 50 + 3 * draws[0] + draws[1] / 10
    redundant = np.column_stack([control, 2 * control, np.zeros(40)])
    found = ratios(
        values[:, None], np.ones((40, 1)), [regression(redundant)], np.zeros(1), is_share=False
    )
    line = stats.linregress(control, values)
    assert (found.value[0], found.error[0]) == pytest.approx(
        (line.intercept, line.intercept_stderr)
    )
