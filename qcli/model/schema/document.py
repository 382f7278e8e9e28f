"""The top level of the model file."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any

from qcli import limits
from qcli.model.schema.base import ReadContext, Spec, ValueType, any_of, nested, spec_ref
from qcli.model.schema.classes import TaskClassSpec
from qcli.model.schema.standards import STANDARD
from qcli.model.schema.stations import StationSpec
from qcli.model.schema.values import NAME, TEXT, list_of, positive, scalar, table_of
from qcli.model.signed import SignedChange, is_signed
from qcli.model.validation import error_at
from qcli.text import quantities
from qcli.text.quantities import QuantityReader

FORMAT_VERSION = 1
DEFAULT_STATION = "stage"


def _factor(value: Any, context: ReadContext) -> float:
    text = quantities.scalar_text(value, "a factor such as 1.2, 120% or +20%")
    if is_signed(text):
        change = SignedChange(text, "load or pace")
        if change.is_share or not change.has_plus:
            return change.factor
        context.warnings.append(change.replacement_warning)
    return quantities.number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


FACTOR = positive(ValueType(_factor))


def _version(value: Any) -> int:
    if quantities.number(value) != FORMAT_VERSION:
        raise ValueError(
            f"this qcli reads version {FORMAT_VERSION} only. Upgrade qcli, or set version: 1"
        )
    return FORMAT_VERSION


def _network(value: Any, context: ReadContext) -> Any:
    from qcli.model.schema.network import NetworkSpec

    return NetworkSpec.read(value, context)


def _or_empty(spec: type[Spec]) -> ValueType[Any]:
    """Return the type of a mapping that may be left empty."""
    shape = any_of(spec_ref(spec.definition_name()), {"type": "null"})
    return ValueType(
        lambda value, context: spec.read({} if value in (None, "") else value, context), shape
    )


class ScenarioSpec(Spec, title="Scenario"):
    """The model under other conditions."""

    load: Annotated[float, FACTOR.described("Multiplies every arrival rate: 1.15, or +15%")] = 1.0
    pace: Annotated[float, FACTOR.described("Multiplies every service speed: 0.9, or -10%")] = 1.0
    set: Annotated[
        Any,
        table_of(TEXT, ValueType(lambda value, context: value, {})).described(
            "{dotted.path: value}; +15% or -2 changes the value there"
        ),
    ] = None
    description: Annotated[str, TEXT] = ""


SCENARIOS = table_of(NAME, _or_empty(ScenarioSpec))


class DocumentSpec(Spec):
    """A qcli model: classes of task, the stations that serve them, and standards."""

    # The order matters: standards are read last, when the units are known.
    name: Annotated[str | None, TEXT] = None
    time_unit: Annotated[
        str | None,
        scalar(quantities.time_unit).described("The unit of bare numbers and of results"),
    ] = None
    stations: Annotated[Any, table_of(NAME, _or_empty(StationSpec))] = None
    classes: Annotated[Any, table_of(NAME, nested(TaskClassSpec))] = None
    network: Annotated[Any, ValueType(_network, spec_ref("Network"))] = None
    standards: Annotated[Any, list_of(STANDARD, may_be_empty=True)] = ()
    scenarios: Annotated[Any, SCENARIOS] = None
    description: Annotated[str, TEXT] = ""
    version: Annotated[int, scalar(_version)] = FORMAT_VERSION

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.network and (self.stations or self.classes):
            yield "network", "replaces stations and classes. Give one or the other"
        elif not self.network and not self.classes:
            yield (
                "classes",
                "is missing. Add one, as in: classes: {calls: {arrivals: 3, service: 0.25}}",
            )


def full_path_of(key: str) -> str | None:
    """Return the full path for a key of a station or class that was given on its own."""
    sections = (("stations", StationSpec), ("classes", TaskClassSpec))
    paths = [f"{section}.*.{key}" for section, spec in sections if key in spec.written_keys()]
    return paths[-1] if paths else None


def with_default_station(data: dict[str, Any]) -> dict[str, Any]:
    """Return the data with the default station added, if it has no stations or network."""
    if data.get("stations") in (None, "", {}) and data.get("network") is None:
        return {**data, "stations": {DEFAULT_STATION: {}}}
    return data


def context_of(data: dict[str, Any]) -> ReadContext:
    """Return the time unit and the names of a document, which are needed to read the rest."""
    unit = None
    if data.get("time_unit") is not None:
        unit = "s"  # replaces an invalid unit, which is reported with the other errors
        with suppress(ValueError):
            unit = quantities.time_unit(data["time_unit"])
    names = {}
    for key, most in (("stations", limits.STATIONS), ("classes", limits.CLASSES)):
        names[key] = data[key] if isinstance(data.get(key), dict) else {}
        if len(names[key]) > most:
            raise error_at(key, f"{len(names[key]):,} are over the limit of {most:,}")
    stations = {name: index for index, name in enumerate(names["stations"])}
    return ReadContext(QuantityReader(unit), stations, names["classes"].keys())
