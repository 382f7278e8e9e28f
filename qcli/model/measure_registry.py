"""The names of the measures, as standards and flags spell them."""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

from qcli import limits
from qcli.text import quantities
from qcli.text.quantities import Units
from qcli.text.wording import quoted, suggestion

Dimension = Literal["share", "time", "rate", "count", "size"]


class MeasureDefinition(NamedTuple):
    dimension: Dimension
    is_time_average: bool = False  # a time average, as against an average over tasks
    stations_only: bool = False


MEASURES = {
    "utilization": MeasureDefinition("share", is_time_average=True, stations_only=True),
    "offered_load": MeasureDefinition("count", stations_only=True),
    "idle_probability": MeasureDefinition("share", is_time_average=True, stations_only=True),
    "arrival_rate": MeasureDefinition("rate"),
    "throughput": MeasureDefinition("rate"),
    "mean_queue": MeasureDefinition("count", is_time_average=True),
    "mean_number": MeasureDefinition("count", is_time_average=True),
    "number_variance": MeasureDefinition("count", is_time_average=True),
    "number_equals": MeasureDefinition("share", is_time_average=True),
    "number_over": MeasureDefinition("share", is_time_average=True),
    "mean_wait": MeasureDefinition("time"),
    "mean_response": MeasureDefinition("time"),
    "wait_sd": MeasureDefinition("time"),
    "response_sd": MeasureDefinition("time"),
    "wait_percentile": MeasureDefinition("time"),
    "response_percentile": MeasureDefinition("time"),
    "wait_probability": MeasureDefinition("share"),
    "wait_within": MeasureDefinition("share"),
    "response_within": MeasureDefinition("share"),
    "blocking": MeasureDefinition("share"),
    "abandonment": MeasureDefinition("share"),
    "success": MeasureDefinition("share"),
    "reward_share": MeasureDefinition("share"),
    "mean_storage": MeasureDefinition("size", is_time_average=True),
    "storage_percentile": MeasureDefinition("size", is_time_average=True),
}
_EXAMPLES = {
    "number_equals": "number_equals(3)",
    "number_over": "number_over(3)",
    "wait_within": "wait_within(20 s)",
    "response_within": "response_within(5 min)",
    "wait_percentile": "wait_p95",
    "response_percentile": "response_p95",
    "storage_percentile": "storage_p99",
}
SPELLINGS = tuple(_EXAMPLES.get(kind, kind) for kind in MEASURES)

_PERCENTILE = re.compile(r"(wait|response|storage)_p(\d+(?:\.\d+)?)")
_CALL = re.compile(r"(number_equals|number_over|wait_within|response_within) ?\((.*)\)")


@dataclass(frozen=True, slots=True)
class Measure:
    """Two spellings of one measure are equal."""

    kind: str  # a key of KINDS
    argument: float = 0.0  # n, t, or a percentile as a fraction
    spelling: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.spelling or self.kind

    @property
    def doubts(self) -> list[str]:
        """Warnings about the way in which its argument is written."""
        call = _CALL.fullmatch(str(self).lower())
        return quantities.clock_warnings(call[2]) if call else []

    @property
    def dimension(self) -> Dimension:
        return MEASURES[self.kind].dimension

    @property
    def is_time_average(self) -> bool:
        return MEASURES[self.kind].is_time_average

    @property
    def stations_only(self) -> bool:
        return MEASURES[self.kind].stations_only

    def unit(self, units: Units) -> str | None:
        if self.dimension == "rate":
            return units.time and f"1/{units.time}"
        return {"time": units.time, "size": units.size}.get(self.dimension)


def parse_measure(value: object, units: Units) -> Measure:
    """Raises ValueError with the cause and the fix."""
    return _parsed(quantities.scalar_text(value, "a measure"), units)


@lru_cache(maxsize=1024)
def _parsed(text: str, units: Units) -> Measure:
    name = text.lower()
    if name in MEASURES and name not in _EXAMPLES:
        return Measure(name, spelling=text)
    if percentile := _PERCENTILE.fullmatch(name):
        if not 0 < float(percentile[2]) < 100:
            raise ValueError(f"{quoted(text)}: a percentile lies between 0 and 100, as in wait_p95")
        return Measure(f"{percentile[1]}_percentile", float(percentile[2]) / 100, text)
    if call := _CALL.fullmatch(name):
        kind, argument = call.groups()
        if kind.startswith("number"):
            return Measure(kind, quantities.whole_number(argument, 0, limits.TASKS), text)
        return Measure(kind, units.duration(argument), text)
    if name in _EXAMPLES:
        raise ValueError(f"{quoted(text)} is incomplete. Write it like {_EXAMPLES[name]}")
    hint = suggestion(name, SPELLINGS) or f"The measures are {', '.join(SPELLINGS)}"
    raise ValueError(f"unknown measure {quoted(text)}. {hint}")
