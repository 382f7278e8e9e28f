"""How far `analyze` is from a long simulation on G/G/c, and how long it takes.

The grid is the target. The random samples show that the methods were not fitted to it.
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
GAPS = (POISSON, FIXED, ("lognormal", 1.5), ("gamma", 0.5), POISSON, ("gamma", 3), ("weibull", 2))
FORMULAS = ("allen-cunneen", "kingman", "whitt", "kimura")
MEASURES = ("mean_wait", "wait_probability", "wait_p95", "response_p95")
PILOT_TASKS, PRECISION = 300_000, 0.005


class Case(NamedTuple):
    servers: int
    utilization: float
    gaps: tuple[str, float]
    service: tuple[str, float]
    places: int | None = None  # to wait in

    def content(self) -> dict:
        def law(kind: tuple[str, float], mean: float) -> dict:
            return {"dist": kind[0], "mean": mean, "cv": kind[1]}

        gap = 1 / (self.servers * self.utilization)
        tasks = {"arrivals": law(self.gaps, gap), "service": law(self.service, 1)}
        room = {"capacity": self.servers + self.places} if self.places else {}
        return {
            "stations": {"desk": {"servers": self.servers, **room}},
            "classes": {"tasks": tasks},
        }

    def __str__(self) -> str:
        laws = "/".join(f"{name} {cv}" for name, cv in (self.gaps, self.service))
        room = f"/{self.servers + self.places}" if self.places else ""
        return f"{laws}/{self.servers}{room} at {self.utilization}"


def grid() -> list[Case]:
    """Every service law at every size and load, with the laws of the gaps taken in turn."""
    services = [(name, cv) for name, cvs in CVS.items() for cv in cvs]
    points = zip(product(SERVERS, UTILIZATIONS, services), cycle(GAPS))
    return [Case(servers, busy, gaps, service) for (servers, busy, service), gaps in points]


def sample(count: int, lightest: float, most_cv: float) -> list[Case]:
    draw = random.Random(1)

    def law() -> tuple[str, float]:
        return draw.choice(list(CVS)), round(draw.uniform(0, most_cv), 2)

    return [
        Case(
            round(50 ** draw.random()),
            round(draw.uniform(lightest, 0.95), 2),
            draw.choice([FIXED, law(), law(), law()]),
            law(),
        )
        for _ in range(count)
    ]


def with_capacity(cases: list[Case]) -> list[Case]:
    """A third more load, as a station that turns tasks away is often overloaded."""
    return [
        case._replace(utilization=round(case.utilization * 4 / 3, 2), places=places)
        for case, places in zip(cases, cycle([1, 3, 10, 30]))
    ]


SETS = {
    "grid": grid(),
    "random": sample(70, 0.3, 3),
    "even": sample(50, 0.8, 0.35),
    "capacity": with_capacity(sample(32, 0.5, 3)),
}


def simulated(case: Case, most_tasks: int) -> list[float] | None:
    """The measures, then the mean wait's relative half-width; None if under 1% wait."""
    from qcli.simulation.estimate import estimate

    model = load(case.content()).build("base")
    queries = [Query(measure) for measure in parse_measures(model, MEASURES)]

    def run(tasks: int, seed: int) -> list[float]:
        answers = estimate(model, queries, Settings(tasks=tasks, seed=seed, jobs=1)).answers
        wait = answers[queries[0]]
        noise = (wait.high - wait.low) / 2 / wait.value if wait.value else math.inf
        return [answers[query].value for query in queries] + [noise]

    pilot = run(PILOT_TASKS, seed=1)
    if pilot[1] < 0.005:
        return None
    enough = PILOT_TASKS * max((pilot[-1] / PRECISION) ** 2, 4)
    found = run(int(min(enough, most_tasks)), seed=2)
    return found if found[1] >= 0.01 else None


def analysed(case: Case, method: str | None) -> list:
    model = load(case.content()).build("base")
    queries = [Query(measure) for measure in parse_measures(model, MEASURES)]
    return list(solve(model, queries, method=method).values())


def spread(errors: list[float]) -> list[str]:
    ordered = sorted(errors)
    return [f"{x:.2%}" for x in (median(ordered), ordered[len(ordered) * 9 // 10], ordered[-1])]


def report_accuracy(name: str, truths: dict[Case, list[float]]) -> None:
    def errors(answers: dict[Case, list], column: int = 0) -> dict[Case, float]:
        # A percentile next to the atom at 0 has no relative error to speak of.
        return {
            case: abs(found[column].value / truths[case][column] - 1)
            for case, found in answers.items()
            if found[column].value is not None
            and (MEASURES[column] != "wait_p95" or truths[case][1] > 0.1)
        }

    default = {case: analysed(case, None) for case in truths}
    own = errors(default)
    rows = [["default", len(own), *spread(list(own.values()))]]
    for method, count in Counter(default[case][0].method for case in own).most_common():
        chosen = [own[case] for case in own if default[case][0].method == method]
        rows.append([f"default, where it is `{method}`", count, *spread(chosen)])
    for method in () if any(case.places for case in truths) else FORMULAS:
        found = errors({case: analysed(case, method) for case in truths})
        rows.append([f"`{method}`", len(found), *spread(list(found.values()))])
    rows.append(
        ["simulation's own 95% half-width", len(own), *spread([t[-1] for t in truths.values()])]
    )
    for column in range(1, len(MEASURES)):
        found = errors(default, column)
        rows.append(
            [f"default, in `{MEASURES[column]}`", len(found), *spread(list(found.values()))]
        )
    print_table([f"Error in mean wait: {name}", "Models", "Median", "90%", "Worst"], rows)
    worst = sorted(own, key=own.__getitem__, reverse=True)[:3]
    rows = [[c, default[c][0].method, f"{own[c]:.2%}", f"{truths[c][-1]:.2%}"] for c in worst]
    print_table(["Worst (gaps/service/servers)", "Method", "Error", "Half-width"], rows)


def report_time(cases: list[Case]) -> None:
    """Every model is timed in this process, and then the slowest as whole commands."""

    def seconds(case: Case) -> float:
        model, start = load(case.content()).build("base"), time.process_time()
        solve(model, select_queries(model, Selection()))
        return time.process_time() - start

    base, rows = cpu_seconds(MM1), []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        for case in sorted(cases, key=seconds, reverse=True)[:5]:
            path.write_text(json.dumps(case.content()))
            whole = cpu_seconds([*QCLI, "analyze", str(path)], repeats=3)
            rows.append([case, f"{whole:.2f}", f"{whole / base:.1f}"])
    print_table(["Slowest", "CPU seconds", "Times M/M/1"], [["M/M/1", f"{base:.2f}", "1.0"], *rows])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*SETS, "time"], action="append")
    parser.add_argument("--tasks", type=int, default=4_000_000, help="the most, for a grid model")
    parser.add_argument("--cache", type=Path, help="a file that keeps the simulations")
    options = parser.parse_args(arguments or [])
    kept = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    for name in options.only or [*SETS, "time"]:
        if name == "time":
            report_time(SETS["grid"])
            continue
        truths, tasks = {}, options.tasks // (1 if name == "grid" else 2)
        for case in SETS[name]:
            if (key := f"{case}, {tasks}") not in kept:
                kept[key] = simulated(case, tasks)
                if options.cache:
                    options.cache.write_text(json.dumps(kept))
            if kept[key]:
                truths[case] = kept[key]
        report_accuracy(f"{name}, {len(truths)} of {len(SETS[name])}", truths)


if __name__ == "__main__":
    main(sys.argv[1:])
