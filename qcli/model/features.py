"""The set of features that a model uses, derived from the fields of its plain form.

A solver names the features that it supports and is ruled out by any other. A field is a feature
as soon as it differs from its default: `capacity`, `patience`, or `discipline:ps` where it holds a
word. Only the fields in `_BASIC` are taken for granted.
"""

from collections.abc import Iterator
from dataclasses import fields

from qcli.model.core import (
    Choose,
    IfBusy,
    Model,
    PerSize,
    Repeat,
    Service,
    Shortest,
    Station,
    TaskClass,
    Visit,
    steps_of,
)
from qcli.model.distributions import Exponential

_BASIC = {
    Station: {"name", "servers", "speed", "service", "cost"},
    TaskClass: {"name", "route", "priority", "arrivals", "service", "service_at", "think"},
    Visit: {"station"},
}
_DEFAULTS = {
    kind: [(field.name, field.default) for field in fields(kind) if field.name not in basic]
    for kind, basic in _BASIC.items()
}
_STEPS = {Repeat: "repeat", Choose: "choose", Shortest: "shortest", IfBusy: "if_busy"}


def features_of(model: Model) -> frozenset[str]:
    """Beside the fields' own names, these are derived:

    - `classes`, `priority`: more than one class, more than one priority;
    - `network`: anything but a single plain visit to the only station;
    - `servers`, `infinite_servers`: more than one, and `inf`;
    - `general_arrivals`, `general_think`, `general_service`, `general_patience`: not exponential;
    - `per_size`; the steps `repeat`, `choose`, `shortest`, `if_busy`; `step_service`,
      `step_priority` and `step_size` for a visit's own values; `horizon`.
    """
    return model.memoized(_features_of)


def _features_of(model: Model) -> frozenset[str]:
    found: set[str] = set()
    for station in model.stations:
        found.update(_set_fields(station), _service_features(station.service))
        if station.servers > 1:
            found.add("infinite_servers" if station.servers == float("inf") else "servers")
    for tasks in model.classes:
        found.update(_class_features(tasks))
    derived = {
        "classes": len(model.classes) > 1,
        "priority": len({tasks.priority for tasks in model.classes}) > 1,
        "network": len(model.stations) > 1
        or "next" in found
        or any(tasks.route != (Visit(0),) for tasks in model.classes),
        "horizon": model.horizon is not None,
    }
    return frozenset(found.union(name for name, present in derived.items() if present))


def _set_fields(part: Station | TaskClass | Visit) -> Iterator[str]:
    for name, default in _DEFAULTS[type(part)]:
        value = getattr(part, name)
        if value != default:
            yield f"{name}:{value}" if isinstance(value, str) else name


def _class_features(tasks: TaskClass) -> Iterator[str]:
    yield from _set_fields(tasks)
    for name in ("arrivals", "think", "patience"):
        if not isinstance(getattr(tasks, name), Exponential | None):
            yield f"general_{name}"
    services = [tasks.service, *(option.service for option in tasks.options)]
    for service in (*services, *(tasks.service_at or {}).values()):
        yield from _service_features(service)
    for step in steps_of(tasks.route):
        if isinstance(step, Visit):
            yield from (f"step_{name}" for name in _set_fields(step))
            yield from _service_features(step.service)
        else:
            yield _STEPS[type(step)]


def _service_features(service: Service | None) -> tuple[str, ...]:
    if isinstance(service, PerSize):
        return ("per_size",)
    return () if service is None or isinstance(service, Exponential) else ("general_service",)
