"""All the checks of one model."""

import random
from collections import Counter
from typing import NamedTuple

from qcli import InputError, NoAnswerError
from qcli.model.features import features_of
from tests.crosscheck.answers import Problem
from tests.crosscheck.conservation import check_conservation
from tests.crosscheck.exact import (
    check_invariance,
    check_other_methods,
    exact_answers,
    small_markov_chains,
)
from tests.crosscheck.simulated import check_simulation


class Outcome(NamedTuple):
    """What failed, and how many comparisons of each kind were made or skipped."""

    problems: list[Problem]
    counts: Counter


@small_markov_chains()
def check(case, seed=0):
    """Check one model. The seed picks the rearrangements and the simulator's random numbers."""
    rng, counts, problems = random.Random(seed), Counter(models=1), []
    model = case.model()
    try:
        exact = exact_answers(case)
        counts.update({f"models solved by {a.method}" for a in exact.values() if a.method})
        problems += check_conservation("exact", model, exact, counts)
        problems += check_other_methods(case, exact, counts)
        problems += check_invariance(case, exact, rng, counts)
        problems += check_simulation(case, exact, rng, counts)
    except NoAnswerError as error:
        if "deadlock" in str(error).lower() and "when_full:block" in features_of(model):
            counts["skipped: models that deadlock"] += 1
        else:
            problems.append(Problem("no answer", None, str(error)))
    except InputError:
        if model.stations[0].discipline != "optimal":
            raise
        counts["skipped: models that the optimal policy refuses"] += 1
    return Outcome(problems, counts)
