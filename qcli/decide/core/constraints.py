"""Standards as one-sided bounds on figures, and what an answer says about each."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from qcli.errors import InputError
from qcli.measures.query import Answer, Query
from qcli.model.core import Model, Standard

Verdict = Literal["pass", "fail", "undecided"]
Answers = Mapping[Query, Answer]

RELATIVE_TOLERANCE = 1e-9  # of the bound: so small an excess fails nothing
NOTHING_TO_MEASURE = "nothing-to-measure"  # the method of an answer that meets any bound


class Constraint(NamedTuple):
    """One side of a standard, in one interval if the standard has `per`."""

    query: Query
    limit: float
    is_max: bool
    standard: Standard
    scenario: str

    def margin(self, value: float) -> float:
        """How far `value` is on the right side of the limit, in the figure's unit."""
        return self.limit - value if self.is_max else value - self.limit

    def slack(self, value: float) -> float:
        """The margin on a scale of -1 to 1 that all measures share; at least 0 where it holds."""
        if value == math.inf:
            return -1.0 if self.is_max else 1.0
        if self.limit == math.inf or value == self.limit == 0:
            return 1.0
        margin = self.margin(value) + RELATIVE_TOLERANCE * self.limit
        return margin / (abs(value) + self.limit)

    def slacks(self, answer: Answer) -> "Slack":
        if answer.method == NOTHING_TO_MEASURE:
            return Slack(1.0, 1.0, 1.0)
        if answer.value is None:
            return Slack(-1.0, -1.0, 1.0)
        likely = self.slack(answer.value)
        if answer.quality == "exact" or answer.value == math.inf:
            return Slack(likely, likely, likely)
        if answer.quality != "simulated":
            return Slack(-1.0, likely, 1.0)
        if has_no_interval(answer):  # no range or staffing may count on its value
            return Slack(-1.0, likely if likely < 0 else -1.0, 1.0)
        low = self.slack(0.0 if answer.low is None else answer.low)
        high = self.slack(math.inf if answer.high is None else answer.high)
        return Slack(min(low, high), likely, max(low, high))


class Slack(NamedTuple):
    """The slack at the worse end of a figure's interval, at its value, and at the better end."""

    worst: float
    likely: float
    best: float

    @property
    def verdict(self) -> Verdict:
        if self.worst >= 0:
            return "pass"
        return "fail" if self.best < 0 else "undecided"

    @property
    def badness(self) -> tuple[bool, bool, float]:
        """Sorts failures first, then doubts, and the tightest first among each."""
        return self.best >= 0, self.worst >= 0, self.likely


def has_no_interval(answer: Answer) -> bool:
    """Whether a simulation gave no interval, as when it has not reached steady state."""
    if answer.method == NOTHING_TO_MEASURE or answer.quality == "exact":
        return False
    return answer.value != math.inf and answer.low is None and answer.high is None


def min_slack(bounds: Iterable[Constraint], answers: Answers) -> Slack:
    """The slack of the bounds together, which is that of the tightest."""
    return combined_slack(bound.slacks(answers[bound.query]) for bound in bounds)


def combined_slack(slacks: Iterable[Slack]) -> Slack:
    return Slack(*map(min, zip(Slack(1.0, 1.0, 1.0), *slacks, strict=True)))


def constraints_of(model: Model) -> list[Constraint]:
    return [
        bound for standard in model.standards for bound in constraints_of_standard(model, standard)
    ]


def constraints_of_standard(model: Model, standard: Standard) -> list[Constraint]:
    whole = Query.of(standard)
    queries = [
        whole._replace(window=window) for window in interval_windows(model, standard.per)
    ] or [whole]
    return [
        Constraint(query, limit, is_max, standard, model.scenario)
        for query in queries
        for limit, is_max in ((standard.minimum, False), (standard.maximum, True))
        if limit is not None
    ]


def interval_windows(model: Model, length: float | None) -> list[tuple[float, float]]:
    """The horizon or period cut into intervals, the last of which may be short.

    A model that never changes has none: all its intervals are alike.
    """
    span = model.horizon or model.period
    if not length or not span:
        return []
    starts = [
        index * length for index in range(math.ceil(span / length * (1 - RELATIVE_TOLERANCE)))
    ]
    return list(zip(starts, [*starts[1:], span], strict=True))


def require_standards(models: Iterable[Model], command: str) -> None:
    if not any(model.standards for model in models):
        raise InputError(
            f"the model has no standards, so {command} has nothing to judge. Add some to the "
            "file, such as\n"
            "  standards:\n"
            "    - {measure: utilization, max: 85%}\n"
            "or give them as a flag: --set 'standards=[{measure: utilization, max: 85%}]'"
        )
