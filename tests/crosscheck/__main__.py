"""`make crosscheck`, or `python -m tests.crosscheck FIRST END` for the models of those indices.

`JOBS` is the number of processes. Each failing model is printed as soon as it is found, as JSON
that qcli reads with `--scenario drawn`.
"""

import itertools
import os
import sys
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.crosscheck.answers import Problem
from tests.crosscheck.checks import Outcome, check
from tests.crosscheck.generator import CYCLE, FEATURES, PAIRS, random_case

_SHOWN_OF_EACH_CHECK = 2


def check_index(index):
    """The model of this index, the names of its features, and the outcome of checking it."""
    started = time.process_time()
    case, names = random_case(index)
    try:
        outcome = check(case, seed=index)
    except Exception:
        crash = Problem("exception", None, traceback.format_exc(limit=-3))
        outcome = Outcome([crash], Counter(models=1))
    outcome.counts["CPU-seconds"] = time.process_time() - started
    return case, names, outcome


def failure_report(index, case, problems):
    """The model, and the first problems of each check that failed."""
    by_check = defaultdict(list)
    for problem in sorted(problems, key=str):
        by_check[problem.check].append(str(problem))
    shown = [line for lines in by_check.values() for line in lines[:_SHOWN_OF_EACH_CHECK]]
    return "\n  ".join([f"model {index}, {len(problems)} problems: {case}", *shown])


def main():
    """Exit with 1 if any model fails."""
    indices = range(*map(int, sys.argv[1:3])) if sys.argv[1:] else range(CYCLE)
    counts, pairs, failed = Counter(), set(), 0
    with ProcessPoolExecutor(int(os.environ.get("JOBS", os.cpu_count()))) as pool:
        outcomes = pool.map(check_index, indices)
        for index, (case, names, outcome) in zip(indices, outcomes, strict=True):
            counts.update(outcome.counts)
            pairs.update(map(frozenset, itertools.combinations(names, 2)))
            if outcome.problems:
                failed += 1
                sys.stdout.write(failure_report(index, case, outcome.problems) + "\n")
                sys.stdout.flush()
            if counts["models"] % 100 == 0:
                sys.stderr.write(f"{counts['models']} of {len(indices)} models\n")
    drawn = pairs.intersection(map(frozenset, PAIRS))
    counts[f"pairs drawn, of {len(PAIRS):,} allowed among {len(FEATURES)} features"] = len(drawn)
    for name, count in [*sorted(counts.items()), ("models that fail", failed)]:
        sys.stdout.write(f"{count:11,.0f}  {name}\n")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
