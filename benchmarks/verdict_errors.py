"""How often a simulated verdict is wrong, for standards very close to the true value.

The models have exact answers, but the verdicts come from the sequential test of `standards-check`
as if they had none. One run per seed serves all standards of a model, because the times of the
interim analyses (looks) do not depend on when a standard is decided.
"""

import sys
from collections import Counter
from functools import cache

import qcli
from benchmarks.coverage import FIRST_SEED
from qcli.analytic.selector import solve
from qcli.decide.core.constraints import Constraint, constraints_of, min_slack
from qcli.decide.core.sequential_test import SequentialTest
from qcli.simulation.estimate import estimate

SEEDS = 400
LOOKS = 4
RISK = 0.05
NEAR, FAR = 0.0001, 0.05  # the relative distance of a limit from the true value
LOGNORMAL = {"dist": "lognormal", "mean": 1, "cv": 1.5}
CASES = {
    "M/M/3 at 70%": ({"servers": 3}, 2.1, 1, ["mean_wait", "wait_p95", "wait_within(0.5)"]),
    "M/G/1 at 60%, cv 1.5": ({}, 0.6, LOGNORMAL, ["mean_wait", "response_p90", "number_over(5)"]),
    "M/M/2/14 at 70%": ({"servers": 2, "capacity": 14}, 1.4, 1, ["blocking", "mean_queue"]),
}


def verdicts(model, trials, seed):
    """Simulate once, and return the set of verdicts of each trial.

    A trial is a list of constraints that are tested together, like the standards of one file.
    """
    tests = {
        name: SequentialTest([[constraint] for constraint in constraints], RISK / len(constraints))
        for name, constraints in trials.items()
    }
    waiting = set(tests)

    def enough(intervals, look):
        intervals = cache(intervals)
        waiting.difference_update([name for name in waiting if tests[name].is_decided(intervals)])
        return not waiting or look + 1 == LOOKS

    queries = [constraint.query for constraint in constraints_of(model)]
    estimate(model, queries, qcli.Settings(seed=seed, jobs=1), enough=enough)
    return {
        name: {min_slack([constraint], tests[name].answers).verdict for constraint in constraints}
        for name, constraints in trials.items()
    }


def count_verdicts(station, arrivals, service, measures, seeds):
    """Count the right and wrong verdicts for each measure and each offset of its `max` limit."""
    (model,) = qcli.load(
        {
            "stations": {"stage": station},
            "classes": {"tasks": {"arrivals": arrivals, "service": service}},
            "standards": [{"measure": measure, "max": 1} for measure in measures],
        }
    ).models()
    constraints: list[Constraint] = constraints_of(model)
    exact = solve(model, [constraint.query for constraint in constraints], exact_only=True)
    trials = {}
    for offset in (-FAR, -NEAR, NEAR, FAR):
        moved = [b._replace(limit=exact[b.query].value * (1 + offset)) for b in constraints]
        trials |= {(str(constraint.query.measure), offset): [constraint] for constraint in moved}
        trials["all together", offset] = moved
    counts = Counter()
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        for (measure, offset), found in verdicts(model, trials, seed).items():
            right, wrong = ("pass", "fail") if offset > 0 else ("fail", "pass")
            counts[measure, offset, "wrong"] += wrong in found
            counts[measure, offset, "right"] += found == {right}
    return counts


def main(seeds=SEEDS):
    """Print the error rates of each model and standard."""
    print(f"{seeds} seeds, {LOOKS} looks, {1 - RISK:.0%} confidence.\n")
    print("| Model | Standard | False pass | False fail | 5% off: right | 5% off: wrong |")
    print("|:--|:--|--:|--:|--:|--:|")
    for name, case in CASES.items():
        counts = count_verdicts(*case, seeds)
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
