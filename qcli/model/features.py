"""The features that a model uses, derived from every field of its plain form.

A solver lists the features that it supports, and any other feature rules it out. The searches, the
simulator's stability test and the choice of a kernel variant work from such lists too. A new field
or kind of step is on none of them, so it cannot be ignored silently.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from typing import Any, Literal, NamedTuple, get_args, get_origin

from qcli.model import core
from qcli.model.core import Model, Option, PerSize, Service, Station, TaskClass, Visit
from qcli.model.distributions import Distribution, Exponential
from qcli.model.profile import Profile

# For each part of the plain form: the prefix of its features, and the fields that are no feature
# of their own. Do not add a new field here unless it cannot change any result.
_PARTS: dict[type, tuple[str, str]] = {
    Model: ("", "stations classes name scenario period net nodes inactive_classes"),
    Station: ("", "name servers speed service cost"),
    TaskClass: ("", "name route priority arrivals service service_at think"),
    Visit: ("step_", "station"),
    core.Repeat: ("repeat.", "count route"),
    core.Choose: ("choose.", "branches"),
    core.Shortest: ("shortest.", "stations"),
    core.IfBusy: ("if_busy.", "station route otherwise"),
    core.ServerGroup: ("groups.", "count speed classes"),
    core.Breakdowns: ("breakdowns.", "every repair"),
    core.Retry: ("retry.", "after probability"),
    Option: ("options.", "name service allot success"),
    PerSize: ("per_size.", "time"),
    Profile: ("profile.", "starts values period"),
    core.MessageNet: ("net.", "links flows lengths routing handling"),
    core.Link: ("link.", "source target capacity channels delay file_index"),
    core.Flow: ("flow.", "source target tasks file_index"),
}
# These parts are features by their mere presence, as is any kind of part that `_PARTS` lacks.
_FEATURE_PARTS = (core.Repeat, core.Choose, core.Shortest, core.IfBusy, PerSize)
# These fields of a model say what to report and how, and are not part of the system.
_REPORTING_FIELDS = ("standards", "units", "warnings")


def features_of(model: Model) -> frozenset[str]:
    """Return the names of the features that a model uses.

    A field is a feature when it differs from its default: `capacity`, or `discipline:ps` if it
    holds a word. The fields of nested parts have a prefix, as in `step_service`. These features
    are derived as well:

    - `classes`, `priority`: more than one class, more than one priority;
    - `network`: anything but a single plain visit to the only station;
    - `servers`, `infinite_servers`: more than one server, and `inf`;
    - `general_arrivals`, `general_think`, `general_service`, `general_patience`: not exponential;
    - `per_size`, and the steps `repeat`, `choose`, `shortest` and `if_busy`.
    """
    return model.memoized(_find_features)


def _find_features(model: Model) -> frozenset[str]:
    found: set[str] = set()
    seen: set[int] = set()  # thousands of classes may share one route or distribution
    pending: list[Any] = [model]
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        kind: Any = type(value)
        if schema := _part_schema(kind):
            found.update(_part_features(value, schema))
            pending += filter(None, [getattr(value, name) for name in schema.nested])
        elif isinstance(value, tuple | list | frozenset):
            pending += value
        elif isinstance(value, Mapping):
            pending += value.values()
    derived = {
        "classes": len(model.classes) > 1,
        "priority": len({tasks.priority for tasks in model.classes}) > 1,
        "network": len(model.stations) > 1
        or "next" in found
        or any(tasks.route != (Visit(0),) for tasks in model.classes),
    }
    return frozenset(found.union(name for name, present in derived.items() if present))


class _PartSchema(NamedTuple):
    """Where to look for features in one kind of part."""

    feature: str | None  # the feature that every part of this kind is
    prefix: str
    defaults: list[tuple[str, object]]  # the fields that are features unless they have this value
    nested: list[str]  # the fields that can hold further parts


@cache
def _part_schema(kind: type) -> _PartSchema | None:
    """Return the schema of a dataclass, or None for any other type."""
    if not is_dataclass(kind):
        return None
    known = next((base for base in kind.__mro__ if base in _PARTS), None)
    name = re.sub(r"(?<=.)(?=[A-Z])", "_", (known or kind).__name__).lower()
    listed = [
        each for each in fields(kind) if known is not Model or each.name not in _REPORTING_FIELDS
    ]
    if issubclass(kind, Distribution):  # its required fields are its parameters
        feature, prefix = None, f"{name}."
        basic = [each.name for each in listed if _default(each) is MISSING]
    elif known:
        feature = name if known in _FEATURE_PARTS else None
        prefix, basic = _PARTS[known][0], _PARTS[known][1].split()
    else:
        feature, prefix, basic = name, f"{name}.", []
    defaults = [(each.name, _default(each)) for each in listed if each.name not in basic]
    nested = [each.name for each in listed if _can_hold_parts(each.type)]
    return _PartSchema(feature, prefix, defaults, nested)


def _default(field: Field[Any]) -> object:
    return field.default if field.default_factory is MISSING else field.default_factory()


def _can_hold_parts(annotation: object) -> bool:
    """Return False if a type holds only numbers and text, so that its values need no search."""
    if get_origin(annotation) is Literal:
        return False
    if arguments := get_args(annotation):
        return any(map(_can_hold_parts, arguments))
    return annotation not in (bool, int, float, str, type(None), ...)


def _part_features(part: object, schema: _PartSchema) -> Iterator[str]:
    """Yield the features of one part, without those of the parts within it."""
    if schema.feature:
        yield schema.feature
    for name, default in schema.defaults:
        value = getattr(part, name)
        if value is not default and value != default:
            yield f"{schema.prefix}{name}:{value}" if type(value) is str else schema.prefix + name
    if isinstance(part, Station | TaskClass | Visit | Option) and _is_general(part.service):
        yield "general_service"
    if isinstance(part, Station) and part.servers > 1:
        yield "infinite_servers" if part.servers == math.inf else "servers"
    if isinstance(part, TaskClass):
        if _is_general(part.arrivals):
            yield "general_arrivals"
        if _is_general(part.think):
            yield "general_think"
        if _is_general(part.patience):
            yield "general_patience"
        if part.service_at and any(map(_is_general, part.service_at.values())):
            yield "general_service"


def _is_general(time: Service | None) -> bool:
    """Return whether a time has a distribution other than the exponential."""
    return time is not None and not isinstance(time, (Exponential, PerSize))
