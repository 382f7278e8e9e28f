"""The error of `exponential-stand-in` against simulation, on stations with a daily profile."""

import itertools
import statistics

from benchmarks.timing import print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.io.loading import load
from qcli.model.measure_registry import parse_measure
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings

MEASURES = ("mean_wait", "wait_p95", "wait_probability", "abandonment")
PEAK_LOAD = 0.95
SHAPE = {"00:00": 0.2, "08:00": 0.7, "10:00": 1.0, "13:00": 0.8, "18:00": 0.4}
SERVICES = {
    "gamma, cv 0.5": {"service": {"mean": 300, "cv": 0.5}},
    "lognormal, cv 1.2": {"service": {"dist": "lognormal", "mean": 300, "cv": 1.2}},
    "lognormal, cv 2": {"service": {"dist": "lognormal", "mean": 300, "cv": 2}},
    "exponential": {"service": 300},
}
PATIENCES = (None, 300, {"dist": "lognormal", "mean": 900, "cv": 3}, {"mean": 200, "cv": 0.6})


def daily_model(keys: dict, patience: object, servers: int) -> Model:
    """Return a station whose arrivals follow `SHAPE` and peak at a load of `PEAK_LOAD`."""
    rate = PEAK_LOAD * servers / 300
    arrivals = {"profile": {at: rate * share for at, share in SHAPE.items()}, "period": "24 h"}
    tasks = {"arrivals": arrivals, **keys, **({"patience": patience} if patience else {})}
    document = {"stations": {"desk": {"servers": servers}}, "classes": {"calls": tasks}}
    return load({"time_unit": "s", **document}).build("base")


def errors(model: Model) -> dict[str, float]:
    """Return the relative error of each measure that is not 0."""
    queries = [Query(parse_measure(name, model.units)) for name in MEASURES]
    theory = solve(model, queries, method="exponential-stand-in")
    simulated = estimate(model, queries, Settings(tasks=2_000_000, jobs=1)).answers
    return {
        str(query.measure): abs(theory[query].value / simulated[query].value - 1)
        for query in queries
        if simulated[query].value
    }


def main() -> None:
    """Print the median and the worst error for each service distribution."""
    rows = []
    for name, keys in SERVICES.items():
        cases = itertools.product(PATIENCES, (3, 10, 30))
        found = [errors(daily_model(keys, *case)) for case in cases]
        columns = ([each[m] for each in found if m in each] for m in MEASURES)
        rows.append((name, *(f"{statistics.median(c):.0%}, {max(c):.0%}" for c in columns)))
    print("Relative error: median, worst\n")
    print_table(("Service", *(f"`{name}`" for name in MEASURES)), rows)


if __name__ == "__main__":
    main()
