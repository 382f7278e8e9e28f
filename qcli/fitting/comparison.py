"""The model's waits and losses beside the log's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qcli.analytic.selector import solve
from qcli.fitting.estimates import Estimates
from qcli.measures.query import Answer, Query
from qcli.measures.result import Row, Run
from qcli.model.core import Model
from qcli.model.measure_registry import parse_measure
from qcli.model.scaling import scaled
from qcli.numerics.arrays import Bools, Floats
from qcli.simulation.settings import DEFAULT_PRECISION, Settings
from qcli.tables.arrays import known, resolution
from qcli.tables.formatting import duration, number
from qcli.tables.log.outcomes import Fate
from qcli.tables.log.tasks import Log
from qcli.text import shell
from qcli.text.wording import quoted

_TASKS = 400_000
_SECONDS = 20.0
_BATCHES = 20
NOTABLE = 0.2  # a difference, as a share of the log's figure
_LEAST_CLASS = 0.1  # share of the tasks, for a class to be compared on its own


@dataclass(frozen=True, slots=True, kw_only=True)
class Compared(Row):
    """A figure of the model, with the same figure in the log."""

    log: float
    differs: bool  # by more than 20%, and by more than chance and rounding explain


class Comparison(NamedTuple):
    rows: tuple[Compared, ...]
    run: Run | None
    warnings: list[str]


class _Observed(NamedTuple):
    value: float
    noise: float  # its standard error
    rounding: float


def compare(model: Model, log: Log, estimates: Estimates, settings: Settings) -> Comparison:
    if settings.progress:
        settings.progress("Checking the model against the log", 0.95)
    seen = _observed(model, log, estimates)
    overload = _overload(model)
    answers, run = _answers(model, list(seen), settings) if seen else ({}, None)
    rows = tuple(
        Compared.of(
            model, figure, answers[figure], log=own.value, differs=_differs(answers[figure], own)
        )
        for figure, own in seen.items()
    )
    warnings = [overload] if overload else _mismatch(rows, model, log, estimates, settings)
    return Comparison(rows, run, warnings)


def _observed(model: Model, log: Log, estimates: Estimates) -> dict[Query, _Observed]:
    groups: dict[str | None, Bools] = {None: np.ones(len(log.fate), bool)}
    for code, tasks in enumerate(estimates.classes):
        if _LEAST_CLASS <= tasks.tasks / len(log.fate) < 1 and tasks.name in model.class_index:
            groups[tasks.name] = estimates.class_codes.codes == code
    ended = log.fate != Fate.UNKNOWN
    tick = resolution(known(log.wait)) / 2
    least_wait = max(tick, 0.005 * min(tasks.service.mean for tasks in estimates.classes))
    found = {}
    for name, rows in groups.items():
        waits = known(log.wait[rows])
        samples = {"mean_wait": _batched(waits, np.mean, least_wait)}
        if name is None:
            samples["wait_p95"] = _batched(
                waits, lambda part: np.quantile(part, 0.95), 2 * least_wait
            )
        for measure, fate in (("abandonment", Fate.ABANDONED), ("blocking", Fate.DROPPED)):
            if np.any(log.fate == fate):
                samples[measure] = _batched(1.0 * (log.fate[rows & ended] == fate), np.mean, 0.001)
        for measure, observed in samples.items():
            if observed:
                found[Query(parse_measure(measure, model.units), None, name)] = observed
    return found


def _batched(
    values: Floats, statistic: Callable[[Floats], np.floating], rounding: float
) -> _Observed | None:
    """Successive waits are alike, so the noise is taken from long stretches of the log."""
    if len(values) < 2:
        return None
    parts = [statistic(part) for part in np.array_split(values, min(_BATCHES, len(values)))]
    noise = float(np.std(parts, ddof=1)) / math.sqrt(len(parts))
    return _Observed(float(statistic(values)), noise, rounding)


def _overload(model: Model) -> str | None:
    """Said even of a log with no waits to compare."""
    station = model.stations[0]
    staying = [tasks for tasks in model.classes if tasks.patience is None]
    load = sum(tasks.arrival_rate * model.service_time(tasks).mean for tasks in staying)
    staff = station.shifts.mean if station.shifts else station.servers
    if load < staff or station.capacity:
        return None
    return (
        f"The model is overloaded: its work keeps {number(load, 3)} servers busy, and it has "
        f"{number(staff, 3)}{' on average' if station.shifts else ''}, so its queue grows without "
        "bound. Check the servers and the service times, and set them with --servers or --service."
    )


def _answers(
    model: Model, figures: list[Query], settings: Settings
) -> tuple[dict[Query, Answer], Run | None]:
    # Exact figures for profiles, or for several classes, can take longer than a short simulation.
    lone_server = model.stations[0].servers == 1 and not any(t.patience for t in model.classes)
    quick = not model.profiles and (len(model.classes) == 1 or lone_server)
    answers = solve(model, figures, exact_only=True) if quick else {}
    unsolved = [
        figure for figure in figures if figure not in answers or answers[figure].value is None
    ]
    if not unsolved:
        return answers, None
    from qcli.simulation.estimate import estimate

    tasks = settings.tasks or (_TASKS if settings.precision == DEFAULT_PRECISION else None)
    limit = settings.time_limit or _SECONDS
    simulated = estimate(model, unsolved, replace(settings, tasks=tasks, time_limit=limit))
    return answers | simulated.answers, simulated.run


def _differs(answer: Answer, own: _Observed) -> bool:
    if answer.value is None or math.isinf(answer.value):
        return answer.value is not None
    half_width = 0.0 if answer.high is None else answer.high - answer.value
    # A log that was lucky shows less noise too, so the noise is scaled up to the model's figure.
    noise = own.noise * (min(max(answer.value / own.value, 1), 1.5) if own.value else 1)
    blur = math.hypot(3 * noise + own.rounding, half_width)
    return abs(answer.value - own.value) > max(NOTABLE * own.value, blur)


def _mismatch(
    rows: tuple[Compared, ...], model: Model, log: Log, estimates: Estimates, settings: Settings
) -> list[str]:
    differing = [row for row in rows if row.differs]
    if not differing:
        return []
    overall = [row for row in differing if row.task_class is None]
    told = [row for row in overall if row.measure != "wait_p95"] or overall or differing[:2]
    availability = estimates.station.servers.availability
    too_good = told[0].value is not None and told[0].value < told[0].log
    served = np.append(known(log.wait[log.fate == Fate.SERVED]), 0.0)
    advice = "Do not staff on this model until that is understood."
    if not overall:
        cause = "The classes may have other priorities than in the model, or servers of their own."
    elif too_good and np.mean(served <= 2 * resolution(served)) < 0.1:
        cause = (
            "Hardly any task starts at once, so the log's waits seem to hold a delay that is no "
            "queue, such as a menu, ringing or triage. The model has only the wait for a server."
        )
    elif too_good and availability is not None and availability < 0.95:
        cause = (
            f"While tasks waited, only {availability:.0%} of the servers were serving: "
            "wrap-up, breaks or separate teams would do that."
        )
        advice = (availability > 0.5 and _allowance(model, rows, settings)) or advice
    elif too_good:
        cause = "The log's waits may hold delays that are no queue, or bursts that the model lacks."
    else:
        cause = "There may have been more servers, or they may have worked faster under pressure."
    differences = "; ".join(map(_difference, told))
    return [f"The model does not match the log: {differences}. {cause} {advice}"]


def _allowance(model: Model, rows: tuple[Compared, ...], settings: Settings) -> str | None:
    """The slower pace at which the model has the log's mean wait, if the rest then fit too."""
    overall = {row.measure: row for row in rows if row.task_class is None}
    figures = {name: Query(parse_measure(name, model.units)) for name in overall}
    if "mean_wait" not in overall:
        return None
    target, low, high = overall["mean_wait"].log, 50, 100  # percent
    asked, quiet = list(figures.values()), replace(settings, progress=None)
    tried: dict[int, dict[str, float]] = {}
    while high - low > 1:
        pace = (low + high) // 2
        slower = scaled(model, 1.0, pace / 100)
        answers = {} if _overload(slower) else _answers(slower, asked, quiet)[0]
        values = {n: answers[f].value if answers else None for n, f in figures.items()}
        tried[pace] = {name: math.inf if v is None else v for name, v in values.items()}
        low, high = (pace, high) if tried[pace]["mean_wait"] > target else (low, pace)
    pace = min(tried, key=lambda pace: abs(tried[pace]["mean_wait"] - target))
    off = {name: abs(tried[pace][name] - row.log) / (row.log or 1) for name, row in overall.items()}
    if off["mean_wait"] > NOTABLE or max(off.values()) > 2 * NOTABLE:
        return None
    lost = tried[pace].get("abandonment")
    check = "" if lost is None else f", and abandonment of {number(100 * lost, 3)}%"
    suggested = shell.flag("--set", f"pace={pace / 100:g}")
    return (
        f"To allow for it, add {suggested} to the other commands: "
        f"the model then has the log's mean wait{check}."
    )


def _difference(row: Compared) -> str:
    def shown(value: float | None) -> str:
        if value is None:
            return "unbounded"
        return duration(value) if row.unit else f"{number(100 * value, 3)}%"

    whose = f" of {quoted(row.task_class)}" if row.task_class else ""
    measure = row.measure.replace("mean_wait", "the mean wait")
    return f"{measure}{whose} is {shown(row.value)} in the model and {shown(row.log)} in the log"
