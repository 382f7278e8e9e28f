"""The result rows in which `standards-check` and `size` report on each standard."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from qcli.decide.core.constraints import (
    NOTHING_TO_MEASURE,
    Constraint,
    Verdict,
    combined_slack,
    constraints_of_standard,
)
from qcli.decide.core.wording import Window
from qcli.measures.query import Answer
from qcli.measures.result import INTERNAL, Row
from qcli.model.core import Model, Standard
from qcli.numerics.grouping import grouped

OverallVerdict = Literal["compatible", "incompatible", "undecided"]
OVERALL_VERDICTS: dict[str, OverallVerdict] = {
    "pass": "compatible",
    "fail": "incompatible",
    "undecided": "undecided",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class IntervalVerdict:
    """An interval of `per` in which a standard fails or is undecided."""

    start: float
    end: float
    value: float | None
    verdict: Verdict


@dataclass(frozen=True, slots=True, kw_only=True)
class StandardRow(Row):
    """One standard in one scenario. With `per`, the value is that of the worst interval."""

    name: str | None
    minimum: float | None
    maximum: float | None
    margin: float | None  # to the nearer limit, in the measure's unit; negative if it fails
    verdict: Verdict
    per: float | None
    intervals: tuple[IntervalVerdict, ...]
    window: Window | None = field(metadata=INTERNAL)


def standard_rows(model: Model, answer_to: Callable[[Constraint], Answer]) -> Iterator[StandardRow]:
    """One row for each of the model's standards, given the answer to each constraint."""
    for standard in model.standards:
        yield _row(model, standard, answer_to)


def _row(
    model: Model, standard: Standard, answer_to: Callable[[Constraint], Answer]
) -> StandardRow:
    by_query = grouped(constraints_of_standard(model, standard), lambda each: each.query)
    answers = {query: answer_to(pair[0]) for query, pair in by_query.items()}
    slacks = {
        query: combined_slack(constraint.slacks(answers[query]) for constraint in pair)
        for query, pair in by_query.items()
    }
    worst = min(by_query, key=lambda q: (*slacks[q].sort_key, answers[q].value is None))
    answer, verdict = answers[worst], slacks[worst].verdict
    intervals = tuple(
        IntervalVerdict(
            start=window[0], end=window[1], value=answers[query].value, verdict=slack.verdict
        )
        for query, slack in slacks.items()
        if (window := query.window) and slack.verdict != "pass"
    )
    margin = None
    if answer.value is not None and answer.value < float("inf"):
        margin = min(constraint.margin(answer.value) for constraint in by_query[worst])
    if answer.method == NOTHING_TO_MEASURE:
        answer = answer._replace(method=None)
    return StandardRow.of(
        model,
        worst,
        answer,
        name=standard.name,
        minimum=standard.minimum,
        maximum=standard.maximum,
        margin=max(margin, 0.0) if margin and verdict == "pass" else margin,
        verdict=verdict,
        per=standard.per,
        intervals=intervals,
        window=worst.window,
    )


def combined_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    """Fail if any verdict fails, else undecided if any is, and otherwise pass."""
    found = set(verdicts)
    return "fail" if "fail" in found else "undecided" if "undecided" in found else "pass"
