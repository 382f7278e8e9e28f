"""The stations that the tasks of each class can reach."""

from qcli.model.core import Model, Repeat, Route, Step, TaskClass, Visit, branches


def reachable_stations(model: Model) -> list[frozenset[int]]:
    """Return, for each class, every station that its route or `next` can lead to."""
    return model.memoized(_find_reachable)


def _find_reachable(model: Model) -> list[frozenset[int]]:
    shared = _StationRouting(model)
    reached = []
    for tasks in model.classes:
        visited, last = route_stations(tasks.route)
        onward = (
            shared.reachable(last) if tasks.next is None else reachable_by_next(model, tasks, last)
        )
        reached.append(onward if visited <= onward else visited | onward)
    return reached


class _StationRouting:
    """Reachability under the stations' own `next`. The stations of a loop share one search."""

    def __init__(self, model: Model) -> None:
        self.stations = model.stations
        self.known: dict[int, frozenset[int]] = {}

    def reachable(self, starts: frozenset[int]) -> frozenset[int]:
        found = {self.known.get(start) or self._search(start) for start in starts}
        return found.pop() if len(found) == 1 else frozenset().union(*found)

    def _search(self, start: int) -> frozenset[int]:
        senders: dict[int, list[int]] = {start: []}
        frontier, beyond = [start], set()
        while frontier:
            sender = frontier.pop()
            for station, _ in self.stations[sender].next:
                if station in self.known:
                    beyond.add(self.known[station])
                    continue
                if station not in senders:
                    frontier.append(station)
                senders.setdefault(station, []).append(sender)
        reached, frontier = frozenset(senders).union(*beyond), [start]
        while frontier:  # whatever leads back to the start reaches the same stations
            if (station := frontier.pop()) not in self.known:
                self.known[station] = reached
                frontier += senders[station]
        return reached


def reachable_by_next(model: Model, tasks: TaskClass, starts: frozenset[int]) -> frozenset[int]:
    """Return `starts` and all the stations that `next` leads to from them."""
    seen, frontier = set(starts), list(starts)
    while frontier:
        for station, _ in model.next_stations(tasks, frontier.pop()):
            if station not in seen:
                seen.add(station)
                frontier.append(station)
    return frozenset(seen)


def route_stations(route: Route) -> tuple[frozenset[int], frozenset[int]]:
    """Return the stations that a route can visit, and those at which it can end."""
    visited: set[int] = set()
    last, _ = _walk(route, visited)
    return frozenset(visited), frozenset(last)


def first_stations(route: Route) -> set[int]:
    """Return the stations at which a route can begin."""
    first: set[int] = set()
    for step in route:
        if isinstance(step, Visit):
            return first | {step.station}
        first.update(*map(first_stations, _possible_routes(step)))
        if not can_be_empty((step,)):
            break
    return first


def later_stations(route: Route) -> frozenset[int]:
    """Return a superset of the stations that a route can visit after another visit."""
    if not route or isinstance(route[0], Repeat):
        return route_stations(route)[0]
    later = route_stations(route[1:])[0]
    return later.union(*map(later_stations, _possible_routes(route[0])))


def can_be_empty(route: Route) -> bool:
    """Return whether a task can get through the route without a visit."""
    return _walk(route, set())[1]


def _walk(route: Route, visited: set[int]) -> tuple[set[int], bool]:
    """Add a route's stations to `visited`. Return its last stations, and if it can be empty."""
    last: set[int] = set()
    skippable = True
    for step in route:
        if isinstance(step, Visit):
            visited.add(step.station)
            last, skippable = {step.station}, False
            continue
        walks = [_walk(branch, visited) for branch in _possible_routes(step)]
        ends = set().union(*(stations for stations, _ in walks))
        if any(empty for _, empty in walks):
            last |= ends
        else:
            last, skippable = ends, False
    return last, skippable


def _possible_routes(step: Step) -> list[Route]:
    """Return the routes that a step can take. That is the empty one for a repeat count of 0."""
    routes = [route for weight, route in branches(step) if weight]
    if isinstance(step, Repeat) and 0 in step.count.atoms():
        routes.append(())
    return routes
