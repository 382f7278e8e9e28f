"""The error of the network approximations against the exact solution, or else simulation."""

import random
from collections.abc import Iterator
from itertools import product
from statistics import median
from unittest import mock

from benchmarks.timing import print_table
from qcli.analytic.network import closed
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings

CASES = 30
SETTINGS = Settings(tasks=200_000, jobs=1)


def _stations(draw: random.Random, cvs: list[float], servers: list[int]) -> dict:
    counts = [draw.choice(servers) for _ in range(4)]
    return {
        f"s{index}": {
            "servers": count,
            "service": {"mean": count * draw.uniform(0.4, 0.85), "cv": draw.choice(cvs)},
        }
        for index, count in enumerate(counts)
    }


def open_networks(*, priorities: bool) -> Iterator[dict]:
    """Yield four stations in series, with or without feedback, each with an arrival rate of 1."""
    draw = random.Random(1)
    for _ in range(CASES):
        stations, back = _stations(draw, [0, 0.5, 1, 1.5, 2], [1, 1, 2, 5]), draw.choice([0, 0.3])
        for index in range(3):
            stations[f"s{index}"]["next"] = {f"s{index + 1}": 1}
            stations[f"s{index}"]["preemption"] = draw.choice(["none", "resume"])
        stations["s3"]["next"] = {"s0": back}
        interarrivals = {"mean": 2 / (1 - back), "cv": draw.choice([0.5, 1, 1, 1.5])}
        classes = {
            f"c{k}": {"arrivals": interarrivals, "priority": 1 + k if priorities else 1}
            for k in range(2)
        }
        yield {"stations": stations, "classes": classes}


def closed_networks(cvs: list[float], *, priorities: bool, scale: int = 1) -> Iterator[dict]:
    """Yield networks with two closed classes, whose think times span both sides of saturation."""
    draw = random.Random(2)
    for _ in range(CASES):
        stations = _stations(draw, cvs, [1, 1, 2, 5 * scale])
        for station in stations.values():
            station["preemption"] = draw.choice(["none", "resume"])
        classes = {
            f"c{k}": {
                "population": (population := draw.randint(2 * scale, 15 * scale)),
                "think": population * draw.uniform(0.5, 2),
                "route": draw.sample(list(stations), 3),
                "priority": 1 + k if priorities else 1,
            }
            for k in range(2)
        }
        yield {"stations": stations, "classes": classes}


def chains() -> Iterator[dict]:
    """Yield one flow over equal links in series, the worst case for the independence assumption."""
    for hops, utilization in product((2, 3, 5), (0.2, 0.5, 0.8)):
        links = [{"from": f"n{i}", "to": f"n{i + 1}", "capacity": 1} for i in range(hops)]
        traffic = [{"from": "n0", "to": f"n{hops}", "arrivals": utilization}]
        yield {"network": {"message_size": 1, "links": links, "traffic": traffic}}


def rings() -> Iterator[dict]:
    """Yield rings in which every node sends to every other, so that links mix several flows."""
    for nodes, utilization in product((5, 7, 9), (0.2, 0.5, 0.8)):
        links = [{"between": [f"n{i}", f"n{(i + 1) % nodes}"], "capacity": 1} for i in range(nodes)]
        rate = utilization * 8 / (nodes**2 - 1)
        pairs = [(a, b) for a, b in product(range(nodes), repeat=2) if a != b]
        traffic = [{"from": f"n{a}", "to": f"n{b}", "arrivals": rate} for a, b in pairs]
        yield {"network": {"message_size": 1, "links": links, "traffic": traffic}}


def errors(specs: Iterator[dict], method: str, measures: list[str]) -> Iterator[tuple[str, list]]:
    """Yield each measure with the method's relative errors on these models."""
    found: dict[str, list[float]] = {name: [] for name in measures}
    for spec in specs:
        model = load(spec).build("base")
        classes = [None] if model.net else list(model.class_index)
        queries = [Query(Measure(name), None, each) for name in measures for each in classes]
        reference = solve(model, queries, method="product-form")
        if any(answer.value is None for answer in reference.values()):
            reference = estimate(model, queries, SETTINGS).answers
        with mock.patch.object(closed, "is_affordable", return_value=False):
            approximate = solve(load(spec).build("base"), queries, method=method)
        for query in queries:
            found[query.measure.kind].append(approximate[query].value / reference[query].value - 1)
    yield from found.items()


def main() -> None:
    """Print the errors of each method on each family of networks."""
    times, general = ["mean_wait", "mean_response"], [0, 0.5, 1, 1.5, 2]
    of_closed = ("approximate-mva", ["throughput", *times])
    studies = {
        "open": (open_networks(priorities=False), "decomposition", times),
        "open, priorities": (open_networks(priorities=True), "decomposition", times),
        "product form, 40 to 300 a class": (
            closed_networks([1], priorities=False, scale=20),
            *of_closed,
        ),
        "closed, general service": (closed_networks(general, priorities=False), *of_closed),
        "closed, priorities too": (closed_networks(general, priorities=True), *of_closed),
        "one flow, links in series": (chains(), "independence-assumption", times),
        "ring, all pairs": (rings(), "independence-assumption", times),
    }
    rows = []
    for name, (specs, method, measures) in studies.items():
        for measure, found in errors(specs, method, measures):
            sizes = sorted(map(abs, found))
            shown = (f"{size:.1%}" for size in (median(sizes), sizes[int(0.9 * len(sizes))]))
            worst = f"{max(found, key=abs):+.1%}"
            rows.append((f"`{method}`", name, f"`{measure}`", *shown, worst))
    print_table(["method", "networks", "measure", "median", "9 in 10", "worst"], rows)


if __name__ == "__main__":
    main()
