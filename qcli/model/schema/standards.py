"""The keys of a standard."""

import re
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from qcli.model import core
from qcli.model.measure_registry import SPELLINGS, Measure, parse_measure
from qcli.model.reach import reachable_stations
from qcli.model.schema.base import SCALAR, ReadContext, Spec, ValueType, any_of, spec_ref
from qcli.model.schema.changes import changeable
from qcli.model.schema.values import (
    CLOCK_TIME,
    NAME,
    NUMBER,
    RATE,
    SHARE,
    STATION,
    TASK_CLASS,
    TEXT,
    TIME,
    positive,
)
from qcli.model.validation import KeyProblem, problems_in, raise_any
from qcli.text.wording import choices, quoted


def _station(value: Any, context: ReadContext) -> str:
    name = TEXT.read(value, context)
    if context.stations and name not in context.stations:  # a net's names are known only later
        STATION.read(re.sub(r"/\d+$", "", name), context)
    return name


def _task_class(value: Any, context: ReadContext) -> str:
    known_later = not context.classes or value == "each"
    return (TEXT if known_later else TASK_CLASS).read(value, context)


_MEASURE = ValueType(
    lambda value, context: parse_measure(value, context.reader.units),
    any_of({"enum": list(SPELLINGS)}, {"type": "string", "pattern": r"(_p[0-9.]+|\(.+\))$"}),
)
_BOUND = ValueType(lambda value, context: value, SCALAR)  # read once the measure is known
_BOUNDS = {
    "share": SHARE,
    "time": TIME,
    "rate": RATE,
    "size": changeable(ValueType(lambda value, context: context.reader.size(value))),
    "count": NUMBER,
}


class StandardSpec(Spec, title="Standard"):
    """A bound that a measure must meet. Bounds are inclusive."""

    measure: Annotated[Measure, _MEASURE]
    min: Annotated[Any, _BOUND] = None
    max: Annotated[Any, _BOUND] = None
    task_class: Annotated[
        str | None, ValueType(_task_class).described("A class, or each; all together if left out")
    ] = Field(None, alias="class")
    station: Annotated[
        str | None, ValueType(_station).described("The whole system if left out")
    ] = None
    per: Annotated[
        float | None,
        positive(CLOCK_TIME).described("It must hold in every such interval of a profile"),
    ] = None
    name: Annotated[str | None, NAME] = None


def _standard(value: Any, context: ReadContext) -> core.Standard:
    spec = StandardSpec.read(value, context)
    kind = _BOUNDS[spec.measure.dimension]
    bounds: dict[str, float] = {}
    problems: list[KeyProblem] = []
    for key, written in (("min", spec.min), ("max", spec.max)):
        try:
            if written is not None:
                bounds[key] = kind.read(written, context)
        except ValueError as error:
            problems += problems_in(error, key)
    raise_any(problems)
    context.warnings += spec.measure.warnings
    if not bounds:
        raise ValueError("has no bound. Give min, max or both")
    if len(bounds) == 2 and bounds["min"] > bounds["max"]:
        raise ValueError("min is more than max. Swap them")
    low, high = bounds.get("min"), bounds.get("max")
    return core.Standard(
        spec.measure, spec.station, spec.task_class, low, high, spec.per, spec.name
    )


STANDARD = ValueType(_standard, spec_ref("Standard"))


def expand_standard(standard: core.Standard, model: core.Model) -> list[core.Standard]:
    """Return one standard for each class and station that a written standard covers."""
    if standard.per and not model.profiles:
        raise ValueError("per needs a profile: nothing here changes with time. Remove per")
    stations, classes = _stations(standard, model), _classes(standard, model)
    reached = reachable_stations(model) if standard.task_class and stations != [None] else []

    def visits(station: str | None, name: str | None) -> bool:
        if station not in model.station_index or name not in model.class_index:
            return True
        return model.station_index[station] in reached[model.class_index[name]]

    found = [
        replace(standard, station=station, task_class=name)
        for station in stations
        for name in classes
        if visits(station, name)
    ]
    if not found:
        raise ValueError(
            "no task of this class visits this station, so there is nothing to measure"
        )
    return found


def _stations(standard: core.Standard, model: core.Model) -> list[str | None]:
    measure, name = standard.measure, standard.station
    if name is None and not measure.stations_only:
        return [None]
    known = [
        station.name
        for index, station in enumerate(model.stations)
        if measure.kind != "utilization" or not model.has_infinite_servers(index)
    ]
    if name is None and known:
        return list(known)
    if "group" in measure.definition.places:
        known += model.group_index
    if "node" in measure.definition.places:
        known += model.nodes
    if name in known:
        return [name]
    if name is None or name in model.station_index:
        raise ValueError("infinite servers have no utilization. Bound offered_load instead")
    raise ValueError(f"{measure} has no station {quoted(name)}. {choices(name, known)}")


def _classes(standard: core.Standard, model: core.Model) -> list[str | None]:
    name = standard.task_class
    if name is None or name in model.class_index or name in model.inactive_classes:
        return [name]
    if name == "each":
        return list(model.class_index)
    raise ValueError(f"there is no class {quoted(name)}. {choices(name, model.class_index)}")
