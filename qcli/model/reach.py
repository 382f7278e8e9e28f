"""Which stations the tasks of each class can get to."""

from qcli.model.core import Choose, IfBusy, Model, Repeat, Route, Shortest, TaskClass, Visit


def reachable_stations(model: Model) -> list[frozenset[int]]:
    """For each class, every station that its route or `next` can lead to."""
    return model.memoized(_reached_by)


def _reached_by(model: Model) -> list[frozenset[int]]:
    shared = _SharedNext(model)
    reached = []
    for tasks in model.classes:
        visited, last = route_stations(tasks.route)
        onward = (
            shared.following(last) if tasks.next is None else reachable_by_next(model, tasks, last)
        )
        reached.append(onward if visited <= onward else visited | onward)
    return reached


class _SharedNext:
    """Where the stations' own `next` leads. The stations of a loop share one search and one set."""

    def __init__(self, model: Model) -> None:
        self.stations = model.stations
        self.known: dict[int, frozenset[int]] = {}

    def following(self, starts: frozenset[int]) -> frozenset[int]:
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
        while frontier:  # whatever leads back to the start reaches just as far
            if (station := frontier.pop()) not in self.known:
                self.known[station] = reached
                frontier += senders[station]
        return reached


def reachable_by_next(model: Model, tasks: TaskClass, starts: frozenset[int]) -> frozenset[int]:
    """`starts` and all that `next` leads to from them."""
    seen, frontier = set(starts), list(starts)
    while frontier:
        for station, _ in model.next_stations(tasks, frontier.pop()):
            if station not in seen:
                seen.add(station)
                frontier.append(station)
    return frozenset(seen)


def route_stations(route: Route) -> tuple[frozenset[int], frozenset[int]]:
    """The stations that a route can visit, and those at which it can end."""
    visited: set[int] = set()
    last, _ = _walk(route, visited)
    return frozenset(visited), frozenset(last)


def first_stations(route: Route) -> set[int]:
    """The stations at which a route can begin."""
    first: set[int] = set()
    for step in route:
        if isinstance(step, Visit | Shortest):
            return first | ({step.station} if isinstance(step, Visit) else set(step.stations))
        first.update(*map(first_stations, _branches(step)))
        if not can_be_empty((step,)):
            break
    return first


def later_stations(route: Route) -> frozenset[int]:
    """The stations that a route may visit after another visit. It can name too many."""
    if not route or isinstance(route[0], Repeat):
        return route_stations(route)[0]
    later = route_stations(route[1:])[0]
    if isinstance(route[0], Visit | Shortest):
        return later
    return later.union(*map(later_stations, _branches(route[0])))


def can_be_empty(route: Route) -> bool:
    """Whether a task can get through the route without a visit."""
    return _walk(route, set())[1]


def _walk(route: Route, visited: set[int]) -> tuple[set[int], bool]:
    last: set[int] = set()
    skippable = True
    for step in route:
        if isinstance(step, Visit | Shortest):
            ends = {step.station} if isinstance(step, Visit) else set(step.stations)
            visited |= ends
            last, skippable = ends, False
            continue
        walks = [_walk(branch, visited) for branch in _branches(step)]
        ends = set().union(*(stations for stations, _ in walks))
        if any(empty for _, empty in walks):
            last |= ends
        else:
            last, skippable = ends, False
    return last, skippable


def _branches(step: Repeat | Choose | IfBusy) -> list[Route]:
    if isinstance(step, Repeat):
        return [step.route if count else () for count in {bool(n) for n in step.count.atoms()}]
    if isinstance(step, Choose):
        return [branch for _, branch in step.branches]
    return [step.route, step.otherwise]
