"""Listing the keys that are written in a model file, and applying the rules to each."""

from collections.abc import Iterator
from typing import Any

from qcli.model.core import Model
from qcli.model.io.no_effect.facts import DocumentFacts, WrittenKey
from qcli.model.io.no_effect.rules import RULES, NoEffectRule
from qcli.model.schema.base import Spec
from qcli.model.schema.document import DocumentSpec
from qcli.model.validation import KeyPath


def examine(
    data: dict[str, Any], document: DocumentSpec, model: Model
) -> dict[KeyPath, NoEffectRule | None]:
    """Map each key that has rules to the rule by which it has no effect, or to None.

    `document` and `model` are the parsed forms of `data`.
    """
    found = {}
    for key in _keys(data, DocumentFacts(model, document)):
        if rules := [rule for rule in RULES[key.kind] if rule.of_default or not key.is_default]:
            found[key.path] = next((rule for rule in rules if rule.holds(key)), None)
    return found


def _keys(data: dict[str, Any], facts: DocumentFacts) -> Iterator[WrittenKey]:
    if facts.model.net:
        yield from _network_keys(data["network"], facts)
    else:
        for index, name in enumerate(facts.document.stations):
            yield from _station_keys(data["stations"][name] or {}, name, index, facts)
        for index, tasks in enumerate(facts.model.classes):
            yield from _class_keys(data["classes"][tasks.name], tasks.name, index, facts)
    for index, standard in enumerate(facts.document.standards):
        yield WrittenKey("standard", ("standards", index), facts, standard)


def _own_keys(written: dict[str, Any], part: WrittenKey) -> Iterator[WrittenKey]:
    """Yield those keys of a station, a class or another part that have rules."""
    spec: Spec = part.spec
    for name in written:
        if (kind := f"{part.kind}.{name}") in RULES and name in spec.model_fields_set:
            value = getattr(spec, name)
            is_default = value == type(spec).model_fields[name].default
            yield part._replace(
                kind=kind,
                path=(*part.path, name),
                value=value,
                written=written[name],
                is_default=is_default,
            )


def _station_keys(
    written: dict[str, Any], name: str, index: int, facts: DocumentFacts
) -> Iterator[WrittenKey]:
    spec, class_index = facts.document.stations[name], facts.model.class_index
    station = WrittenKey("station", ("stations", name), facts, station=index, spec=spec)
    yield station
    if index not in facts.visited:
        return
    yield from _own_keys(written, station)
    named: list[tuple[str, KeyPath, str]] = []
    if isinstance(spec.capacity, dict):
        named += [("station.capacity.*", ("capacity", each), each) for each in spec.capacity]
    for position, group in enumerate(spec.servers if isinstance(spec.servers, tuple) else ()):
        for item, each in enumerate(group.classes or ()):
            named.append(("group.classes.*", ("servers", position, "classes", item), each))
    for kind, rest, each in named:
        if each in class_index:  # a class with no arrivals is switched off on purpose
            yield WrittenKey(kind, (*station.path, *rest), facts, None, index, class_index[each])


def _class_keys(
    written: dict[str, Any], name: str, index: int, facts: DocumentFacts
) -> Iterator[WrittenKey]:
    spec, path = facts.document.classes[name], ("classes", name)
    yield from _own_keys(written, WrittenKey("class", path, facts, task_class=index, spec=spec))
    for table in ("service_at", "next"):
        for station in getattr(spec, table) or ():
            place = (*path, table, facts.model.stations[station].name)
            yield WrittenKey(f"class.{table}.*", place, facts, station=station, task_class=index)
    for position in range(1, len(spec.options)):
        yield WrittenKey("class.options.*", (*path, "options", position), facts, spec=spec)
    for label, present in zip(written.get("balk") or (), spec.balk or (), strict=True):
        yield WrittenKey("class.balk.*", (*path, "balk", label), facts, present, task_class=index)
    for step_path, step in _steps(written.get("route"), (*path, "route")):
        for key, station_key in (("priority", "at"), ("if_busy", "if_busy")):
            if step.get(key) is not None:
                station = facts.model.station_index[step[station_key]]
                yield WrittenKey(
                    f"step.{key}", (*step_path, key), facts, station=station, task_class=index
                )


def _steps(route: Any, path: KeyPath) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
    """Yield the steps and branches of a written route that are mappings, nested ones included."""
    for index, step in enumerate(route or ()):
        if isinstance(step, dict):
            yield (*path, index), step
            for key in ("route", "else", "choose"):
                yield from _steps(step.get(key), (*path, index, key))


def _network_keys(written: dict[str, Any], facts: DocumentFacts) -> Iterator[WrittenKey]:
    spec, net = facts.document.network, facts.net
    yield from _own_keys(written, WrittenKey("network", ("network",), facts, spec=spec))
    directions: dict[int, list[int]] = {}
    for station, link in enumerate(net.links):
        directions.setdefault(link.file_index, []).append(station)
    for position, stations in directions.items():
        yield WrittenKey("link", ("network", "links", position), facts, stations)
    for station, node in enumerate(net.handling, len(net.links)):
        yield WrittenKey("node", ("network", "nodes", node.name), facts, [station])
    for index, flow in enumerate(net.flows):
        path = ("network", "traffic", flow.file_index)
        part = WrittenKey("flow", path, facts, task_class=index, spec=spec.traffic[flow.file_index])
        yield from _own_keys(written["traffic"][flow.file_index], part)
