"""The chain keeps within its work budget, and a value does not depend on what else is asked for."""

import _thread
import signal
import threading

import numpy as np
import pytest
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.solve import factoring
from qcli.analytic.ctmc.solver import CTMCSolution
from qcli.analytic.ctmc.steady_state import solve_steady_state
from qcli.errors import NotApplicableError
from qcli.measures.selection import Selection, select_queries
from qcli.numerics.accuracy import Approximate
from tests.analytic.ctmc.features import with_features
from tests.support import exact, figure, model_of


def outcome(chain, asked):
    try:
        value = chain.value(asked)
    except NotApplicableError as refusal:
        return str(refusal)
    return value, isinstance(value, Approximate)


def test_a_percentile_asked_for_alone_gets_the_whole_budget():
    model = model_of("""
        stations:
          a: {service: 1, next: b}
          b: {service: 1.1, capacity: 3, when_full: block, next: c}
          c: {service: 1, capacity: 3, when_full: block}
        classes: {parts: {arrivals: 0.6}}""")
    assert exact(model, "wait_p95") == pytest.approx(21.912, abs=5e-4)


@pytest.mark.parametrize(
    ("names", "seconds"), [(("priorities", "patience"), 0.06), (("day", "priorities"), 0.25)]
)
def test_values_are_the_same_in_any_order_when_the_budget_is_short(names, seconds):
    model = model_of(with_features(*names))
    measures = ["wait_p90", "mean_wait", "response_within(2)", "response_within(1000)"]
    figures = select_queries(model, Selection(measures, (), ["a", "b"]))
    chains = [CTMCSolution(model, seconds=seconds) for _ in range(2)]
    forward = {asked: outcome(chains[0], asked) for asked in figures}
    assert {asked: outcome(chains[1], asked) for asked in reversed(figures)} == forward
    assert outcome(CTMCSolution(model, seconds=seconds), figures[-1]) == forward[figures[-1]]
    assert sum(isinstance(found, tuple) for found in forward.values()) > 2


@pytest.mark.parametrize("seconds", [0.01, 0.02, 0.04])
def test_labels_do_not_depend_on_the_time_unit(seconds):
    def labels(unit):
        classes = {
            "a": {"priority": 1, "arrivals": 0.3 / unit, "service": unit},
            "b": {"priority": 2, "arrivals": 1e-7 / unit, "service": 2 * unit},
        }
        model = model_of({"classes": classes})
        chain = CTMCSolution(model, seconds=seconds)
        figures = select_queries(model, Selection(["mean_wait", "throughput"]))
        return [outcome(chain, asked)[1:] for asked in figures]

    assert labels(1e-9) == labels(1.0) == labels(1e9)


def test_factors_that_fill_in_badly_are_not_tried_on_a_larger_chain(monkeypatch):
    """A loop of two stations with four phases each. Its largest factors would take 550 MB."""
    model = model_of("""
        stations:
          mill: {servers: 2, service: {dist: erlang, k: 4, mean: 9}, next: test}
          test: {service: {dist: erlang, k: 4, mean: 4}, next: {mill: 0.15}}
        classes: {jobs: {arrivals: 0.15}}""")
    entries, lu = [], factoring.lu

    def recorded(matrix, order):
        factors = lu(matrix, order)
        entries.append(factors.nnz)
        return factors

    monkeypatch.setattr(factoring, "lu", recorded)
    assert exact(model, "mean_wait") == pytest.approx(16.2822817, rel=1e-7)
    assert max(entries) < 1e7


def test_a_profile_of_too_many_steps_is_declined_before_it_is_solved():
    profile = {"profile": {step: 1 + step % 2 for step in range(2_000)}, "period": 2_000}
    model = model_of({"classes": {"a": {"arrivals": profile, "service": 0.1}}})
    with pytest.raises(TooLargeError, match="change too many times"):
        CTMCSolution(model, seconds=0.3).value(figure(model, "mean_wait"))


def test_a_long_profile_is_solved_in_little_more_than_one_cycle():
    """With patience equal to service, the number present is that of M/M/inf."""
    profile = {"profile": {step: 1 + step % 2 for step in range(1_000)}, "period": 1_000}
    model = model_of({"classes": {"a": {"arrivals": profile, "service": 1, "patience": 1}}})
    assert CTMCSolution(model, seconds=0.6).value(figure(model, "mean_number")) == pytest.approx(
        1.5
    )


def test_memory_is_limited(monkeypatch):
    monkeypatch.setattr(ChainBudget, "has_memory", lambda _, size: size < 1e4)
    with pytest.raises(TooLargeError, match="memory"):
        solve_steady_state(model_of(with_features("patience")), ChainBudget(3))


def test_ctrl_c_does_not_wait_for_a_factorization(monkeypatch, request):
    # A process that a shell starts in the background ignores SIGINT.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    release, finished = threading.Event(), threading.Event()

    def slow(*_, **__):
        _thread.interrupt_main()
        release.wait(30)
        finished.set()

    monkeypatch.setattr(factoring.linalg, "splu", slow)
    with pytest.raises(KeyboardInterrupt):
        factoring.lu(sparse.diags_array(np.ones(10_000)), "MMD_AT_PLUS_A")
    assert not finished.is_set()
    release.set()


def test_the_thread_of_large_factors_ends_when_they_are_dropped():
    before = set(threading.enumerate())
    factors = factoring.lu(sparse.diags_array(np.full(10_000, 2.0)), "MMD_AT_PLUS_A")
    (owner,) = set(threading.enumerate()) - before
    assert factors.solve(np.ones(10_000)) == pytest.approx(np.full(10_000, 0.5))
    del factors
    owner.join(30)
    assert not owner.is_alive()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_wait_that_is_always_zero_has_no_spread_in_any_time_unit(unit):
    tasks = {"arrivals": 0.3 / unit, "service": unit}
    model = model_of({"stations": {"d": {"capacity": 1}}, "classes": {"a": tasks}})
    assert outcome(CTMCSolution(model), figure(model, "wait_sd")) == (0.0, False)
