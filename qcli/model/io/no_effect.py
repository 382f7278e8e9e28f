"""The table of keys that can have no effect in a model, each with its cause and its fix.

To cover a new key, add its rules to `RULES`. The keys of stations, classes and the other parts
are then found by `_keys`. A rule must be sound: with the key removed, no figure may change.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from qcli.model.core import POLICIES, MessageNet, Model, Station, TaskClass, Visit
from qcli.model.distributions import Deterministic, Distribution, Empirical, Triangular, Uniform
from qcli.model.features import features_of
from qcli.model.schema.base import Spec
from qcli.model.schema.document import Document
from qcli.model.usage import Stations, Usage
from qcli.model.validation import KeyPath


class _Facts(Usage):
    """With the facts that need the keys as they are written."""

    def __init__(self, model: Model, document: Document) -> None:
        super().__init__(model)
        self.document = document

    @cached_property
    def own_service_used(self) -> Stations:
        """The stations whose own `service` some class takes."""
        specs = [self.document.classes[tasks.name] for tasks in self.model.classes]
        lacking = (
            index for index, spec in enumerate(specs) if not spec.service and not spec.options
        )
        return self.without_service_at(lacking)

    @cached_property
    def has_one_reward(self) -> bool:
        rewards = {tasks.reward for tasks in self.model.classes}
        return len(rewards) == 1 and 0 not in rewards and not self.has_policy

    def only_service(self, task_class: int) -> tuple[Station, Distribution] | None:
        """The station and service time of a class that has just one of each, at a fixed speed."""
        if len(self.reached[task_class]) > 1 or self._has_step_services:
            return None
        [index] = self.reached[task_class]
        station = self.model.stations[index]
        if station.groups or station.speed_profile or station.discipline == "ps":
            return None
        return station, self.model.service_time(self.model.classes[task_class], index)

    @cached_property
    def _has_step_services(self) -> bool:
        return bool(features_of(self.model) & {"step_service", "step_size"})

    @cached_property
    def has_one_constant_service(self) -> bool:
        found = map(self.only_service, range(len(self.model.classes)))
        first, *others = {each and each[1] for each in found}
        return isinstance(first, Deterministic) and not others

    @property
    def has_fixed_routes(self) -> bool:
        """Optimal routing may take other links at another load or capacity."""
        return not self.model.net or self.model.net.routing != "optimal"

    @property
    def net(self) -> MessageNet:
        assert self.model.net
        return self.model.net


class Key(NamedTuple):
    """A key of the model file, with the station and class that it belongs to or names."""

    kind: str  # a key of RULES
    path: KeyPath
    facts: _Facts
    value: Any = None
    station: int = -1
    task_class: int = -1
    spec: Any = None  # the station or class as it is written
    written: Any = None  # the value as it is written
    is_default: bool = False

    @property
    def at(self) -> Station:
        return self.facts.model.stations[self.station]

    @property
    def tasks(self) -> TaskClass:
        return self.facts.model.classes[self.task_class]


class Rule(NamedTuple):
    """One reason for which a key has no effect."""

    holds: Callable[[Key], object]
    cause: str  # {name} stands for the last part of the key's path
    fix: str = "Remove it"
    of_default: bool = False  # whether it also covers a key that only states the default


def _no_queue(key: Key) -> bool:
    return not key.facts.can_queue(key.station)


def _no_queue_for_priorities(key: Key) -> bool:
    """Where several priorities meet under ps, the model must say how they are treated."""
    is_required = key.at.discipline == "ps" and key.facts.has_levels(key.station)
    return _no_queue(key) and not is_required


def _orders_one_task(key: Key) -> bool:
    at = key.at
    interrupts = at.discipline == "ps" or (at.discipline == "lcfs" and at.preemption != "none")
    return (
        not interrupts
        and at.discipline not in POLICIES
        and key.facts.longest_queue(key.station) <= 1
    )


def _staff_never_falls(key: Key) -> bool:
    shifts = key.at.shifts
    if shifts is None:
        return True
    steps = [*shifts.values, shifts.values[0]] if shifts.period else list(shifts.values)
    return steps == sorted(steps)


def _one_group_for_each_class(key: Key) -> bool:
    skills = [group.classes for group in key.at.groups]
    if len(skills) < 2:
        return True
    named = [task_class for classes in skills for task_class in classes or ()]
    return None not in skills and len(named) == len(set(named))


def _never_waits(key: Key) -> bool:
    return not key.facts.most(Usage.can_delay_start, key.task_class)


def _never_competes(key: Key) -> bool:
    facts = key.facts
    if not facts.has_fixed_routes:
        return "priority" not in features_of(facts.model)
    return not facts.has_contest or not facts.most(Usage.could_be_contested, key.task_class)


def _never_visits(key: Key) -> bool:
    return key.station not in key.facts.reached[key.task_class]


def _every_option_has_its_own(key: Key) -> bool:
    options = key.spec.options
    return bool(options) and all(getattr(each, str(key.path[-1])) is not None for each in options)


def _always_ends_within_allot(key: Key) -> bool:
    tasks = key.tasks
    if not tasks.allot or tasks.completion == "unnoticed" or key.spec.options:
        return False
    found = key.facts.only_service(key.task_class)
    if found is None or found[0].preemption in ("restart", "resample"):
        return False
    is_bounded = isinstance(found[1], Deterministic | Empirical | Triangular | Uniform)
    return is_bounded and max(found[1].kinks()) < tasks.allot


def _is_unused(key: Key) -> bool:
    return key.facts.has_fixed_routes and key.facts.visited.isdisjoint(key.value)


def _size_is_drawn_once(key: Key) -> bool:
    return all(
        isinstance(tasks.size, Deterministic)
        or (key.facts.has_fixed_routes and _is_one_visit(tasks))
        for tasks in key.facts.model.classes
    )


def _is_one_visit(tasks: TaskClass) -> bool:
    return not tasks.next and len(tasks.route) == 1 and isinstance(tasks.route[0], Visit)


def _no_node_has_a_choice(key: Key) -> bool:
    return len({link.source for link in key.facts.net.links}) == len(key.facts.net.links)


def _always_holds(key: Key) -> bool:
    """A utilization is left out: a bound of 100% on it is a way to ask for stability."""
    standard = key.value
    is_share = standard.measure.dimension == "share" and standard.measure.kind != "utilization"
    return not standard.minimum and standard.maximum in ((None, 1) if is_share else (None,))


_WHY_NO_QUEUE = "there is a server for every task that can be present"
_NO_QUEUE = Rule(
    _no_queue,
    f"No task waits at this station, as {_WHY_NO_QUEUE}",
    "Check servers, capacity and population, or remove it",
)
_NO_QUEUE_FOR_PRIORITIES = _NO_QUEUE._replace(holds=_no_queue_for_priorities)
_NEVER_WAITS = Rule(
    _never_waits,
    f"Tasks of this class start at once, as {_WHY_NO_QUEUE}, or the discipline is ps",
    _NO_QUEUE.fix,
)
_NEVER_COMPETES = Rule(
    _never_competes,
    "These tasks never wait with tasks of another priority at a station that obeys priorities",
    "Give classes that share a queue different priorities, or remove it",
)
_NEVER_VISITS = Rule(
    _never_visits, "The class never comes to the station", "Check its route, or remove it"
)
_IN_EVERY_OPTION = Rule(_every_option_has_its_own, "Every option has a value of its own")
_ONE_PRIORITY = "All tasks at this station have the same priority"
_GIVE_PRIORITIES = "Give its classes different priorities, or remove it"

# The first rule that holds for a key is the one that is reported.
RULES: dict[str, list[Rule]] = {
    "station": [
        Rule(
            lambda key: key.station not in key.facts.visited,
            'Nothing reaches "{name}": no route or next leads there',
            "Add it to a route, or remove it",
        )
    ],
    "station.service": [
        Rule(
            lambda key: key.station not in key.facts.own_service_used,
            "Every class that comes here has its own service, which overrides the station's",
            "Remove one of the two",
        )
    ],
    "station.capacity": [
        Rule(
            lambda key: key.at.capacity and not key.facts.can_fill(key.station),
            "No task can find the station full, as population or balk limits the tasks present",
            "Lower it, or remove it",
        )
    ],
    "station.capacity.*": [
        _NEVER_VISITS,
        Rule(
            lambda key: not key.facts.can_fill_section(key.station, key.task_class),
            "The section holds the whole population of its class",
            "Lower it, or remove it",
        ),
    ],
    "station.when_full": [
        Rule(
            lambda key: not key.facts.can_turn_away(key.station),
            "No task can find the station full",
            "Give the station a capacity that can fill up, or remove it",
            of_default=True,
        ),
        Rule(
            lambda key: key.station not in key.facts.entered_from_stations,
            "All tasks come here from outside, and those are dropped when the station is full",
            "Put a station before this one to hold them, or remove it",
        ),
    ],
    "station.discipline": [
        _NO_QUEUE._replace(holds=lambda key: key.value not in POLICIES and _no_queue(key)),
        Rule(
            lambda key: key.value == "edf" and not key.facts.has_deadlines(key.station),
            "edf serves by deadline, but no class that comes here has patience",
            "Give a class patience, or remove it",
        ),
        Rule(
            lambda key: key.value == "sjf" and key.facts.has_one_constant_service,
            "sjf serves the shortest first, but all service times are equal",
        ),
        Rule(_orders_one_task, "At most one task waits at this station", _NO_QUEUE.fix),
    ],
    "station.preemption": [
        _NO_QUEUE_FOR_PRIORITIES,
        Rule(
            lambda key: key.at.discipline != "lcfs" and key.at.priorities == "ignore",
            "The station ignores priorities, so no task interrupts another",
            "Remove it, or priorities: ignore",
        ),
        Rule(
            lambda key: key.at.discipline != "lcfs" and not key.facts.has_levels(key.station),
            f"{_ONE_PRIORITY}, so none interrupts another",
            _GIVE_PRIORITIES,
        ),
    ],
    "station.priorities": [
        _NO_QUEUE_FOR_PRIORITIES,
        Rule(lambda key: not key.facts.has_levels(key.station), _ONE_PRIORITY, _GIVE_PRIORITIES),
    ],
    "station.pick": [
        Rule(
            _one_group_for_each_class,
            "No task has a choice between groups of servers",
            "List two or more groups for a class under servers, or remove it",
            of_default=True,
        )
    ],
    "station.at_shift_end": [
        Rule(
            _staff_never_falls,
            "The number of servers never falls",
            "Give servers a profile that falls, or remove it",
            of_default=True,
        ),
        Rule(
            lambda key: key.at.discipline == "ps",
            "Under ps the tasks in service share the new staff at once",
            of_default=True,
        ),
        _NO_QUEUE,
    ],
    "station.interrupt_cost": [_NO_QUEUE],
    "station.next": [
        Rule(
            lambda key: key.station not in key.facts.own_next_used,
            "Every class that comes here goes on by its own route or next",
            "Remove one of the two",
        )
    ],
    "station.cost": [
        Rule(lambda key: key.at.servers == math.inf, "Infinite servers are not sized or costed")
    ],
    "group.classes.*": [_NEVER_VISITS],
    "class.service": [
        Rule(
            lambda key: key.facts.has_own_service_everywhere(key.task_class),
            "service_at or a route step overrides it at every station that the class visits",
            "Remove one of the two",
        )
    ],
    "class.service_at.*": [
        _NEVER_VISITS,
        Rule(
            lambda key: key.station in key.facts.overridden(key.task_class, "service"),
            "Every route step at the station has its own service",
            "Remove one of the two",
        ),
    ],
    "class.next.*": [
        _NEVER_VISITS,
        Rule(
            lambda key: key.station not in key.facts.left_by_next(key.task_class),
            "next applies once the route is used up, and the route never ends at this station",
            "Put the step into the route, or remove it",
        ),
    ],
    "class.priority": [_NEVER_COMPETES],
    "class.balk.*": [
        Rule(
            lambda key: key.value > key.facts.most(Usage.most_seen, key.task_class),
            "No task can find so many present, as capacity, population or balk limits them",
            "Lower it, or remove it",
        )
    ],
    "class.retry": [
        Rule(
            lambda key: key.tasks.retry and not key.facts.can_be_dropped(key.task_class),
            "Only a task that is dropped at a full station retries, not one that abandons or "
            "balks, and no task of this class can be dropped",
            "Give a station a capacity that can fill up, or remove it",
        )
    ],
    "class.supersede": [
        _NEVER_WAITS,
        Rule(lambda key: key.tasks.population == 1, "The class has only one task at a time"),
    ],
    "class.patience": [
        _NEVER_WAITS._replace(
            holds=lambda key: key.tasks.expires == "in_queue" and _never_waits(key),
            fix="Check servers, capacity and population, add expires: in_service, or remove it",
        )
    ],
    "class.expires": [
        Rule(
            lambda key: not key.tasks.patience,
            "The class has no patience that could run out",
            "Give it patience, or remove it",
            of_default=True,
        )
    ],
    "class.completion": [
        Rule(
            lambda key: not key.tasks.allot and not key.facts.has_policy,
            "The class has no allot",
            "Give it one, or remove it",
            of_default=True,
        )
    ],
    "class.allot": [
        _IN_EVERY_OPTION,
        Rule(_always_ends_within_allot, "Every service ends sooner", "Lower it, or remove it"),
    ],
    "class.options.*": [
        Rule(
            lambda key: not key.spec.option and not key.facts.has_policy,
            "Without a policy only the first option is used",
            "Name one with option, or give the station a policy as its discipline",
        )
    ],
    "class.batch": [
        Rule(
            lambda key: isinstance(key.written, dict) and key.value == Deterministic(1),
            "Every draw of this distribution rounds to one task",
            "Raise it, or remove it",
        )
    ],
    "class.success": [_IN_EVERY_OPTION],
    "class.reward": [
        Rule(
            lambda key: key.facts.has_one_reward,
            "Rewards weigh the classes against each other, and no class has a different one",
            "Give the classes different rewards, or remove it",
        )
    ],
    "step.priority": [
        _NEVER_COMPETES._replace(
            holds=lambda key: (
                not (key.facts.has_contest and key.facts.obeys_priorities(key.station))
            )
        )
    ],
    "step.if_busy": [
        Rule(
            lambda key: key.at.servers == math.inf,
            "The station has infinite servers, so it is never busy",
            "Name another station, or keep only the steps under else",
        )
    ],
    "network.lengths": [
        Rule(_size_is_drawn_once, "Every message has a constant size or takes a single hop")
    ],
    "network.routing": [Rule(_no_node_has_a_choice, "No node has more than one outgoing link")],
    "link": [Rule(_is_unused, "No traffic takes this link", "Check the traffic, or remove it")],
    "node": [Rule(_is_unused, "No traffic passes this node", "Check the traffic, or remove it")],
    "flow.priority": [_NEVER_COMPETES],
    "standard": [
        Rule(
            _always_holds,
            "Every value meets this bound",
            "Tighten it, or remove it. A bare 1 is 100%; one percent is 1%",
        )
    ],
}


def examine(data: dict[str, Any], document: Document, model: Model) -> dict[KeyPath, Rule | None]:
    """For each key that rules cover, the rule by which it has no effect, or None if it may have.

    `document` and `model` are what `data` was read as.
    """
    found = {}
    for key in _keys(data, _Facts(model, document)):
        if rules := [rule for rule in RULES[key.kind] if rule.of_default or not key.is_default]:
            found[key.path] = next((rule for rule in rules if rule.holds(key)), None)
    return found


def _keys(data: dict[str, Any], facts: _Facts) -> Iterator[Key]:
    if facts.model.net:
        yield from _network_keys(data["network"], facts)
    else:
        for index, name in enumerate(facts.document.stations):
            yield from _station_keys(data["stations"][name] or {}, name, index, facts)
        for index, tasks in enumerate(facts.model.classes):
            yield from _class_keys(data["classes"][tasks.name], tasks.name, index, facts)
    for index, standard in enumerate(facts.document.standards):
        yield Key("standard", ("standards", index), facts, standard)


def _own_keys(written: dict[str, Any], part: Key) -> Iterator[Key]:
    """The keys of a station, a class or another part that have rules."""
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


def _station_keys(written: dict[str, Any], name: str, index: int, facts: _Facts) -> Iterator[Key]:
    spec, class_index = facts.document.stations[name], facts.model.class_index
    station = Key("station", ("stations", name), facts, station=index, spec=spec)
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
            yield Key(kind, (*station.path, *rest), facts, None, index, class_index[each])


def _class_keys(written: dict[str, Any], name: str, index: int, facts: _Facts) -> Iterator[Key]:
    spec, path = facts.document.classes[name], ("classes", name)
    yield from _own_keys(written, Key("class", path, facts, task_class=index, spec=spec))
    for table in ("service_at", "next"):
        for station in getattr(spec, table) or ():
            place = (*path, table, facts.model.stations[station].name)
            yield Key(f"class.{table}.*", place, facts, station=station, task_class=index)
    for position in range(1, len(spec.options)):
        yield Key("class.options.*", (*path, "options", position), facts, spec=spec)
    for label, present in zip(written.get("balk") or (), spec.balk or (), strict=True):
        yield Key("class.balk.*", (*path, "balk", label), facts, present, task_class=index)
    for step_path, step in _steps(written.get("route"), (*path, "route")):
        for key, station_key in (("priority", "at"), ("if_busy", "if_busy")):
            if step.get(key) is not None:
                station = facts.model.station_index[step[station_key]]
                yield Key(
                    f"step.{key}", (*step_path, key), facts, station=station, task_class=index
                )


def _steps(route: Any, path: KeyPath) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
    """The steps and branches of a written route that are mappings, the nested ones too."""
    for index, step in enumerate(route or ()):
        if isinstance(step, dict):
            yield (*path, index), step
            for key in ("route", "else", "choose"):
                yield from _steps(step.get(key), (*path, index, key))


def _network_keys(written: dict[str, Any], facts: _Facts) -> Iterator[Key]:
    spec, net = facts.document.network, facts.net
    yield from _own_keys(written, Key("network", ("network",), facts, spec=spec))
    directions: dict[int, list[int]] = {}
    for station, link in enumerate(net.links):
        directions.setdefault(link.file_index, []).append(station)
    for position, stations in directions.items():
        yield Key("link", ("network", "links", position), facts, stations)
    for station, node in enumerate(net.handling, len(net.links)):
        yield Key("node", ("network", "nodes", node.name), facts, [station])
    for index, flow in enumerate(net.flows):
        path = ("network", "traffic", flow.file_index)
        part = Key("flow", path, facts, task_class=index, spec=spec.traffic[flow.file_index])
        yield from _own_keys(written["traffic"][flow.file_index], part)
