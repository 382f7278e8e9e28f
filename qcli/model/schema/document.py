"""The top level of the model file."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any

from qcli import limits
from qcli.model.schema.base import (
    NAME,
    TEXT,
    Scope,
    Spec,
    Value,
    any_of,
    list_of,
    part,
    positive,
    scalar,
    table_of,
    use,
)
from qcli.model.schema.classes import TaskClass
from qcli.model.schema.standards import STANDARD
from qcli.model.schema.stations import Station
from qcli.model.signed import Change, is_signed
from qcli.model.validation import error_at
from qcli.text import quantities
from qcli.text.quantities import QuantityReader

FORMAT_VERSION = 1
DEFAULT_STATION = "stage"


def _factor(value: Any, scope: Scope) -> float:
    text = quantities.scalar_text(value, "a factor such as 1.2, 120% or +20%")
    if is_signed(text):
        change = Change(text, "load or pace")
        if change.is_share or not change.has_plus:
            return change.factor
        scope.warnings.append(change.replacement_warning)
    return quantities.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


FACTOR = positive(Value(_factor))


def _version(value: Any) -> int:
    if quantities.number(value) != FORMAT_VERSION:
        raise ValueError(
            f"this qcli reads version {FORMAT_VERSION} only. Upgrade qcli, or set it so"
        )
    return FORMAT_VERSION


def _network(value: Any, scope: Scope) -> Any:
    from qcli.model.schema.network import Network

    return Network.read(value, scope)


def _or_empty(spec: type[Spec]) -> Value[Any]:
    shape = any_of(use(spec.__name__), {"type": "null"})
    return Value(lambda value, scope: spec.read({} if value in (None, "") else value, scope), shape)


class Scenario(Spec):
    """The model under other conditions."""

    load: Annotated[float, FACTOR.about("Multiplies every arrival rate: 1.15, or +15%")] = 1.0
    pace: Annotated[float, FACTOR.about("Multiplies every service speed: 0.9, or -10%")] = 1.0
    set: Annotated[
        Any,
        table_of(TEXT, Value(lambda value, scope: value, {})).about(
            "{dotted.path: value}; +15% or -2 changes the value there"
        ),
    ] = None
    description: Annotated[str, TEXT] = ""


SCENARIOS = table_of(NAME, _or_empty(Scenario))


class Document(Spec):
    """A qcli model: classes of task, the stations that serve them, and standards."""

    # The order matters: standards are read last, when the units are known.
    name: Annotated[str | None, TEXT] = None
    time_unit: Annotated[
        str | None, scalar(quantities.time_unit).about("Of bare numbers, and of results")
    ] = None
    stations: Annotated[Any, table_of(NAME, _or_empty(Station))] = None
    classes: Annotated[Any, table_of(NAME, part(TaskClass))] = None
    network: Annotated[Any, Value(_network, use("Network"))] = None
    standards: Annotated[Any, list_of(STANDARD, may_be_empty=True)] = ()
    scenarios: Annotated[Any, SCENARIOS] = None
    description: Annotated[str, TEXT] = ""
    version: Annotated[int, scalar(_version)] = FORMAT_VERSION

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.network and (self.stations or self.classes):
            yield "network", "stands in place of stations and classes. Give one or the other"
        elif not self.network and not self.classes:
            yield (
                "classes",
                "is missing. Add one, as in: classes: {calls: {arrivals: 3, service: 0.25}}",
            )


def fuller_path(key: str) -> str | None:
    """Where a station's or class's key belongs, if it was given as a path of its own."""
    homes = (("stations", Station), ("classes", TaskClass))
    paths = [f"{home}.*.{key}" for home, spec in homes if key in spec.written_keys()]
    return paths[-1] if paths else None


def with_default_station(data: dict[str, Any]) -> dict[str, Any]:
    if data.get("stations") in (None, "", {}) and data.get("network") is None:
        return {**data, "stations": {DEFAULT_STATION: {}}}
    return data


def scope_of(data: dict[str, Any]) -> Scope:
    """The unit and the names of a document, taken from it before it is read."""
    unit = None
    if data.get("time_unit") is not None:
        unit = "s"  # stands in for a wrong one, which is reported with the other faults
        with suppress(ValueError):
            unit = quantities.time_unit(data["time_unit"])
    names = {}
    for key, most in (("stations", limits.STATIONS), ("classes", limits.CLASSES)):
        names[key] = data[key] if isinstance(data.get(key), dict) else {}
        if len(names[key]) > most:
            raise error_at(key, f"{len(names[key]):,} are over the limit of {most:,}")
    stations = {name: index for index, name in enumerate(names["stations"])}
    return Scope(QuantityReader(unit), stations, names["classes"].keys())
