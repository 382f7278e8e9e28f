"""The rows and the words in which `standards-check` and `size` report on standards."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from qcli.decide.core.constraints import (
    NOTHING_TO_MEASURE,
    Constraint,
    Slack,
    Verdict,
    combined_slack,
    constraints_of_standard,
)
from qcli.measures.query import Answer, Query
from qcli.measures.result import INTERNAL, Row
from qcli.model.core import Model, Standard
from qcli.text.quantities import SECONDS, Units

OverallVerdict = Literal["compatible", "incompatible", "undecided"]
OVERALL_VERDICTS: dict[str, OverallVerdict] = {
    "pass": "compatible",
    "fail": "incompatible",
    "undecided": "undecided",
}
Window = tuple[float, float]
_MOST_NAMED = 12


@dataclass(frozen=True, slots=True, kw_only=True)
class IntervalVerdict:
    """An interval of `per` in which a standard fails or is undecided."""

    start: float
    end: float
    value: float | None
    verdict: Verdict


@dataclass(frozen=True, slots=True, kw_only=True)
class StandardRow(Row):
    """One standard in one scenario. With `per`, the figure is that of the worst interval."""

    name: str | None
    minimum: float | None
    maximum: float | None
    margin: float | None  # to the nearer bound, in the figure's unit; below 0 where it fails
    verdict: Verdict
    per: float | None
    intervals: tuple[IntervalVerdict, ...]
    window: Window | None = field(metadata=INTERNAL)


def standard_rows(model: Model, answer_to: Callable[[Constraint], Answer]) -> Iterator[StandardRow]:
    for standard in model.standards:
        sides: dict[Query, list[Constraint]] = {}
        for bound in constraints_of_standard(model, standard):
            sides.setdefault(bound.query, []).append(bound)
        yield _row(model, standard, sides, {f: answer_to(both[0]) for f, both in sides.items()})


def _row(
    model: Model,
    standard: Standard,
    sides: dict[Query, list[Constraint]],
    answers: dict[Query, Answer],
) -> StandardRow:
    slacks: dict[Query, Slack] = {
        query: combined_slack(bound.slacks(answers[query]) for bound in both)
        for query, both in sides.items()
    }
    worst = min(sides, key=lambda f: (*slacks[f].badness, answers[f].value is None))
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
        margin = min(bound.margin(answer.value) for bound in sides[worst])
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
    found = set(verdicts)
    return "fail" if "fail" in found else "undecided" if "undecided" in found else "pass"


def standard_name(bound: Constraint, model: Model) -> str:
    """As in `mean_wait of flash at desk`. The station is left out where there is only one."""
    standard = bound.standard
    text = str(standard.measure) + (f" of {standard.task_class}" if standard.task_class else "")
    if standard.station and [standard.station] != list(model.station_index):
        text += f" at {standard.station}"
    return f"{standard.name} ({text})" if standard.name else text


def clock_text(time: float, units: Units, step: float) -> str:
    """A time as a profile takes it: on the clock, if steps of this length suit one."""
    if units.time is None:
        return f"{time:.12g}"
    seconds, pace = time * SECONDS[units.time], step * SECONDS[units.time]
    if not 60 <= round(pace, 6) < 86400 or abs(seconds - round(seconds)) > 1e-6:
        return f"{time:.12g} {units.time}"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")


def duration_text(time: float, units: Units) -> str:
    """In whole hours if it can be."""
    hours = time * SECONDS[units.time] / 3600 if units.time else 0.0
    if hours and abs(hours - round(hours)) < 1e-12 * hours:
        return f"{round(hours)} h"
    return f"{time:.12g} {units.time or ''}".strip()


def windows_text(found: Iterable[Window], units: Units, step: float) -> str:
    """Such as `09:00–10:30, 14:00–14:30`: intervals that touch are joined."""
    runs: list[list[float]] = []
    for start, end in found:
        if runs and runs[-1][1] == start:
            runs[-1][1] = end
        else:
            runs.append([start, end])
    names = ["–".join(clock_text(time, units, step) for time in run) for run in runs[:_MOST_NAMED]]
    more = f" and {len(runs) - _MOST_NAMED} more" if len(runs) > _MOST_NAMED else ""
    return ", ".join(names) + more
