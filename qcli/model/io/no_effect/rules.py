"""The rules by which a key has no effect, each with its cause and its fix.

To cover a new key, add its rules to `RULES`; `keys.py` then finds it in a station, class or other
part. A rule must be sound: if it holds, removing the key must change no result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from qcli.model.core import POLICIES, TaskClass, Visit
from qcli.model.distributions import Deterministic, Empirical, Triangular, Uniform
from qcli.model.features import features_of
from qcli.model.io.no_effect.facts import WrittenKey
from qcli.model.usage import StructuralFacts


class NoEffectRule(NamedTuple):
    """One reason for which a key has no effect."""

    holds: Callable[[WrittenKey], object]
    cause: str  # {name} stands for the last part of the key's path
    fix: str = "Remove it"
    of_default: bool = False  # whether it also covers a key that only states the default


def _no_queue(key: WrittenKey) -> bool:
    return not key.facts.can_queue(key.station)


def _no_queue_for_priorities(key: WrittenKey) -> bool:
    """Like `_no_queue`, but ps with several priorities requires a key that says how they act."""
    is_required = key.at.discipline == "ps" and key.facts.has_several_priorities(key.station)
    return _no_queue(key) and not is_required


def _orders_one_task(key: WrittenKey) -> bool:
    """Whether the discipline never has two waiting tasks to choose between."""
    at = key.at
    interrupts = at.discipline == "ps" or (at.discipline == "lcfs" and at.preemption != "none")
    return (
        not interrupts
        and at.discipline not in POLICIES
        and key.facts.longest_queue(key.station) <= 1
    )


def _staff_never_falls(key: WrittenKey) -> bool:
    shifts = key.at.shifts
    if shifts is None:
        return True
    steps = [*shifts.values, shifts.values[0]] if shifts.period else list(shifts.values)
    return steps == sorted(steps)


def _one_group_for_each_class(key: WrittenKey) -> bool:
    skills = [group.classes for group in key.at.groups]
    if len(skills) < 2:
        return True
    named = [task_class for classes in skills for task_class in classes or ()]
    return None not in skills and len(named) == len(set(named))


def _never_waits(key: WrittenKey) -> bool:
    return not key.facts.max_over_stations(StructuralFacts.can_delay_start, key.task_class)


def _never_competes(key: WrittenKey) -> bool:
    facts = key.facts
    if not facts.has_fixed_routes:
        return "priority" not in features_of(facts.model)
    return not facts.priorities_matter_somewhere or not facts.max_over_stations(
        StructuralFacts.priorities_could_matter, key.task_class
    )


def _never_visits(key: WrittenKey) -> bool:
    return key.station not in key.facts.reached[key.task_class]


def _every_option_has_its_own(key: WrittenKey) -> bool:
    options = key.spec.options
    return bool(options) and all(getattr(each, str(key.path[-1])) is not None for each in options)


def _always_ends_within_allot(key: WrittenKey) -> bool:
    tasks = key.tasks
    if not tasks.allot or tasks.completion == "unnoticed" or key.spec.options:
        return False
    found = key.facts.only_service(key.task_class)
    if found is None or found[0].preemption in ("restart", "resample"):
        return False
    is_bounded = isinstance(found[1], Deterministic | Empirical | Triangular | Uniform)
    return is_bounded and max(found[1].kinks()) < tasks.allot


def _is_unused(key: WrittenKey) -> bool:
    return key.facts.has_fixed_routes and key.facts.visited.isdisjoint(key.value)


def _size_is_drawn_once(key: WrittenKey) -> bool:
    return all(
        isinstance(tasks.size, Deterministic)
        or (key.facts.has_fixed_routes and _is_one_visit(tasks))
        for tasks in key.facts.model.classes
    )


def _is_one_visit(tasks: TaskClass) -> bool:
    return not tasks.next and len(tasks.route) == 1 and isinstance(tasks.route[0], Visit)


def _no_node_has_a_choice(key: WrittenKey) -> bool:
    return len({link.source for link in key.facts.net.links}) == len(key.facts.net.links)


def _always_holds(key: WrittenKey) -> bool:
    """Whether every value meets a standard. A utilization of at most 100% asks for stability."""
    standard = key.value
    is_share = standard.measure.dimension == "share" and standard.measure.kind != "utilization"
    return not standard.minimum and standard.maximum in ((None, 1) if is_share else (None,))


_WHY_NO_QUEUE = "there is a server for every task that can be present"
_NO_QUEUE = NoEffectRule(
    _no_queue,
    f"No task waits at this station, as {_WHY_NO_QUEUE}",
    "Check servers, capacity and population, or remove it",
)
_NO_QUEUE_FOR_PRIORITIES = _NO_QUEUE._replace(holds=_no_queue_for_priorities)
_NEVER_WAITS = NoEffectRule(
    _never_waits,
    f"Tasks of this class start at once, as {_WHY_NO_QUEUE}, or the discipline is ps",
    _NO_QUEUE.fix,
)
_NEVER_COMPETES = NoEffectRule(
    _never_competes,
    "These tasks never wait with tasks of another priority at a station that obeys priorities",
    "Give classes that share a queue different priorities, or remove it",
)
_NEVER_VISITS = NoEffectRule(
    _never_visits, "The class never comes to the station", "Check its route, or remove it"
)
_IN_EVERY_OPTION = NoEffectRule(_every_option_has_its_own, "Every option has a value of its own")
_ONE_PRIORITY = "All tasks at this station have the same priority"
_GIVE_PRIORITIES = "Give its classes different priorities, or remove it"

# The first rule that holds for a key is the one that is reported.
RULES: dict[str, list[NoEffectRule]] = {
    "station": [
        NoEffectRule(
            lambda key: key.station not in key.facts.visited,
            'Nothing reaches "{name}": no route or next leads there',
            "Add it to a route, or remove it",
        )
    ],
    "station.service": [
        NoEffectRule(
            lambda key: key.station not in key.facts.own_service_used,
            "Every class that comes here has its own service, which overrides the station's",
            "Remove one of the two",
        )
    ],
    "station.capacity": [
        NoEffectRule(
            lambda key: key.at.capacity and not key.facts.can_fill(key.station),
            "No task can find the station full, as population or balk limits the tasks present",
            "Lower it, or remove it",
        )
    ],
    "station.capacity.*": [
        _NEVER_VISITS,
        NoEffectRule(
            lambda key: not key.facts.can_fill_section(key.station, key.task_class),
            "The section holds the whole population of its class",
            "Lower it, or remove it",
        ),
    ],
    "station.when_full": [
        NoEffectRule(
            lambda key: not key.facts.can_turn_away(key.station),
            "No task can find the station full",
            "Give the station a capacity that can fill up, or remove it",
            of_default=True,
        ),
        NoEffectRule(
            lambda key: key.station not in key.facts.entered_from_stations,
            "All tasks come here from outside, and those are dropped when the station is full",
            "Put a station before this one to hold them, or remove it",
        ),
    ],
    "station.discipline": [
        _NO_QUEUE._replace(holds=lambda key: key.value not in POLICIES and _no_queue(key)),
        NoEffectRule(
            lambda key: key.value == "edf" and not key.facts.has_deadlines(key.station),
            "edf serves by deadline, but no class that comes here has patience",
            "Give a class patience, or remove it",
        ),
        NoEffectRule(
            lambda key: key.value == "sjf" and key.facts.has_one_constant_service,
            "sjf serves the shortest first, but all service times are equal",
        ),
        NoEffectRule(_orders_one_task, "At most one task waits at this station", _NO_QUEUE.fix),
    ],
    "station.preemption": [
        _NO_QUEUE_FOR_PRIORITIES,
        NoEffectRule(
            lambda key: key.at.discipline != "lcfs" and key.at.priorities == "ignore",
            "The station ignores priorities, so no task interrupts another",
            "Remove it, or priorities: ignore",
        ),
        NoEffectRule(
            lambda key: (
                key.at.discipline != "lcfs" and not key.facts.has_several_priorities(key.station)
            ),
            f"{_ONE_PRIORITY}, so none interrupts another",
            _GIVE_PRIORITIES,
        ),
    ],
    "station.priorities": [
        _NO_QUEUE_FOR_PRIORITIES,
        NoEffectRule(
            lambda key: not key.facts.has_several_priorities(key.station),
            _ONE_PRIORITY,
            _GIVE_PRIORITIES,
        ),
    ],
    "station.pick": [
        NoEffectRule(
            _one_group_for_each_class,
            "No task has a choice between groups of servers",
            "List two or more groups for a class under servers, or remove it",
            of_default=True,
        )
    ],
    "station.at_shift_end": [
        NoEffectRule(
            _staff_never_falls,
            "The number of servers never falls",
            "Give servers a profile that falls, or remove it",
            of_default=True,
        ),
        NoEffectRule(
            lambda key: key.at.discipline == "ps",
            "Under ps the tasks in service share the new staff at once",
            of_default=True,
        ),
        _NO_QUEUE,
    ],
    "station.interrupt_cost": [_NO_QUEUE],
    "station.next": [
        NoEffectRule(
            lambda key: key.station not in key.facts.own_next_used,
            "Every class that comes here goes on by its own route or next",
            "Remove one of the two",
        )
    ],
    "station.cost": [
        NoEffectRule(
            lambda key: key.at.servers == math.inf, "Infinite servers are not sized or costed"
        )
    ],
    "group.classes.*": [_NEVER_VISITS],
    "class.service": [
        NoEffectRule(
            lambda key: key.facts.has_own_service_everywhere(key.task_class),
            "service_at or a route step overrides it at every station that the class visits",
            "Remove one of the two",
        )
    ],
    "class.service_at.*": [
        _NEVER_VISITS,
        NoEffectRule(
            lambda key: key.station in key.facts.overridden(key.task_class, "service"),
            "Every route step at the station has its own service",
            "Remove one of the two",
        ),
    ],
    "class.next.*": [
        _NEVER_VISITS,
        NoEffectRule(
            lambda key: key.station not in key.facts.left_by_next(key.task_class),
            "next applies once the route is used up, and the route never ends at this station",
            "Put the step into the route, or remove it",
        ),
    ],
    "class.priority": [_NEVER_COMPETES],
    "class.balk.*": [
        NoEffectRule(
            lambda key: (
                key.value
                > key.facts.max_over_stations(StructuralFacts.max_seen_on_arrival, key.task_class)
            ),
            "No task can find so many present, as capacity, population or balk limits them",
            "Lower it, or remove it",
        )
    ],
    "class.retry": [
        NoEffectRule(
            lambda key: key.tasks.retry and not key.facts.can_be_dropped(key.task_class),
            "Only a task that is dropped at a full station retries, not one that abandons or "
            "balks, and no task of this class can be dropped",
            "Give a station a capacity that can fill up, or remove it",
        )
    ],
    "class.supersede": [
        _NEVER_WAITS,
        NoEffectRule(
            lambda key: key.tasks.population == 1, "The class has only one task at a time"
        ),
    ],
    "class.patience": [
        _NEVER_WAITS._replace(
            holds=lambda key: key.tasks.expires == "in_queue" and _never_waits(key),
            fix="Check servers, capacity and population, add expires: in_service, or remove it",
        )
    ],
    "class.expires": [
        NoEffectRule(
            lambda key: not key.tasks.patience,
            "The class has no patience that could run out",
            "Give it patience, or remove it",
            of_default=True,
        )
    ],
    "class.completion": [
        NoEffectRule(
            lambda key: not key.tasks.allot and not key.facts.has_policy,
            "The class has no allot",
            "Give it one, or remove it",
            of_default=True,
        )
    ],
    "class.allot": [
        _IN_EVERY_OPTION,
        NoEffectRule(
            _always_ends_within_allot, "Every service ends sooner", "Lower it, or remove it"
        ),
    ],
    "class.options.*": [
        NoEffectRule(
            lambda key: not key.spec.option and not key.facts.has_policy,
            "Without a policy only the first option is used",
            "Name one with option, or give the station a policy as its discipline",
        )
    ],
    "class.batch": [
        NoEffectRule(
            lambda key: isinstance(key.written, dict) and key.value == Deterministic(1),
            "Every draw of this distribution rounds to one task",
            "Raise it, or remove it",
        )
    ],
    "class.success": [_IN_EVERY_OPTION],
    "class.reward": [
        NoEffectRule(
            lambda key: key.facts.has_one_reward,
            "Rewards weigh the classes against each other, and no class has a different one",
            "Give the classes different rewards, or remove it",
        )
    ],
    "step.priority": [
        _NEVER_COMPETES._replace(
            holds=lambda key: (
                not (
                    key.facts.priorities_matter_somewhere
                    and key.facts.obeys_priorities(key.station)
                )
            )
        )
    ],
    "step.if_busy": [
        NoEffectRule(
            lambda key: key.at.servers == math.inf,
            "The station has infinite servers, so it is never busy",
            "Name another station, or keep only the steps under else",
        )
    ],
    "network.lengths": [
        NoEffectRule(_size_is_drawn_once, "Every message has a constant size or takes a single hop")
    ],
    "network.routing": [
        NoEffectRule(_no_node_has_a_choice, "No node has more than one outgoing link")
    ],
    "link": [
        NoEffectRule(_is_unused, "No traffic takes this link", "Check the traffic, or remove it")
    ],
    "node": [
        NoEffectRule(_is_unused, "No traffic passes this node", "Check the traffic, or remove it")
    ],
    "flow.priority": [_NEVER_COMPETES],
    "standard": [
        NoEffectRule(
            _always_holds,
            "Every value meets this bound",
            "Tighten it, or remove it. A bare 1 is 100%; one percent is 1%",
        )
    ],
}
