"""The figures that are asked of every model, and their answers in a form that can be compared."""

import math
from typing import NamedTuple

from qcli.measures.selection import Selection, select_queries
from qcli.model import measure_registry
from qcli.model.features import features_of

PERCENTILES = ("p60.3", "p93.1")  # not round, so that none falls on a step of a distribution
MEASURES = [
    *(
        kind
        for kind in measure_registry.MEASURES
        if not kind.endswith(("percentile", "within", "equals", "over"))
    ),
    *("number_equals(1)", "number_over(1)", "wait_within(1 min)", "response_within(2 min)"),
    *(f"{quantity}_{p}" for quantity in ("wait", "response", "storage") for p in PERCENTILES),
]
# With a profile, these are also asked for one interval, as a standard with `per` would.
_WINDOW_MEASURES = ("mean_number", "throughput", "mean_wait", "wait_within(1 min)")
_WINDOW = ("4 min", "8 min")

# Two exact figures are each within 1e-6, and a little more is allowed for derived figures.
RELATIVE_TOLERANCE = 5e-6
_ABSOLUTE_TOLERANCE = 3e-7
_ABSOLUTE_TOLERANCE_OF_RATES = 1e-11  # the rarest class arrives at a rate of about 1e-6


class Key(NamedTuple):
    """Names a figure, whatever the model's time unit and order."""

    measure: str
    station: str | None = None
    task_class: str | None = None
    in_window: bool = False

    @classmethod
    def of(cls, figure):
        """The key of a `Figure`."""
        return cls(str(figure.measure), figure.station, figure.task_class, bool(figure.window))

    def __str__(self):
        place = f" at {self.station}" * bool(self.station)
        window = f" from {_WINDOW[0]} to {_WINDOW[1]}" * self.in_window
        return self.measure + f" of {self.task_class}" * bool(self.task_class) + place + window


class Interval(NamedTuple):
    """The values that an answer allows."""

    low: float
    high: float

    def overlaps(self, other):
        """Whether some value lies in both."""
        return self.low <= other.high and other.low <= self.high

    def __str__(self):
        return f"[{self.low:.8g}, {self.high:.8g}]"


class Problem(NamedTuple):
    """A failed check."""

    check: str
    key: Key | None
    detail: str

    def __str__(self):
        return f"{self.check}: {self.key or 'the model'}: {self.detail}"


def figures_of(model):
    """Every measure for the whole system, each station and each class."""
    has_sizes = features_of(model) & {"size", "step_size"}
    measures = [measure for measure in MEASURES if has_sizes or "storage" not in measure]
    figures = select_queries(model, Selection(measures))
    if model.profiles:
        window = tuple(map(model.units.duration, _WINDOW))
        figures += [
            f._replace(window=window) for f in figures if str(f.measure) in _WINDOW_MEASURES
        ]
    return figures


def in_minutes(model, answers):
    """The answers by `Key`, with times in minutes and rates per minute."""
    minute = model.units.duration("1 min")
    converted = {}
    for figure, answer in answers.items():
        factor = {"time": 1 / minute, "rate": minute}.get(figure.measure.dimension, 1)
        numbers = {name: getattr(answer, name) for name in ("value", "low", "high")}
        converted[Key.of(figure)] = answer._replace(
            **{name: number and number * factor for name, number in numbers.items()}
        )
    return converted


def interval(key, answer):
    """An exact value with its tolerance, or a confidence interval. None if there is neither."""
    if answer is None or answer.value is None:
        return None
    if answer.value == math.inf:
        return Interval(math.inf, math.inf)
    if answer.quality == "exact":
        low = high = answer.value
    elif answer.low is None and answer.high is None:
        return None
    else:
        low, high = answer.low or 0.0, math.inf if answer.high is None else answer.high
    is_rate = key.measure in ("arrival_rate", "throughput")
    slack = _ABSOLUTE_TOLERANCE_OF_RATES if is_rate else _ABSOLUTE_TOLERANCE
    return Interval(low * (1 - RELATIVE_TOLERANCE) - slack, high * (1 + RELATIVE_TOLERANCE) + slack)


def describe(answer):
    """An answer in a few words."""
    if answer.value is None:
        return f"no value ({answer.note})"
    ends = "" if answer.low is None else f" in [{answer.low:.6g}, {answer.high or 0:.6g}]"
    return f"{answer.value:.9g}{ends} ({answer.method})"


def disagreements(check, answers, others):
    """A problem for each figure to which both give values, and the values do not agree."""
    for key in answers.keys() & others.keys():
        one, other = interval(key, answers[key]), interval(key, others[key])
        if one and other and not one.overlaps(other):
            yield Problem(check, key, f"{describe(answers[key])} against {describe(others[key])}")
