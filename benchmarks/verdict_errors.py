"""How often a simulated verdict is wrong, on standards set just beside the true value.

The models have exact figures, which give the truth; the verdicts come from the stopping rule of
`standards-check` as if they had none. One run for each seed serves all the standards of a model,
since the looks at a run do not depend on when a standard stops looking.
"""

import sys
from collections import Counter
from functools import cache

import qcli
from benchmarks.coverage import FIRST_SEED
from qcli.analytic.selector import solve
from qcli.decide.core.constraints import Constraint, constraints_of, min_slack
from qcli.decide.core.evaluator import SequentialTest
from qcli.simulation.estimate import estimate

SEEDS = 400
LOOKS = 4
RISK = 0.05
NEAR, FAR = 0.0001, 0.05  # how far a bound lies from the true value, as a share of it
LOGNORMAL = {"dist": "lognormal", "mean": 1, "cv": 1.5}
CASES = {
    "M/M/3 at 70%": ({"servers": 3}, 2.1, 1, ["mean_wait", "wait_p95", "wait_within(0.5)"]),
    "M/G/1 at 60%, cv 1.5": ({}, 0.6, LOGNORMAL, ["mean_wait", "response_p90", "number_over(5)"]),
    "M/M/2/14 at 70%": ({"servers": 2, "capacity": 14}, 1.4, 1, ["blocking", "mean_queue"]),
}


def verdicts(model, trials, seed):
    """Each trial is a list of bounds, judged together as the standards of one file would be."""
    watches = {
        name: SequentialTest([[bound] for bound in bounds], RISK / len(bounds))
        for name, bounds in trials.items()
    }
    waiting = set(watches)

    def enough(intervals, look):
        intervals = cache(intervals)
        waiting.difference_update([name for name in waiting if watches[name].is_clear(intervals)])
        return not waiting or look + 1 == LOOKS

    queries = [bound.query for bound in constraints_of(model)]
    estimate(model, queries, qcli.Settings(seed=seed, jobs=1), enough=enough)
    return {
        name: {min_slack([bound], watches[name].answers).verdict for bound in bounds}
        for name, bounds in trials.items()
    }


def study(station, arrivals, service, measures, seeds):
    """For each measure and offset of a `max` bound, how often each verdict came."""
    (model,) = qcli.load(
        {
            "stations": {"stage": station},
            "classes": {"tasks": {"arrivals": arrivals, "service": service}},
            "standards": [{"measure": measure, "max": 1} for measure in measures],
        }
    ).models()
    bounds: list[Constraint] = constraints_of(model)
    truth = solve(model, [bound.query for bound in bounds], exact_only=True)
    trials = {}
    for offset in (-FAR, -NEAR, NEAR, FAR):
        moved = [b._replace(limit=truth[b.query].value * (1 + offset)) for b in bounds]
        trials |= {(str(bound.query.measure), offset): [bound] for bound in moved}
        trials["all together", offset] = moved
    counts = Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for (measure, offset), found in verdicts(model, trials, seed).items():
            right, wrong = ("pass", "fail") if offset > 0 else ("fail", "pass")
            counts[measure, offset, "wrong"] += wrong in found
            counts[measure, offset, "right"] += found == {right}
    return counts


def main(seeds=SEEDS):
    print(f"{seeds} seeds, {LOOKS} looks, {1 - RISK:.0%} confidence.\n")
    print("| Model | Standard | False pass | False fail | 5% off: right | 5% off: wrong |")
    print("|:--|:--|--:|--:|--:|--:|")
    for name, case in CASES.items():
        counts = study(*case, seeds)
        for measure in (*case[-1], "all together"):
            near = [counts[measure, offset, "wrong"] / seeds for offset in (-NEAR, NEAR)]
            far = [
                (counts[measure, -FAR, outcome] + counts[measure, FAR, outcome]) / (2 * seeds)
                for outcome in ("right", "wrong")
            ]
            cells = " | ".join(f"{share:.1%}" for share in (*near, *far))
            print(f"| {name} | {measure} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
