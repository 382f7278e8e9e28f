"""The error of `analyze` on G/G/c against long simulations, and the time that it takes.

The main set of models is a grid. The random samples show that the methods are not tuned to it.
"""

import argparse
import json
import math
import random
import sys
import time
from collections import Counter
from itertools import cycle, product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.timing import MM1, QCLI, cpu_seconds, print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.measures.selection import Selection, parse_measures, select_queries
from qcli.model.io.loading import load
from qcli.simulation.settings import Settings

SERVERS = (1, 2, 5, 10, 20, 50)
UTILIZATIONS = (0.3, 0.5, 0.7, 0.85, 0.95)
CVS = {"gamma": (0, 0.4, 1.5, 3), "lognormal": (0.25, 1, 3), "weibull": (0.6, 2, 3)}
POISSON, FIXED = ("gamma", 1), ("gamma", 0)
INTERARRIVALS = (
    POISSON,
    FIXED,
    ("lognormal", 1.5),
    ("gamma", 0.5),
    POISSON,
    ("gamma", 3),
    ("weibull", 2),
)
FORMULAS = ("allen-cunneen", "kingman", "whitt", "kimura")
MEASURES = ("mean_wait", "wait_probability", "wait_p95", "response_p95")
PILOT_TASKS, PRECISION = 300_000, 0.005


class GGcCase(NamedTuple):
    """A G/G/c model. Each distribution is a family and a cv."""

    servers: int
    utilization: float
    interarrivals: tuple[str, float]
    service: tuple[str, float]
    buffer: int | None = None  # the number of waiting places; None is unlimited

    def document(self) -> dict:
        """Return the model as a mapping for `load`."""

        def distribution(kind: tuple[str, float], mean: float) -> dict:
            return {"dist": kind[0], "mean": mean, "cv": kind[1]}

        mean_interarrival = 1 / (self.servers * self.utilization)
        tasks = {
            "arrivals": distribution(self.interarrivals, mean_interarrival),
            "service": distribution(self.service, 1),
        }
        capacity = {"capacity": self.servers + self.buffer} if self.buffer else {}
        return {
            "stations": {"desk": {"servers": self.servers, **capacity}},
            "classes": {"tasks": tasks},
        }

    def __str__(self) -> str:
        distributions = "/".join(f"{name} {cv}" for name, cv in (self.interarrivals, self.service))
        capacity = f"/{self.servers + self.buffer}" if self.buffer else ""
        return f"{distributions}/{self.servers}{capacity} at {self.utilization}"


def grid() -> list[GGcCase]:
    """Return every combination of service, servers and load. Interarrival distributions rotate."""
    services = [(name, cv) for name, cvs in CVS.items() for cv in cvs]
    points = zip(product(SERVERS, UTILIZATIONS, services), cycle(INTERARRIVALS))
    return [
        GGcCase(servers, utilization, interarrivals, service)
        for (servers, utilization, service), interarrivals in points
    ]


def random_cases(count: int, min_utilization: float, max_cv: float) -> list[GGcCase]:
    """Return random models with a fixed seed."""
    draw = random.Random(1)

    def distribution() -> tuple[str, float]:
        return draw.choice(list(CVS)), round(draw.uniform(0, max_cv), 2)

    return [
        GGcCase(
            round(50 ** draw.random()),
            round(draw.uniform(min_utilization, 0.95), 2),
            draw.choice([FIXED, distribution(), distribution(), distribution()]),
            distribution(),
        )
        for _ in range(count)
    ]


def with_capacity(cases: list[GGcCase]) -> list[GGcCase]:
    """Add a finite buffer and a third more load, as such stations are often overloaded."""
    return [
        case._replace(utilization=round(case.utilization * 4 / 3, 2), buffer=buffer)
        for case, buffer in zip(cases, cycle([1, 3, 10, 30]))
    ]


SETS = {
    "grid": grid(),
    "random": random_cases(70, 0.3, 3),
    "even": random_cases(50, 0.8, 0.35),
    "capacity": with_capacity(random_cases(32, 0.5, 3)),
}


def simulate_case(case: GGcCase, max_tasks: int) -> list[float] | None:
    """Return the simulated measures and the mean wait's relative half-width.

    Returns None if under 1% of the tasks wait.
    """
    from qcli.simulation.estimate import estimate

    model = load(case.document()).build("base")
    queries = [Query(measure) for measure in parse_measures(model, MEASURES)]

    def run(tasks: int, seed: int) -> list[float]:
        answers = estimate(model, queries, Settings(tasks=tasks, seed=seed, jobs=1)).answers
        wait = answers[queries[0]]
        half_width = (wait.high - wait.low) / 2 / wait.value if wait.value else math.inf
        return [answers[query].value for query in queries] + [half_width]

    pilot = run(PILOT_TASKS, seed=1)
    if pilot[1] < 0.005:
        return None
    enough = PILOT_TASKS * max((pilot[-1] / PRECISION) ** 2, 4)
    found = run(int(min(enough, max_tasks)), seed=2)
    return found if found[1] >= 0.01 else None


def solve_case(case: GGcCase, method: str | None) -> list:
    """Return the analytic answers from one method, or from the default choice if it is None."""
    model = load(case.document()).build("base")
    queries = [Query(measure) for measure in parse_measures(model, MEASURES)]
    return list(solve(model, queries, method=method).values())


def error_summary(errors: list[float]) -> list[str]:
    """Format the median, the 90th percentile and the maximum of relative errors."""
    ordered = sorted(errors)
    return [f"{x:.2%}" for x in (median(ordered), ordered[len(ordered) * 9 // 10], ordered[-1])]


def report_accuracy(name: str, references: dict[GGcCase, list[float]]) -> None:
    """Print the errors of the default method and of the classical formulas on one set of models."""

    def errors(answers: dict[GGcCase, list], column: int = 0) -> dict[GGcCase, float]:
        # The relative error of a percentile close to the atom at 0 is meaningless.
        return {
            case: abs(found[column].value / references[case][column] - 1)
            for case, found in answers.items()
            if found[column].value is not None
            and (MEASURES[column] != "wait_p95" or references[case][1] > 0.1)
        }

    default = {case: solve_case(case, None) for case in references}
    default_errors = errors(default)
    rows = [["default", len(default_errors), *error_summary(list(default_errors.values()))]]
    for method, count in Counter(default[case][0].method for case in default_errors).most_common():
        chosen = [
            default_errors[case] for case in default_errors if default[case][0].method == method
        ]
        rows.append([f"default, where it is `{method}`", count, *error_summary(chosen)])
    for method in () if any(case.buffer for case in references) else FORMULAS:
        found = errors({case: solve_case(case, method) for case in references})
        rows.append([f"`{method}`", len(found), *error_summary(list(found.values()))])
    rows.append(
        [
            "simulation's own 95% half-width",
            len(default_errors),
            *error_summary([t[-1] for t in references.values()]),
        ]
    )
    for column in range(1, len(MEASURES)):
        found = errors(default, column)
        rows.append(
            [f"default, in `{MEASURES[column]}`", len(found), *error_summary(list(found.values()))]
        )
    print_table([f"Error in mean wait: {name}", "Models", "Median", "90%", "Worst"], rows)
    worst = sorted(default_errors, key=default_errors.__getitem__, reverse=True)[:3]
    rows = [
        [c, default[c][0].method, f"{default_errors[c]:.2%}", f"{references[c][-1]:.2%}"]
        for c in worst
    ]
    print_table(["Worst (arrivals/service/servers)", "Method", "Error", "Half-width"], rows)


def report_time(cases: list[GGcCase]) -> None:
    """Time every model in this process, and then the five slowest as whole commands."""

    def seconds(case: GGcCase) -> float:
        model, start = load(case.document()).build("base"), time.process_time()
        solve(model, select_queries(model, Selection()))
        return time.process_time() - start

    base, rows = cpu_seconds(MM1), []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        for case in sorted(cases, key=seconds, reverse=True)[:5]:
            path.write_text(json.dumps(case.document()))
            whole = cpu_seconds([*QCLI, "analyze", str(path)], repeats=3)
            rows.append([case, f"{whole:.2f}", f"{whole / base:.1f}"])
    print_table(["Slowest", "CPU seconds", "Times M/M/1"], [["M/M/1", f"{base:.2f}", "1.0"], *rows])


def main(arguments: list[str] | None = None) -> None:
    """Run the chosen sets, or all of them and the timing."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*SETS, "time"], action="append")
    parser.add_argument("--tasks", type=int, default=4_000_000, help="the limit for a grid model")
    parser.add_argument("--cache", type=Path, help="a file that keeps the simulations")
    options = parser.parse_args(arguments or [])
    kept = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    for name in options.only or [*SETS, "time"]:
        if name == "time":
            report_time(SETS["grid"])
            continue
        references, tasks = {}, options.tasks // (1 if name == "grid" else 2)
        for case in SETS[name]:
            if (key := f"{case}, {tasks}") not in kept:
                kept[key] = simulate_case(case, tasks)
                if options.cache:
                    options.cache.write_text(json.dumps(kept))
            if kept[key]:
                references[case] = kept[key]
        report_accuracy(f"{name}, {len(references)} of {len(SETS[name])}", references)


if __name__ == "__main__":
    main(sys.argv[1:])
