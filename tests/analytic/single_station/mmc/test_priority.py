import math

import pytest
from pytest import approx

from qcli.analytic.single_station.mmc.priority import SOLVER
from tests.analytic.single_station.reference_chains import (
    DONE,
    Passage,
    one_station,
    regrouped,
    stationary,
)
from tests.support import exact, figure


def levels(*rates, **station):
    classes = [{"priority": rank, "arrivals": rate} for rank, rate in enumerate(rates, 1)]
    return one_station(*classes, service=1, **station)


def solved(model, measure, task_class):
    return exact(model, measure, task_class=task_class, method="mmc-priority")


def test_a_middle_level_without_preemption_matches_its_chain():
    def moves(state):
        busy, ahead, behind = state
        room = ahead + behind < 45
        yield from [((busy + 1, 0, 0), 1.8)] if busy < 3 else []
        yield (3, ahead + 1, behind), 1.3 * room * (busy == 3)
        yield (3, ahead, behind + 1), 0.5 * room * (busy == 3)
        after = (3, ahead - 1, behind) if ahead else (3, 0, behind - 1) if behind else None
        yield after or (busy - 1, 0, 0), busy

    def waiting(ahead):
        if ahead == "served":
            return [(DONE, 1)]
        return [(ahead + 1, 0.6 * (ahead < 60)), (ahead - 1 if ahead else "served", 3)]

    distribution = stationary((0, 0, 0), moves)
    passage = Passage(regrouped(distribution, lambda s: s[1] if s[0] == 3 else "served"), waiting)
    model = levels(0.6, 0.7, 0.5, servers=3)
    assert solved(model, "mean_response", "b") == approx(passage.mean)
    assert solved(model, "response_sd", "b") == approx(passage.sd)
    assert passage.tail(solved(model, "response_p90", "b")) == approx(0.1)


@pytest.mark.parametrize(("servers", "high", "low"), [(3, 1.0, 1.2), (400, 330, 40)])
def test_a_preempted_level_matches_the_chain_of_one_task(servers, high, low):
    most = servers + 320
    distribution = stationary(
        int(high), lambda n: [(n + 1, (high + low) * (n < most)), (n - 1, min(n, servers))]
    )

    def moves(above):
        return [
            (above + 1, high * (above < most)),
            (above - 1, min(above, servers)),
            (DONE, above < servers),
        ]

    passage, model = (
        Passage(distribution, moves),
        levels(high, low, 9, servers=servers, preemption="resume"),
    )
    assert solved(model, "mean_response", "b") == approx(passage.mean, rel=1e-9)
    assert solved(model, "response_sd", "b") == approx(passage.sd, rel=1e-8)
    assert solved(model, "response_within(0.5)", "b") == approx(1 - passage.tail(0.5), abs=1e-9)
    both, top = (
        one_station({"arrivals": r, "service": 1}, servers=servers) for r in (high + low, high)
    )
    queue = exact(both, "mean_queue") - exact(top, "mean_queue")
    assert solved(model, "mean_queue", "b") == approx(queue, rel=1e-9)


@pytest.mark.parametrize("preemption", ["none", "resume"])
def test_one_server_agrees_with_the_general_formulas(preemption):
    model = levels(0.3, 1e-12, 0.4, 0.5, preemption=preemption)
    for measure in ("mean_wait", "wait_sd", "wait_p90", "wait_within(0)", "response_within(4)"):
        for name in "abcd":
            expected = exact(model, measure, None, name, method="mg1-priority")
            found = SOLVER.solve(model).value(figure(model, measure, None, name))
            assert found == approx(expected, rel=1e-8)


def test_under_overload_the_top_level_always_finds_the_servers_busy():
    model = levels(2, 5, 1, servers=4)
    assert solved(model, "mean_wait", "a") == approx(1 / (4 - 2))
    assert [solved(model, "throughput", name) for name in "abc"] == approx([2, 2, 0])
    assert solved(model, "mean_wait", "b") == math.inf
