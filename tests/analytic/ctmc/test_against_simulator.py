"""The chain and the simulator share no code, so where they agree both follow the semantics."""

import pytest

from qcli.analytic.ctmc.scope import is_one_visit
from tests.analytic.ctmc.features import FEATURES, with_features
from tests.support import assert_simulator_agrees, model_of

CONFIDENCE = 1 - 1e-6  # these tests look at some 3,000 intervals, and none may miss
MEANS = ["utilization", "throughput", "blocking", "abandonment", "mean_wait", "mean_number"]
PAIRS = [
    ("resume", "patience"),
    ("resume", "in_service"),
    ("resume", "sections"),
    ("resume", "skills"),
    ("resume", "three_levels"),
    ("resume", "phases"),
    ("resume", "breakdowns"),
    ("priorities", "retry"),
    ("skills", "batch"),
    ("supersede", "capacity"),
    ("population", "retry"),
    ("block", "patience"),
    ("block", "resume"),
    ("fed", "sections"),
    ("feedback", "priorities"),
    ("day", "resume"),
    ("day", "tandem"),
    ("shifts", "priorities"),
    ("shifts", "resume"),
    ("shifts", "patience"),
    ("shifts", "tandem"),
    ("hand_back", "resume"),
    ("hand_back", "patience"),
    ("hand_back", "feedback"),
    ("speed_profile", "priorities"),
    ("speed_profile", "patience"),
]


@pytest.mark.parametrize("names", [(name,) for name in FEATURES] + PAIRS, ids="+".join)
def test_features_alone_and_in_pairs(names):
    model = model_of(with_features(*names))
    measures = [*MEANS, "offered_load", "number_variance", "wait_probability"]
    if is_one_visit(model) and "closed" not in names:
        measures.append("response_within(2)")
        interrupted = model.profiles and {"resume", "hand_back"} & set(names)
        if not interrupted and "ps" not in names:
            measures.append("wait_within(0.5)")
            if not model.profiles:
                measures += ["wait_sd", "response_p90"]
    assert_simulator_agrees(
        model, measures, method="markov-chain", tasks=200_000, confidence=CONFIDENCE
    )


UNLIMITED_QUEUES = {
    "priorities with unequal means": """
        stations: {desk: {servers: 2}}
        classes:
          a: {priority: 1, arrivals: 0.5, service: 0.6}
          b: {priority: 2, arrivals: 0.4, service: 2}""",
    "classes drawn late": """
        stations: {desk: {servers: 2}}
        classes: {a: {arrivals: 1, service: 0.3}, b: {arrivals: 0.3, service: 3}}""",
    "skills": """
        stations: {desk: {servers: [{count: 1, classes: [a]}, {count: 1}]}}
        classes: {a: {arrivals: 0.4, service: 1}, b: {arrivals: 0.2, service: 1.5}}""",
    "an overloaded priority": """
        stations: {desk: {servers: 2}}
        classes:
          a: {priority: 1, arrivals: 1, service: 1}
          b: {priority: 2, arrivals: 1, service: 2}""",
}


@pytest.mark.parametrize("name", UNLIMITED_QUEUES)
def test_unlimited_queues(name):
    measures = ["utilization", "throughput", "mean_wait", "wait_within(1)", "number_over(1)"]
    assert_simulator_agrees(model_of(UNLIMITED_QUEUES[name]), measures, method="markov-chain")


def test_a_task_leaves_before_it_arrives():
    """Leaving the gate frees the desk's server, which the same task then finds free."""
    model = model_of("""
        stations: {desk: {servers: 2, capacity: 5}, gate: {capacity: 1, when_full: block}}
        classes: {a: {arrivals: 0.5, service: 0.8, route: [gate, desk, gate]}}""")
    assert_simulator_agrees(model, ["wait_probability", "mean_wait"], method="markov-chain")


def test_a_day_that_is_overloaded_as_a_whole():
    model = model_of("""
        stations: {desk: {servers: {profile: {0: 2, 10: 0}, period: 20}}}
        classes:
          a: {priority: 1, arrivals: 0.2, service: 1}
          b: {priority: 2, arrivals: 1.5, service: 1}""")
    assert_simulator_agrees(model, ["throughput", "mean_wait"], method="markov-chain")
