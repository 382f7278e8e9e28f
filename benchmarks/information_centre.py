"""The 24 cases of the 473-L system: `analyze`, a long simulation, and the values of Nee (1965)."""

import json
import math
import os
import sys
from pathlib import Path
from statistics import fmean

from benchmarks.timing import print_table
from qcli.analytic.selector import solve
from qcli.measures.query import Answer, Query
from qcli.model.io.loading import load
from qcli.model.measure_registry import Measure
from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings

MODEL = Path(__file__).parents[1] / "configs" / "473-l.yaml"
REQUESTS = 500_000
# Mean response in seconds from Table II, cases 1 to 24: by his formula, and simulated in 1964.
NEE_FORMULA = """2.58 2.58 10.34 10.34 2.47 15.23 11.15 7.12 23.07 16.12 7.52 3.16
    9.65 6.47 9.83 4.63 6.6 6101.86 57.73 8.58 13.66 3.1 8.33 7.14"""
NEE_SIMULATION = """2.46 2.46 10.45 10.45 2.5 13.42 11.82 7.49 21.97 16.97 6.76 3.33
    9.66 6.4 9.03 4.87 6.6 663 48.5 8.67 14.67 3.2 8 7.57"""

RESPONSE = Query(Measure("mean_response"))
QUERIES = {
    "computer utilization": Query(Measure("utilization"), "computer"),
    "disc utilization": Query(Measure("utilization"), "disc"),
    "mean response": RESPONSE,
    **{f"of {name}": RESPONSE._replace(task_class=name) for name in ("high", "medium", "low")},
    "mean storage": Query(Measure("mean_storage")),
}


def main(requests: int = REQUESTS) -> None:
    """Print each case, and the errors of `analyze` relative to the simulation."""
    file, rows, runs = load(MODEL), [], {}
    errors: dict[str, list[float]] = {name: [] for name in (*QUERIES, "1965 formula, response")}
    for case, printed in enumerate(
        zip(NEE_FORMULA.split(), NEE_SIMULATION.split(), strict=True), 1
    ):
        model = file.build(f"case-{case}")
        theory = solve(model, QUERIES.values())
        stable = theory[RESPONSE].value < math.inf
        settings = Settings(tasks=requests if stable else requests // 10, jobs=1)
        simulated = runs[case] = estimate(model, list(QUERIES.values()), settings).answers
        response = simulated[RESPONSE]
        measured = "unbounded" if response.value == math.inf else "no steady value"
        if response.low is not None and stable:
            measured = (
                f"{response.value:.2f} ± {(response.high - response.low) / 2 / response.value:.2%}"
            )
            for name, query in QUERIES.items():
                errors[name].append(theory[query].value / simulated[query].value - 1)
            errors["1965 formula, response"].append(float(printed[0]) / response.value - 1)
        found = f"{theory[RESPONSE].value:.2f}" if stable else "unbounded"
        usage = [f"{theory[query].value:.1%}" for query in list(QUERIES.values())[:2]]
        rows.append((case, *usage, found, measured, *printed))
    headers = ["case", "computer", "disc", "`analyze`", "`simulate`", "1965 formula", "1964 run"]
    print_table(headers, rows)
    summary = [
        (name, f"{fmean(map(abs, found)):.1%}", f"{max(found, key=abs):+.1%}")
        for name, found in errors.items()
    ]
    print_table(["against `simulate`", "mean error", "worst"], summary)
    reference = Path(os.environ.get("QCLI_TEST_DATA", "absent")) / "reference" / "nee1965.json"
    if reference.is_file():
        compare_with_reference(runs, json.loads(reference.read_text()))


def compare_with_reference(runs: dict[int, dict[Query, Answer]], entries: list[dict]) -> None:
    """Compare with another simulator's long runs. About 1 in 20 should be outside the interval."""
    distances = {}
    for entry in entries:
        if entry["id"].startswith("473L-") and "-sim-" in entry["id"] and entry["recomputed"]:
            query = Query(Measure(entry["measure"]), entry["station"], entry["class"])
            ours = runs[int(entry["id"][5:7])][query]
            theirs = float(entry["note"].split("half-width ")[1].split(";")[0])
            joint_half_width = math.hypot(theirs, (ours.high - ours.low) / 2, 1e-9)
            distances[entry["id"]] = abs(ours.value - entry["recomputed"]) / joint_half_width
    inside = sum(distance <= 1 for distance in distances.values())
    print(f"{inside} of {len(distances)} reference figures are inside the joint 95% interval.\n")
    farthest = sorted(distances, key=distances.__getitem__, reverse=True)[:8]
    print_table(
        ["farthest", "half-widths"], [(name, f"{distances[name]:.1f}") for name in farthest]
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
