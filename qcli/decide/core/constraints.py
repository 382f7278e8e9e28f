"""Standards as one-sided constraints, and the slack of an answer against a constraint."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from qcli.errors import InputError
from qcli.measures.query import Answer, Query
from qcli.model.core import Model, Standard

Verdict = Literal["pass", "fail", "undecided"]
Answers = Mapping[Query, Answer]

RELATIVE_TOLERANCE = 1e-9  # a constraint that is exceeded by this fraction still holds
NOTHING_TO_MEASURE = "nothing-to-measure"  # the method of an answer that meets any constraint


class Constraint(NamedTuple):
    """The minimum or maximum of a standard. A standard with `per` has one for each interval."""

    query: Query
    limit: float
    is_max: bool
    standard: Standard
    scenario: str

    def margin(self, value: float) -> float:
        """The distance from `value` to the limit, in the measure's unit; negative if violated."""
        return self.limit - value if self.is_max else value - self.limit

    def slack(self, value: float) -> float:
        """The margin, normalized to [-1, 1] so that different measures can be compared."""
        if value == math.inf:
            return -1.0 if self.is_max else 1.0
        if self.limit == math.inf or value == self.limit == 0:
            return 1.0
        margin = self.margin(value) + RELATIVE_TOLERANCE * self.limit
        return margin / (abs(value) + self.limit)

    def slacks(self, answer: Answer) -> "Slack":
        """The slack of an answer. An approximate or missing value is always undecided."""
        if answer.method == NOTHING_TO_MEASURE:
            return Slack(1.0, 1.0, 1.0)
        if answer.value is None:
            return Slack(-1.0, -1.0, 1.0)
        estimate = self.slack(answer.value)
        if answer.quality == "exact" or answer.value == math.inf:
            return Slack(estimate, estimate, estimate)
        if answer.quality != "simulated":
            return Slack(-1.0, estimate, 1.0)
        if has_no_interval(answer):  # then no search may rely on its value
            return Slack(-1.0, estimate if estimate < 0 else -1.0, 1.0)
        low = self.slack(0.0 if answer.low is None else answer.low)
        high = self.slack(math.inf if answer.high is None else answer.high)
        return Slack(min(low, high), estimate, max(low, high))


class Slack(NamedTuple):
    """The slack at a confidence interval's worse end, its estimate, and its better end."""

    worst: float
    estimate: float
    best: float

    @property
    def verdict(self) -> Verdict:
        """Pass or fail if the whole confidence interval agrees; otherwise undecided."""
        if self.worst >= 0:
            return "pass"
        return "fail" if self.best < 0 else "undecided"

    @property
    def sort_key(self) -> tuple[bool, bool, float]:
        """Sorts failures first, then undecided constraints, and the tightest first within each."""
        return self.best >= 0, self.worst >= 0, self.estimate


def has_no_interval(answer: Answer) -> bool:
    """Whether a simulation gave no confidence interval, as when it did not reach steady state."""
    if answer.method == NOTHING_TO_MEASURE or answer.quality == "exact":
        return False
    return answer.value != math.inf and answer.low is None and answer.high is None


def min_slack(constraints: Iterable[Constraint], answers: Answers) -> Slack:
    """The slack of all the constraints together, which is that of the tightest."""
    return combined_slack(
        constraint.slacks(answers[constraint.query]) for constraint in constraints
    )


def combined_slack(slacks: Iterable[Slack]) -> Slack:
    """The component-wise minimum of the slacks."""
    return Slack(*map(min, zip(Slack(1.0, 1.0, 1.0), *slacks, strict=True)))


def constraints_of(*models: Model) -> list[Constraint]:
    """The constraints of all the standards of these models."""
    return [
        constraint
        for model in models
        for standard in model.standards
        for constraint in constraints_of_standard(model, standard)
    ]


def constraints_of_standard(model: Model, standard: Standard) -> list[Constraint]:
    """One constraint for each limit of the standard and each interval of its `per`."""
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
    """The horizon or period cut into intervals of this length. The last may be shorter.

    A stationary model has none, as all its intervals are alike.
    """
    span = model.horizon or model.period
    if not length or not span:
        return []
    starts = [
        index * length for index in range(math.ceil(span / length * (1 - RELATIVE_TOLERANCE)))
    ]
    return list(zip(starts, [*starts[1:], span], strict=True))


def require_standards(models: Iterable[Model], command: str) -> None:
    """Raise `InputError` if no scenario has a standard."""
    if not any(model.standards for model in models):
        raise InputError(
            f"the model has no standards, so {command} has nothing to judge. Add some to the "
            "file, such as\n"
            "  standards:\n"
            "    - {measure: utilization, max: 85%}\n"
            "or give them as a flag: --set 'standards=[{measure: utilization, max: 85%}]'"
        )
