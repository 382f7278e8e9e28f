"""The coverage of the simulator's 95% confidence intervals, on models with exact answers.

Usage: `python -m benchmarks.coverage [SEEDS] [CASE ...]`, where a case is an index into `CASES`.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.timing import print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import parse_measure
from qcli.simulation.estimate import estimate, prepare
from qcli.simulation.settings import Settings

SEEDS = 1_000
FIRST_SEED = 10_001  # the interval methods were tuned on lower seeds
WAITS = ("mean_wait", "wait_p95", "wait_probability")


def one_station(arrivals, service=1, patience=None, **station):
    """Return a model with one station and one class. `station` has the station's keys."""
    tasks = {
        "arrivals": arrivals,
        "service": service,
        **({"patience": patience} if patience else {}),
    }
    return {"stations": {"desk": station}, "classes": {"tasks": tasks}}


def lognormal(cv):
    """Return a lognormal distribution with mean 1."""
    return {"dist": "lognormal", "mean": 1, "cv": cv}


PRIORITIES = {
    "stations": {"desk": {"preemption": "resume"}},
    "classes": {
        "tasks": {"priority": 2, "arrivals": 0.5, "service": 1},
        "urgent": {"priority": 1, "arrivals": 0.6, "service": 0.5},
    },
}
NETWORK = {
    "stations": {
        "a": {"service": 1, "next": {"b": 0.5, "c": 0.3}},
        "b": {"service": 2, "next": {"a": 0.2}},
        "c": {"service": 3},
    },
    "classes": {"tasks": {"arrivals": 0.7}},
}
HYPEREXPONENTIAL = {"dist": "hyperexponential", "mean": 1, "cv": 3}
PARETO = {"dist": "pareto", "shape": 3.5, "scale": 1}
RARE_BRANCH = {
    "stations": {
        "a": {"service": 1, "next": {"b": 1e-4}},
        "b": {"servers": "inf", "service": 2000},
    },
    "classes": {"tasks": {"arrivals": 0.5}},
}
RARE_BATCH = one_station(0.5)
RARE_BATCH["classes"]["tasks"]["batch"] = {
    "dist": "empirical",
    "values": [1, 60],
    "weights": [19_999, 1],
}
RARE_REPAIR = one_station(0.5, capacity=200, breakdowns={"every": 2000, "repair": 30})
NO_CONTROLS = {"variance_reduction": False}
CASES = [
    ("M/M/1, load 0.3", one_station(0.3), (*WAITS, "response_p99"), {"tasks": 40_000}),
    ("M/M/1, load 0.8", one_station(0.8), WAITS, {"tasks": 10_000}),
    ("M/M/1, load 0.8", one_station(0.8), (*WAITS, "response_p99"), {"tasks": 200_000}),
    ("M/M/1, load 0.8", one_station(0.8), WAITS, {"precision": 0.01}),
    ("M/M/1, load 0.8", one_station(0.8), WAITS, {"precision": 0.05}),
    ("M/M/1, load 0.8", one_station(0.8), WAITS, {"precision": 0.05, **NO_CONTROLS}),
    ("M/M/1, load 0.95", one_station(0.95), WAITS, {"tasks": 200_000}),
    ("M/M/1, load 0.9", one_station(0.9), WAITS, {"precision": 0.2}),
    ("M/G/1, cv 1.5, load 0.7", one_station(0.7, lognormal(1.5)), WAITS, {"tasks": 200_000}),
    ("M/G/1, cv 1.5, load 0.7", one_station(0.7, lognormal(1.5)), WAITS, {"precision": 0.1}),
    (
        "M/G/1, cv 1.5, load 0.7",
        one_station(0.7, lognormal(1.5)),
        WAITS,
        {"precision": 0.1, **NO_CONTROLS},
    ),
    ("M/G/1, cv 3, load 0.5", one_station(0.5, lognormal(3)), WAITS, {"tasks": 100_000}),
    ("M/G/1, Pareto 3.5, load 0.7", one_station(0.5, PARETO), WAITS, {"tasks": 100_000}),
    (
        "M/H2/4, cv 3, load 0.6",
        one_station(2.4, HYPEREXPONENTIAL, servers=4),
        WAITS,
        {"precision": 0.2},
    ),
    ("Low priority, load 0.8", PRIORITIES, ("mean_wait", "response_p95"), {"precision": 0.05}),
    (
        "M/M/20+M",
        one_station(20, patience=2, servers=20),
        (*WAITS, "abandonment"),
        {"precision": 0.05},
    ),
    ("Jackson network", NETWORK, ("mean_wait", "mean_number"), {"precision": 0.05}),
    (
        "M/M/1/12, blocks 1 in 8,000",
        one_station(0.5, capacity=12),
        ("blocking",),
        {"tasks": 100_000},
    ),
    ("M/M/1/8, blocks 1 in 500", one_station(0.5, capacity=8), ("blocking",), {"precision": 0.2}),
    (
        "M/M/1/16, blocks 1 in 130,000",
        one_station(0.5, capacity=16),
        ("blocking",),
        {"tasks": 100_000},
    ),
    ("1 task in 10,000 takes 2,000 longer", RARE_BRANCH, ("mean_response",), {"precision": 0.05}),
    ("1 arrival in 20,000 is of 60 tasks", RARE_BATCH, ("mean_wait",), {"precision": 0.05}),
    ("A repair of 30 in each 1,000 tasks", RARE_REPAIR, ("mean_wait",), {"precision": 0.2}),
]


def measure_coverage(source, measures, options, seeds):
    """Simulate a model with many seeds, and compare the intervals with the exact values.

    Returns the fraction of runs that cover each measure, the lowest fraction over the measures that
    cover or warn, and the fraction that warn.
    """
    model = load(source).build("base")
    queries = [Query(parse_measure(name, model.units), None, "tasks") for name in measures]
    exact = solve(model, queries)
    assert all(answer.quality == "exact" for answer in exact.values()), exact
    covered, covered_or_warned, warned = [0] * len(queries), [0] * len(queries), 0
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        found = estimate(model, queries, Settings(seed=seed, jobs=1, **options))
        warns = not found.is_reliable
        warned += warns
        for index, query in enumerate(queries):
            answer = found.answers[query]
            covers = answer.low is not None and answer.low <= exact[query].value <= answer.high
            covered[index] += covers
            covered_or_warned[index] += covers or warns
    return [n / seeds for n in covered], min(covered_or_warned) / seeds, warned / seeds


def _run_length(options):
    length = f"{options['tasks']:,} tasks" if "tasks" in options else f"±{options['precision']:.0%}"
    return length + (", no controls" if "variance_reduction" in options else "")


def table_row(case, seeds):
    """Run one case and return its row, which is also printed to standard error as progress."""
    name, source, measures, options = case
    covered, covered_or_warned, warned = measure_coverage(source, measures, options, seeds)
    each = ", ".join(f"`{m}` {share:.1%}" for m, share in zip(measures, covered, strict=True))
    row = name, _run_length(options), each, f"{warned:.0%}", f"{covered_or_warned:.1%}"
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def main(seeds=SEEDS, *chosen):
    """Print the coverage of the chosen cases, or of all."""
    prepare(Settings())
    cases = [CASES[index] for index in chosen] or CASES
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(partial(table_row, seeds=seeds), cases))
    print_table(("Model", "Run", "Covered", "Warned", "Covered or warned, least"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
