"""Random message nets: the `network` key, which stands in place of stations and classes."""

from tests.crosscheck.case import SCENARIO, Case
from tests.crosscheck.generator.distributions import distribution, number

_NODES = "ABCD"


def message_net(rng):
    """Four nodes in a line, with two more links and up to three flows."""
    line = [{"between": pair} for pair in (["A", "B"], ["B", "C"], ["C", "D"])]
    shortcuts = [
        rng.choice([{"between": [a, b]}, {"from": a, "to": b}])
        for a, b in rng.sample(["AC", "AD", "BD"], 2)
    ]
    ends = rng.sample([(a, b) for a in _NODES for b in _NODES if a != b], rng.randint(1, 3))
    priorities = rng.choice([[1], [1], [1, 2]])
    network = {
        "message_size": rng.choice([100, 100, distribution(rng, 100, unit="")]),
        "lengths": rng.choice(["kept", "redrawn", "redrawn"]),
        "routing": rng.choice(["shortest", "random", "optimal"]),
        "links": [link | _link_keys(rng) for link in line + shortcuts],
        "nodes": rng.choice([{}, {"B": {"service": "0.2 min", "servers": rng.choice([1, 2])}}]),
        "traffic": [_flow(rng, source, target, priorities) for source, target in ends],
    }
    load = 0.3 if network["routing"] == "random" else 1
    return Case({"time_unit": "min", "network": network, "scenarios": {SCENARIO: {"load": load}}})


def _link_keys(rng):
    keys = {"capacity": f"{number(rng, 150, 300)}/min", "channels": rng.choice([1, 1, 2])}
    return keys | rng.choice([{}, {"delay": "0.2 min"}])


def _flow(rng, source, target, priorities):
    flow = {"from": source, "to": target, "priority": rng.choice(priorities)}
    flow["arrivals"] = f"{number(rng, 0.2, 0.6)}/min"
    variations = [
        {"name": f"{source}{target}"},
        {"message_size": 60},
        {"arrivals": distribution(rng, 2.5)},
        {"arrivals": {"profile": {"0 min": "0.1/min", "6 min": "0.6/min"}, "period": "12 min"}},
    ]
    return flow | rng.choice([*variations, *[{}] * 6])
