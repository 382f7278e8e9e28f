"""A sequential test of constraints on one growing simulation run, with alpha spending."""

import math
from collections.abc import Callable, Sequence

from qcli.decide.core.constraints import Constraint, min_slack
from qcli.measures.query import Answer, Query

# Gives the run's answers so far, with confidence intervals at the given level.
IntervalsAt = Callable[[float], dict[Query, Answer]]

# A heuristic: the intervals of the first look are widened by this fraction, and later ones by less.
# benchmarks/verdict_errors.py measures the resulting rate of wrong verdicts.
_FIRST_WIDENING = 0.6


class SequentialTest:
    """Tests groups of constraints each time that the run has doubled in length.

    Look k spends the fraction 4 / ((k + 4) (k + 5)) of `risk`. These fractions sum to 1, so the
    probability that a query's interval misses its true value at any look is at most `risk`.
    """

    def __init__(self, groups: Sequence[Sequence[Constraint]], risk: float) -> None:
        self.groups, self.risk = groups, risk
        self.looks = 0
        self.answers: dict[Query, Answer] = {}

    def is_decided(self, intervals_at: IntervalsAt) -> bool:
        """Take the next look, and return whether every group has passed or failed."""
        fraction = 4 / ((self.looks + 4) * (self.looks + 5))
        answers = intervals_at(1 - self.risk * fraction)
        # In a short run, skewness and the bias of control variates matter so far out in the tail.
        factor = 1 + _FIRST_WIDENING * 0.5 ** (self.looks / 2)
        self.answers = {query: _widened(query, answers[query], factor) for query in answers}
        self.looks += 1
        return all(min_slack(group, self.answers).verdict != "undecided" for group in self.groups)


def _widened(query: Query, answer: Answer, factor: float) -> Answer:
    value, low, high = answer.value, answer.low, answer.high
    if value is None or low is None or high is None or value == math.inf:
        return answer
    maximum = 1.0 if query.measure.dimension == "share" else math.inf
    low, high = (value + factor * (end - value) for end in (low, high))
    return answer._replace(low=max(low, 0.0), high=min(high, maximum))
