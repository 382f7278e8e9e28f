"""What the control variates gain, at a load of 0.8 and equal tasks."""

import statistics
from pathlib import Path

from benchmarks.coverage import FIRST_SEED, desk, lognormal
from benchmarks.timing import print_table
from qcli.measures.query import Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings

SEEDS = range(FIRST_SEED, FIRST_SEED + 400)


def variance_ratio(model, measure, tasks):
    """Over many seeds: the variance of the plain estimates over that of the controlled ones."""
    query, variances = Query(Measure(measure)), []
    for controlled in (False, True):
        options = {"tasks": tasks, "jobs": 1, "variance_reduction": controlled}
        runs = [estimate(model, [query], Settings(seed=seed, **options)) for seed in SEEDS]
        variances.append(statistics.variance(found.answers[query].value for found in runs))
    reported = statistics.median(found.run.variance_reduction or 1 for found in runs)
    return f"{tasks:,}", f"{variances[0] / variances[1]:,.0f}", f"{reported:,.0f}"


def main():
    centre = load(Path(__file__).parents[1] / "configs" / "473-l.yaml").build("base")
    one, four = (load(desk(0.8 * n, lognormal(1.5), servers=n)).build("base") for n in (1, 4))
    rows = [
        ("M/G/1, mean wait", *variance_ratio(one, "mean_wait", 400_000)),
        ("M/G/4, mean wait", *variance_ratio(four, "mean_wait", 400_000)),
        ("473-L, mean response", *variance_ratio(centre, "mean_response", 40_000)),
    ]
    print_table(("Figure", "Tasks", "Measured factor", "Median factor reported"), rows)


if __name__ == "__main__":
    main()
