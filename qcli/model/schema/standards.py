"""The keys of a standard."""

import re
from typing import Annotated, Any

from pydantic import Field

from qcli.model import core
from qcli.model.measure_registry import SPELLINGS, Measure, parse_measure
from qcli.model.reach import reachable_stations
from qcli.model.schema.base import (
    CLOCK_TIME,
    NAME,
    NUMBER,
    RATE,
    SCALAR,
    SHARE,
    STATION,
    TASK_CLASS,
    TEXT,
    TIME,
    Scope,
    Spec,
    Value,
    any_of,
    changeable,
    positive,
    use,
)
from qcli.model.validation import KeyProblem, problems_in, raise_any
from qcli.text.wording import choices, quoted


def _station(value: Any, scope: Scope) -> str:
    name = TEXT.read(value, scope)
    if scope.stations and name not in scope.stations:  # a net's names are known only later
        STATION.read(re.sub(r"/\d+$", "", name), scope)
    return name


def _task_class(value: Any, scope: Scope) -> str:
    known_later = not scope.classes or value == "each"
    return (TEXT if known_later else TASK_CLASS).read(value, scope)


_MEASURE = Value(
    lambda value, scope: parse_measure(value, scope.reader.units),
    any_of({"enum": list(SPELLINGS)}, {"type": "string", "pattern": r"(_p[0-9.]+|\(.+\))$"}),
)
_BOUND = Value(lambda value, scope: value, SCALAR)  # read once the measure is known
_BOUNDS = {
    "share": SHARE,
    "time": TIME,
    "rate": RATE,
    "size": changeable(Value(lambda value, scope: scope.reader.size(value))),
    "count": NUMBER,
}


class Standard(Spec):
    """A bound that a measure must keep to. Bounds are inclusive."""

    measure: Annotated[Measure, _MEASURE]
    min: Annotated[Any, _BOUND] = None
    max: Annotated[Any, _BOUND] = None
    task_class: Annotated[
        str | None, Value(_task_class).about("A class, or each; all together if left out")
    ] = Field(None, alias="class")
    station: Annotated[str | None, Value(_station).about("The whole system if left out")] = None
    per: Annotated[
        float | None, positive(CLOCK_TIME).about("It must hold in every such interval of a profile")
    ] = None
    name: Annotated[str | None, NAME] = None


def _standard(value: Any, scope: Scope) -> core.Standard:
    spec = Standard.read(value, scope)
    kind = _BOUNDS[spec.measure.dimension]
    bounds: dict[str, float] = {}
    faults: list[KeyProblem] = []
    for key, written in (("min", spec.min), ("max", spec.max)):
        try:
            bounds |= {} if written is None else {key: kind.read(written, scope)}
        except ValueError as error:
            faults += problems_in(error, key)
    raise_any(faults)
    scope.warnings += spec.measure.warnings
    if not bounds:
        raise ValueError("has no bound. Give min, max or both")
    if len(bounds) == 2 and bounds["min"] > bounds["max"]:
        raise ValueError("min is more than max. Swap them")
    low, high = bounds.get("min"), bounds.get("max")
    return core.Standard(
        spec.measure, spec.station, spec.task_class, low, high, spec.per, spec.name
    )


STANDARD = Value(_standard, use("Standard"))


def expanded(standard: core.Standard, model: core.Model) -> list[core.Standard]:
    """One standard for each class and station that it speaks of."""
    if standard.per and not model.profiles:
        raise ValueError("per needs a profile: nothing here changes with time. Remove per")
    measure, rest = standard.measure, (standard.minimum, standard.maximum, standard.per)
    stations, classes = _stations(standard, model), _classes(standard, model)
    reached = reachable_stations(model) if standard.task_class and stations != [None] else []

    def meets(station: str | None, name: str | None) -> bool:
        if station not in model.station_index or name not in model.class_index:
            return True
        return model.station_index[station] in reached[model.class_index[name]]

    found = [
        core.Standard(measure, station, name, *rest, standard.name)
        for station in stations
        for name in classes
        if meets(station, name)
    ]
    if not found:
        raise ValueError("no such task comes to such a station, so there is nothing to measure")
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
    known += model.group_index if "group" in measure.definition.places else ()
    known += model.nodes if "node" in measure.definition.places else ()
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
