"""Checks for errors that show only when the stations and classes are taken together."""

import math
from collections.abc import Iterator

from qcli.model.core import POLICIES, Model, PerSize, Shortest, TaskClass, Visit, steps_of
from qcli.model.features import features_of
from qcli.model.reach import first_stations, reachable_by_next, reachable_stations, route_stations
from qcli.model.validation import KeyProblem
from qcli.text.wording import quoted

_MIN_EXIT_PROBABILITY = 1e-9  # less than this is taken to be rounding
_POLICY_FEATURES = frozenset(
    {
        *(f"discipline:{policy}" for policy in POLICIES),
        *("classes", "general_service", "patience", "allot", "success", "reward", "size"),
        *("expires:in_service", "expires:unnoticed", "completion:unnoticed"),
    }
)
_POLICY_OBSTACLES = {
    "servers": "more than one server",
    "infinite_servers": "more than one server",
    "network": "several stations or a route",
    "general_arrivals": "arrivals that are not Poisson",
    "general_patience": "patience that is not exponential",
    "priority": "priorities",
}


def model_problems(model: Model) -> Iterator[KeyProblem]:
    """Yield every such error of a model, at the path of the key to fix."""
    yield from missing_services(model)
    yield from _routes_without_exit(model)
    yield from _unserved_classes(model)
    yield from _ps_with_priorities(model)
    for tasks in model.classes:
        place = ("classes", tasks.name)
        if not route_stations(tasks.route)[0]:
            yield (*place, "route"), "visits no station. Name one, or leave route out"
        allots = [option.allot or 1.0 for option in tasks.options] or [tasks.allot or math.inf]
        if tasks.completion == "unnoticed" and math.inf in allots:
            yield (
                (*place, "completion"),
                "an unnoticed service would never end. Give a time in allot",
            )
        if tasks.think and tasks.think.mean == 0 and _can_be_turned_away(model, tasks):
            yield (
                (*place, "think"),
                "with think 0, a task that is dropped or superseded would return at the same "
                "instant, without end. Give a think time, "
                "or enough capacity for the population",
            )


def missing_services(model: Model) -> Iterator[KeyProblem]:
    """Yield an error for each class that lacks a service time, or the size that one needs."""
    lacking = {index for index, station in enumerate(model.stations) if not station.service}
    sized = {i for i, station in enumerate(model.stations) if isinstance(station.service, PerSize)}
    for tasks, reached in zip(model.classes, reachable_stations(model), strict=True):
        visits = [step for step in steps_of(tasks.route) if isinstance(step, Visit)]
        own_services = [*(visit.service for visit in visits), *(tasks.service_at or {}).values()]
        # The stations where the class takes the station's service, if that is absent or per_size.
        inherited = frozenset() if tasks.service else reached & (lacking | sized)
        if inherited:
            inherited &= _stations_without_step_service(model, tasks) - set(tasks.service_at or ())
        if absent := sorted(inherited & lacking):
            where = (
                f" at {quoted(model.stations[absent[0]].name)}" if len(model.stations) > 1 else ""
            )
            yield (
                ("classes", tasks.name, "service"),
                f"is missing{where}. Give a time such as 4 min, here or on the station",
            )
        needs_size = inherited & sized or any(
            isinstance(s, PerSize) for s in (tasks.service, *own_services)
        )
        if needs_size and not tasks.size and not any(visit.size for visit in visits):
            yield ("classes", tasks.name, "size"), "is missing, and a per_size service needs it"


def policy_problems(model: Model) -> Iterator[KeyProblem]:
    """Yield an error if the model has a feature that its policy does not support."""
    station = next(station for station in model.stations if station.discipline in POLICIES)
    obstacles = {
        _POLICY_OBSTACLES.get(feature, feature.partition(":")[0])
        for feature in features_of(model) - _POLICY_FEATURES
    }
    if not all(tasks.patience for tasks in model.classes):
        obstacles.add("a class without patience")
    if obstacles:
        yield (
            ("stations", station.name, "discipline"),
            f"{station.discipline} needs one server, Poisson arrivals and exponential patience, "
            f"and does not go with {', '.join(sorted(obstacles))}. Change that, or use fcfs or edf",
        )


def _stations_without_step_service(model: Model, tasks: TaskClass) -> set[int]:
    """Return the stations at which some visit has no service of its own."""
    stations: set[int] = set()
    for step in steps_of(tasks.route):
        if isinstance(step, Shortest):
            stations.update(step.stations)
        elif isinstance(step, Visit) and not step.service:
            stations.add(step.station)
    for station in reachable_by_next(model, tasks, route_stations(tasks.route)[1]):
        stations.update(target for target, _ in model.next_stations(tasks, station))
    return stations


def _routes_without_exit(model: Model) -> Iterator[KeyProblem]:
    """Yield an error for each loop of `next` that tasks cannot leave."""
    everywhere = frozenset(range(len(model.stations)))
    shared = (
        _stations_without_exit(model, TaskClass(""), everywhere)
        if any(s.next for s in model.stations)
        else ()
    )
    reported: set[tuple[str, ...]] = set()
    for tasks in model.classes:
        if not shared and not tasks.next:
            continue
        reached = reachable_by_next(model, tasks, route_stations(tasks.route)[1])
        trap = sorted(
            _stations_without_exit(model, tasks, reached)
            if tasks.next
            else reached.intersection(shared)
        )
        if not trap:
            continue
        own = set(trap) & set(tasks.next or ())
        place = ("classes", tasks.name) if own else ("stations", model.stations[trap[0]].name)
        names = ", ".join(quoted(model.stations[station].name) for station in trap[:6])
        if place not in reported:
            reported.add(place)
            yield (
                (*place, "next"),
                f"the route never ends: no task leaves from {names}. "
                "Let the shares at one of them add up to less than 1",
            )


def _stations_without_exit(
    model: Model, tasks: TaskClass, stations: frozenset[int]
) -> frozenset[int]:
    """Return those of the stations from which no sequence of `next` leads out."""
    senders: dict[int, list[int]] = {}
    frontier = []
    for station in stations:
        next_stations = model.next_stations(tasks, station)
        if sum(share for _, share in next_stations) < 1 - _MIN_EXIT_PROBABILITY:
            frontier.append(station)
        for target, _ in next_stations:
            senders.setdefault(target, []).append(station)
    free = set(frontier)
    while frontier:
        newly = set(senders.get(frontier.pop(), ())) - free
        free |= newly
        frontier += newly
    return stations - free


def _unserved_classes(model: Model) -> Iterator[KeyProblem]:
    """Yield an error for each class that visits a station where no group serves it."""
    for index, station in enumerate(model.stations):
        if not station.groups or any(group.classes is None for group in station.groups):
            continue
        served = frozenset().union(*(group.classes or () for group in station.groups))
        for position, reached in enumerate(reachable_stations(model)):
            if index in reached and position not in served:
                name = quoted(model.classes[position].name)
                yield (
                    ("stations", station.name, "servers"),
                    f"no group serves {name}. Add it to one",
                )


def _ps_with_priorities(model: Model) -> Iterator[KeyProblem]:
    """Yield an error where processor sharing has several priorities and no rule for them."""
    sharing = [
        index
        for index, s in enumerate(model.stations)
        if (s.discipline, s.preemption, s.priorities) == ("ps", "none", "obey")
    ]
    if not sharing or not features_of(model) & {"priority", "step_priority"}:
        return
    levels: dict[int, set[int]] = {index: set() for index in sharing}
    for tasks, reached in zip(model.classes, reachable_stations(model), strict=True):
        for index in reached.intersection(levels):
            levels[index].add(tasks.priority)
        for step in steps_of(tasks.route):
            if isinstance(step, Visit) and step.priority is not None and step.station in levels:
                levels[step.station].add(step.priority)
    for index in sharing:
        if len(levels[index]) > 1:
            yield (
                ("stations", model.stations[index].name, "discipline"),
                "ps has tasks of several priorities here. Add preemption: resume to serve the "
                "higher ones first, or priorities: ignore to share among all",
            )


def _can_be_turned_away(model: Model, tasks: TaskClass) -> bool:
    """Return whether a task of a closed class can be lost as it arrives."""
    max_tasks = sum(other.population or math.inf for other in model.classes)
    if tasks.supersede and (tasks.population or 0) > 1:
        return True
    if any(share == 1 and present < max_tasks for present, share in tasks.balk):
        return True
    for station in (model.stations[index] for index in first_stations(tasks.route)):
        section = (station.sections or {}).get(model.class_index[tasks.name], math.inf)
        if (station.capacity or math.inf) < max_tasks or section < (tasks.population or 0):
            return True
    return False
