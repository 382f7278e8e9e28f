"""Detecting a deadlock: a cycle of blocked tasks that can never be released."""

from collections import Counter

from qcli.errors import NoAnswerError
from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.world import World
from qcli.simulation.lowering.plan import SimulationPlan


def raise_if_deadlocked(plan: SimulationPlan, tables: dict[str, Array], world: World) -> None:
    """Raise NoAnswerError if a replication is deadlocked.

    A buffer is stuck if it is full and no task in it can ever leave. Starting from all full
    buffers, those that can still drain are removed until none is left to remove.
    """
    if world.buffer_count < 3 or (tables["buffers"]["blocked"]["count"] > 0).sum() < 2:
        return
    tasks = tables["tasks"][: world.first_unused]
    tasks = tasks[(tasks["state"] >= codes.WAITING) & (tasks["state"] <= codes.BLOCKED)]
    blocked = tasks[(tasks["state"] == codes.BLOCKED) & (tasks["has_place"] == 0)]
    wanted, target = plan.next_buffers(blocked), plan.fixed["nodes"]["station"][blocked["node"]]
    waits = list(
        zip(blocked["buffer"].tolist(), wanted.tolist(), blocked["group"].tolist(), strict=True)
    )
    waiting = tasks[tasks["state"] == codes.WAITING]
    impatient = tables["sources"]["patience"][waiting["source"]] > 0
    impatient &= (waiting["started"] < 0) | (tables["sources"]["expires"][waiting["source"]] > 0)
    inside = Counter(blocked["buffer"].tolist()) + Counter(waiting["buffer"][~impatient].tolist())
    stuck = {
        buffer for _, buffer, _ in waits if inside[buffer] >= tables["buffers"]["limit"][buffer]
    }
    queued = set(zip(waiting["buffer"].tolist(), waiting["queue"].tolist(), strict=True))
    while True:
        held = Counter(group for _, buffer, group in waits if buffer in stuck)
        can_drain = {buffer for buffer, wants, _ in waits if wants not in stuck}
        can_drain |= {
            buffer for buffer, queue in queued if _can_serve(plan, tables, world, queue, held)
        }
        if not can_drain & stuck:
            break
        stuck -= can_drain
    waits_for = {
        int(s): int(to)
        for s, to, buffer in zip(blocked["station"], target, wanted, strict=True)
        if buffer in stuck
    }
    if cycle := _cycle(waits_for):
        names = " → ".join(plan.model.stations[s].name for s in (*cycle, cycle[0]))
        raise NoAnswerError(
            f"deadlock: {names}. Each of these is full, and its servers hold tasks that wait for"
            " a place at the next. Set when_full: drop at one of them, or remove its capacity."
        )


def _can_serve(
    plan: SimulationPlan, tables: dict[str, Array], world: World, q: int, held: Counter[int]
) -> bool:
    """Return whether queue `q` has, or will get, a server that is not blocked permanently."""
    first, count = tables["queues"][q]["first_link"], tables["queues"][q]["link_count"]
    for g in plan.fixed["links"][first : first + count].tolist():
        group = tables["groups"][g]
        station = plan.model.stations[group["station"]]
        if group["duty"] > held[g]:
            return True
        if shifts := station.shifts:
            later = [t > world.now - world.origin or bool(shifts.period) for t in shifts.starts]
            staff = [
                group["staff"],
                *(n for n, is_later in zip(shifts.values, later, strict=True) if is_later),
            ]
            if len(set(staff)) > 1 and (station.discipline != "ps" or max(staff) > held[g]):
                return True
    return False


def _cycle(waits_for: dict[int, int]) -> list[int]:
    """Return a cycle in the wait-for graph of stations, or an empty list."""
    for start in sorted(waits_for):
        path = [start]
        while (following := waits_for.get(path[-1])) is not None and following not in path:
            path.append(following)
        if following is not None:
            return path[path.index(following) :]
    return []
