"""The error of the Bondi-Buzen approximation against simulation, on M/G/c with two priorities."""

from itertools import product

from benchmarks.ggc_grid import error_summary
from benchmarks.timing import print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.measures.selection import parse_measures
from qcli.model.io.loading import load
from qcli.simulation.settings import Settings

CLASSES = ("urgent", "routine")


def errors(
    preemption: str, servers: int, utilization: float, urgent_mean: float, cv: float
) -> list[float]:
    """Return the relative error in each class's mean wait. Each class brings half of the work."""
    from qcli.simulation.estimate import estimate

    classes = {
        name: {
            "priority": rank,
            "arrivals": servers * utilization / 2 / mean,
            "service": {"dist": "lognormal", "mean": mean, "cv": cv},
        }
        for rank, name, mean in zip((1, 2), CLASSES, (urgent_mean, 1), strict=True)
    }
    station = {"servers": servers, "preemption": preemption}
    model = load({"stations": {"desk": station}, "classes": classes}).build("base")
    (wait,) = parse_measures(model, ["mean_wait"])
    queries = [Query(wait, None, name) for name in CLASSES]
    simulated = estimate(model, queries, Settings(tasks=600_000, jobs=1)).answers
    found = solve(model, queries, method="bondi-buzen")
    return [abs(found[query].value / simulated[query].value - 1) for query in queries]


def main() -> None:
    """Print the errors by class, with and without preemption."""
    rows = []
    for preemption in ("none", "resume"):
        cases = product((2, 6), (0.7, 0.9), (0.25, 1, 4), (0.5, 2))
        each_class = zip(*(errors(preemption, *case) for case in cases), strict=True)
        for name, found in zip(CLASSES, each_class, strict=True):
            rows.append([f"`{preemption}`, {name}", len(found), *error_summary(list(found))])
    print_table(["Error in mean wait", "Models", "Median", "90%", "Worst"], rows)


if __name__ == "__main__":
    main()
