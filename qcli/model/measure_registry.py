"""The measures: one record for each, and the parsing of their names.

Parsing, the default selection, the JSON Schema and the table in `docs/reference/measures.md` all
read `MEASURES`. A new measure needs its record here, a solver's method and the simulator's tally.
"""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

from qcli import limits
from qcli.text import quantities
from qcli.text.quantities import Units
from qcli.text.wording import quoted, suggestion

Dimension = Literal["share", "time", "rate", "count", "size"]
PlaceKind = Literal["system", "station", "group", "node"]  # group: of servers; node: of a net


class ShownByDefault(NamedTuple):
    """When a measure is reported although nobody asked for it."""

    position: int  # among the default measures
    # "always": in sweeps too. "full": not in sweeps. "one_station": nor for a network, where few
    # methods give the measure and the table has no space for it.
    where: Literal["always", "full", "one_station"]
    needs: tuple[str, ...] = ()  # if any features are named, the model must have one of them


@dataclass(frozen=True, slots=True, kw_only=True)
class MeasureDefinition:
    """The facts about one measure. Each default means "none" or "not known"."""

    name: str
    label: str  # its name in plain words
    meaning: str  # its line in the manual
    dimension: Dimension
    basis: Literal["time", "flow", "admitted", "arrivals"]  # what it is an average over
    argument: Literal["count", "time", "percentile"] | None = None
    example: str | None = None  # how it is written with an argument
    places: tuple[PlaceKind, ...] = ("system", "station")  # where it has a meaning
    better: Literal["higher", "lower"] | None = None
    with_load: Literal[-1, 0, 1] = 0  # whether it usually falls or rises as the load rises
    in_overload: float | None = None  # its limit in an FCFS queue that grows without bound
    when_empty: float | None = None  # its value at a place where no task ever is
    default: ShownByDefault | None = None

    @property
    def spelling(self) -> str:
        """How it is written, with an example argument if it takes one."""
        return self.example or self.name


SIZE_FEATURES = ("size", "step_size")

# fmt: off
_DEFINITIONS = (
    MeasureDefinition(
        name="utilization", label="utilization, occupancy", dimension="share", basis="time",
        meaning="The time spent serving divided by the time on duty, overtime included. It is at "
        "most 1, and undefined for `inf` servers.",
        places=("station", "group"), better="lower", with_load=1, in_overload=1.0, when_empty=0.0,
        default=ShownByDefault(1, "always"),
    ),
    MeasureDefinition(
        name="offered_load", label="offered load", dimension="count", basis="flow",
        meaning="The arrival rate times the mean service time, in erlangs.",
        places=("station",), with_load=1, when_empty=0.0, default=ShownByDefault(2, "full"),
    ),
    MeasureDefinition(
        name="idle_probability", label="probability of being empty", dimension="share",
        basis="time", meaning="The share of time with no task present.",
        places=("station",), with_load=-1, in_overload=0.0, when_empty=1.0,
        default=ShownByDefault(3, "one_station"),
    ),
    MeasureDefinition(
        name="arrival_rate", label="arrival rate", dimension="rate", basis="flow",
        meaning="The rate at which tasks arrive, whether or not they are admitted.",
        with_load=1, when_empty=0.0, default=ShownByDefault(4, "full"),
    ),
    MeasureDefinition(
        name="throughput", label="throughput", dimension="rate", basis="flow",
        meaning="The rate at which services finish; for the whole system, at which tasks finish.",
        better="higher", with_load=1, when_empty=0.0, default=ShownByDefault(5, "full"),
    ),
    MeasureDefinition(
        name="mean_queue", label="mean queue length", dimension="count", basis="time",
        meaning="The mean number of tasks that are present and not in service.",
        better="lower", with_load=1, in_overload=math.inf, when_empty=0.0,
        default=ShownByDefault(15, "full"),
    ),
    MeasureDefinition(
        name="mean_number", label="mean number in system", dimension="count", basis="time",
        meaning="The mean number of tasks present.",
        better="lower", with_load=1, in_overload=math.inf, when_empty=0.0,
        default=ShownByDefault(16, "full"),
    ),
    MeasureDefinition(
        name="number_variance", label="variance of the number in system", dimension="count",
        basis="time", meaning="The variance of the number of tasks present.",
        better="lower", with_load=1, in_overload=math.inf, when_empty=0.0,
    ),
    MeasureDefinition(
        name="number_equals", label="state probability", dimension="share", basis="time",
        meaning="The share of time with exactly the given number of tasks present.",
        argument="count", example="number_equals(3)", in_overload=0.0,
        when_empty=0.0,  # number_equals(0) is 1
    ),
    MeasureDefinition(
        name="number_over", label="tail of the number in system", dimension="share", basis="time",
        meaning="The share of time with more than the given number of tasks present.",
        argument="count", example="number_over(3)",
        better="lower", with_load=1, in_overload=1.0, when_empty=0.0,
    ),
    MeasureDefinition(
        name="mean_wait", label="mean waiting time", dimension="time", basis="admitted",
        meaning="The mean wait.",
        better="lower", with_load=1, in_overload=math.inf, default=ShownByDefault(11, "always"),
    ),
    MeasureDefinition(
        name="mean_response", label="mean response time, sojourn time", dimension="time",
        basis="admitted", meaning="The mean response time.",
        better="lower", with_load=1, in_overload=math.inf, default=ShownByDefault(13, "always"),
    ),
    MeasureDefinition(
        name="wait_sd", label="spread of the waiting time", dimension="time", basis="admitted",
        meaning="The standard deviation of the wait.",
        better="lower", with_load=1, in_overload=math.inf,
    ),
    MeasureDefinition(
        name="response_sd", label="spread of the response time", dimension="time",
        basis="admitted", meaning="The standard deviation of the response time.",
        better="lower", with_load=1, in_overload=math.inf,
    ),
    MeasureDefinition(
        name="wait_percentile", label="waiting time percentile", dimension="time",
        basis="admitted", meaning="Any percentile of the wait, such as `wait_p99.9`.",
        argument="percentile", example="wait_p95",
        better="lower", with_load=1, in_overload=math.inf,
        default=ShownByDefault(12, "one_station"),
    ),
    MeasureDefinition(
        name="response_percentile", label="response time percentile, tail latency",
        dimension="time", basis="admitted", meaning="Any percentile of the response time.",
        argument="percentile", example="response_p95",
        better="lower", with_load=1, in_overload=math.inf,
        default=ShownByDefault(14, "one_station"),
    ),
    MeasureDefinition(
        name="wait_probability", label="probability of delay", dimension="share",
        basis="admitted", meaning="The share of tasks that cannot start at once.",
        better="lower", with_load=1, in_overload=1.0, default=ShownByDefault(10, "one_station"),
    ),
    MeasureDefinition(
        name="wait_within", label="service level", dimension="share", basis="arrivals",
        meaning="The share that reaches service after a wait of at most the given time.",
        argument="time", example="wait_within(20 s)",
        better="higher", with_load=-1, in_overload=0.0,
    ),
    MeasureDefinition(
        name="response_within", label="share finished in time", dimension="share",
        basis="arrivals", meaning="The share that finishes within the given time.",
        argument="time", example="response_within(5 min)",
        better="higher", with_load=-1, in_overload=0.0,
    ),
    MeasureDefinition(
        name="blocking", label="blocking probability", dimension="share", basis="arrivals",
        meaning="The share that is dropped or balks. Each retry counts as an arrival.",
        better="lower", with_load=1,
        default=ShownByDefault(6, "always", ("capacity", "sections", "balk")),
    ),
    MeasureDefinition(
        name="abandonment", label="abandonment, reneging", dimension="share", basis="arrivals",
        meaning="The share that is lost from the queue, out of patience or superseded.",
        better="lower", with_load=1,
        default=ShownByDefault(7, "always", ("patience", "supersede")),
    ),
    MeasureDefinition(
        name="success", label="success probability", dimension="share", basis="arrivals",
        meaning="The share that finishes in time and succeeds.",
        better="higher", with_load=-1,
        default=ShownByDefault(8, "always", ("patience", "allot", "success", "options")),
    ),
    MeasureDefinition(
        name="reward_share", label="share of reward earned", dimension="share", basis="arrivals",
        meaning="The same as `success`, with each task weighted by its `reward`.",
        better="higher", with_load=-1, default=ShownByDefault(9, "always", ("reward",)),
    ),
    MeasureDefinition(
        name="mean_storage", label="mean storage in use", dimension="size", basis="time",
        meaning="The mean of the total `size` of the tasks present.",
        places=("system", "station", "node"),
        better="lower", with_load=1, in_overload=math.inf, when_empty=0.0,
        default=ShownByDefault(17, "always", SIZE_FEATURES),
    ),
    MeasureDefinition(
        name="storage_percentile", label="storage percentile", dimension="size", basis="time",
        meaning="Any percentile of the total `size` of the tasks present.",
        argument="percentile", example="storage_p99", places=("system", "station", "node"),
        better="lower", with_load=1, in_overload=math.inf, when_empty=0.0,
    ),
)
# fmt: on
MEASURES = {definition.name: definition for definition in _DEFINITIONS}
SPELLINGS = tuple(definition.spelling for definition in _DEFINITIONS)

_PERCENTILE = re.compile(r"(\w+)_p(\d+(?:\.\d+)?)")
_CALL = re.compile(r"(\w+) ?\((.*)\)")


@dataclass(frozen=True, slots=True)
class Measure:
    """A measure with its argument. Two spellings of one measure are equal."""

    kind: str  # a key of MEASURES
    argument: float = 0.0  # a count, a time, or a percentile as a fraction
    spelling: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.spelling or self.kind

    @property
    def definition(self) -> MeasureDefinition:
        return MEASURES[self.kind]

    @property
    def warnings(self) -> list[str]:
        """Warnings about the way in which the argument is written."""
        call = _CALL.fullmatch(str(self).lower())
        return quantities.clock_warnings(call[2]) if call else []

    @property
    def dimension(self) -> Dimension:
        return MEASURES[self.kind].dimension

    @property
    def is_time_average(self) -> bool:
        """Whether it is an average of the state over time, and not an average over tasks."""
        return MEASURES[self.kind].basis == "time"

    @property
    def stations_only(self) -> bool:
        """Whether it has no meaning for the whole system."""
        return "system" not in MEASURES[self.kind].places

    def unit(self, units: Units) -> str | None:
        """Return the unit of its values in a model with these units, if it has one."""
        if self.dimension == "rate":
            return f"1/{units.time}" if units.time else None
        return {"time": units.time, "size": units.size}.get(self.dimension)


def parse_measure(value: object, units: Units) -> Measure:
    """Parse a measure as a user writes it. Raises ValueError with the cause and the fix."""
    return _parse(quantities.scalar_text(value, "a measure"), units)


def definition_of(spelling: str) -> MeasureDefinition | None:
    """Return the record of a measure as a result row spells it, or None if there is none."""
    return _split(spelling.lower())[0]


@lru_cache(maxsize=1024)
def _split(name: str) -> tuple[MeasureDefinition | None, str | None]:
    """Return the record that a name refers to, and the text of its argument."""
    if percentile := _PERCENTILE.fullmatch(name):
        return MEASURES.get(f"{percentile[1]}_percentile"), percentile[2]
    if (call := _CALL.fullmatch(name)) and (definition := MEASURES.get(call[1])):
        return definition if definition.argument in ("count", "time") else None, call[2]
    return MEASURES.get(name), None


@lru_cache(maxsize=1024)
def _parse(text: str, units: Units) -> Measure:
    definition, argument = _split(text.lower())
    if definition is None:
        hint = suggestion(text, SPELLINGS) or f"The measures are {', '.join(SPELLINGS)}"
        raise ValueError(f"unknown measure {quoted(text)}. {hint}")
    if definition.argument is None:
        return Measure(definition.name, spelling=text)
    if argument is None:
        raise ValueError(f"{quoted(text)} is incomplete. Write it like {definition.example}")
    if definition.argument == "count":
        return Measure(definition.name, quantities.whole_number(argument, 0, limits.TASKS), text)
    if definition.argument == "time":
        return Measure(definition.name, units.duration(argument), text)
    if not 0 < float(argument) < 100:
        raise ValueError(f"{quoted(text)}: a percentile lies between 0 and 100, as in wait_p95")
    return Measure(definition.name, float(argument) / 100, text)
