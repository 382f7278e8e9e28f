"""The variance reduction from control variates, at a load of 0.8 and equal run lengths."""

import statistics
from pathlib import Path

from benchmarks.coverage import FIRST_SEED, lognormal, one_station
from benchmarks.timing import print_table
from qcli.measures.query import Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings

SEEDS = range(FIRST_SEED, FIRST_SEED + 400)


def variance_ratio(model, measure, tasks):
    """Return the table cells for one model: the run length, and the measured and reported factors.

    The measured factor is the variance of the estimates over many seeds without control variates,
    divided by that with them.
    """
    query, variances = Query(Measure(measure)), []
    for controlled in (False, True):
        options = {"tasks": tasks, "jobs": 1, "variance_reduction": controlled}
        runs = [estimate(model, [query], Settings(seed=seed, **options)) for seed in SEEDS]
        variances.append(statistics.variance(found.answers[query].value for found in runs))
    reported = statistics.median(found.run.variance_reduction or 1 for found in runs)
    return f"{tasks:,}", f"{variances[0] / variances[1]:,.0f}", f"{reported:,.0f}"


def main():
    """Print a row for each model."""
    centre = load(Path(__file__).parents[1] / "configs" / "473-l.yaml").build("base")
    one, four = (
        load(one_station(0.8 * n, lognormal(1.5), servers=n)).build("base") for n in (1, 4)
    )
    rows = [
        ("M/G/1, mean wait", *variance_ratio(one, "mean_wait", 400_000)),
        ("M/G/4, mean wait", *variance_ratio(four, "mean_wait", 400_000)),
        ("473-L, mean response", *variance_ratio(centre, "mean_response", 40_000)),
    ]
    print_table(("Figure", "Tasks", "Measured factor", "Median factor reported"), rows)


if __name__ == "__main__":
    main()
