"""One independent replication: its state, and running it on."""

import ctypes
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qcli.errors import NoAnswerError
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.compiler.cache import kernel
from qcli.simulation.deadlock import refuse_deadlock
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.pool import SPARE
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.tallies import ROUNDING
from qcli.simulation.kernel.world import Control, Event, Row, Span, Tally, Timer, World
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.tables import blank, copied, dtype_of, stream_key

# The kernel pauses after so many events, a number that adapts to what the model's events cost.
_FIRST_FUEL, _MOST_FUEL = 2**6, 2**17
_PAUSE_SECONDS = 0.05
_MOST_AT_ONE_INSTANT = 2**23  # events scheduled; more are taken to be a loop that takes no time
_FIRST_POOL = 64
_PHASES = 40
MOST_TASKS = 2**22  # present at once, in all replications together
_INVARIANTS = {
    codes.TASKS_CONSERVED: "tasks are conserved",
    codes.SERVERS_CONSERVED: "servers are conserved",
    codes.NO_IDLING: "no server idles beside a task that it could serve",
    codes.ROOM_KEPT: "no room overflows, or has space while a task is blocked",
    codes.PRIORITY_KEPT: "no task waits for one that it could preempt",
    codes.TIME_FORWARD: "time never runs backwards",
}
WATCHED = ("area", "response", "arrivals")  # by the settling test
_WATCHED = [list(Tally.__annotations__).index(name) for name in WATCHED]
_SUMS = {"tallies": Tally, "bins": ctypes.c_double, "spans": Span, "controls": Control}


class Checkpoint(NamedTuple):
    """Run on to `until`, a time or a count of runs, adding what is measured to one bank."""

    until: float
    bank: int = 0
    forgets: bool = False  # all that was measured before, as warm-up
    is_last: bool = True  # of a block of the settling test


class CrowdedError(Exception):
    """The tasks present no longer fit in memory."""


class HaltedError(Exception):
    """The caller no longer wants the result."""


def _placed(world: bytes) -> World:
    return World.from_buffer(copied(np.frombuffer(world, np.uint8)).data)


class Replication:
    """It can be pickled, apart from the plan."""

    def __init__(
        self, plan: SimulationPlan, seed: int, index: int, count: int, banks: int = 1
    ) -> None:
        self.index, self._most_tasks = index, max(MOST_TASKS // count, 2**12)
        self.world = world = _placed(plan.head)
        world.seed = stream_key(seed, index)
        # Ends at the same times in all replications would bias the counts of regular arrivals.
        even = plan.clock.period or plan.clock.horizon
        self.stretch = 1.0 if even else 0.9 + 0.2 * (stream_key(index, seed) % 2**32) / 2**32
        # Likewise where fixed times are out of step with the period: each replication runs a
        # different number of periods ahead, and so is measured at another phase.
        self.lead = index % _PHASES * (plan.clock.period or 0.0) * plan.is_out_of_step
        self.tables = {name: copied(records) for name, records in plan.changing.items()}
        self.tables["rows"] = np.zeros(world.row_limit + SPARE, dtype_of(Row))
        slots = world.trash + 1
        shapes = ((slots, world.cell_count), (slots, world.bin_count), (slots,), (1,))
        self.sums = {
            name: blank(dtype_of(kind), banks, *shape)
            for (name, kind), shape in zip(_SUMS.items(), shapes, strict=True)
        }
        self.history: list[Floats] = []  # what the settling test watches, in each stretch
        self._watched = self._totals()
        self._bound: tuple[SimulationPlan | None, int] = (
            None,
            0,
        )  # what the world's pointers lead to
        self._fuel = _FIRST_FUEL
        self._resize(_FIRST_POOL)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "world": bytes(self.world), "_bound": (None, 0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, world=_placed(state["world"]))

    @property
    def tasks(self) -> Array:
        return self.tables["tasks"][: self.world.unused]

    def advance(
        self,
        plan: SimulationPlan,
        stops: Iterable[Checkpoint],
        halted: Callable[[], bool] = lambda: False,
        take_rows: Callable[[Array], None] | None = None,
    ) -> None:
        if self._bound[0] is not plan:
            self._bind({**plan.fixed, **self.tables})
        for stop in stops:
            if stop.forgets:
                self._forget()
            if self._bound[0] is not plan or self._bound[1] != stop.bank:
                self._bind({name: sums[stop.bank] for name, sums in self.sums.items()})
                self._bound = plan, stop.bank
            if plan.clock.horizon:
                self.world.until = math.inf
                self.world.runs_wanted = int(stop.until)
            else:
                # Events at the very end are included, whichever way their times were rounded.
                until = stop.until * self.stretch + self.lead
                self.world.until = until * (1 + ROUNDING * self.world.ties)
            self._run(plan, halted, take_rows)
            if stop.is_last and not plan.clock.horizon:
                before, self._watched = self._watched, self._totals()
                self.history.append(self._watched - before)
        if not plan.clock.horizon:
            refuse_deadlock(plan, self.tables, self.world)

    def _forget(self) -> None:
        for name, sums in self.sums.items():
            (sums if name == "controls" else sums[:, :-1])[...] = 0
        self._watched = self._totals()

    def _totals(self) -> Floats:
        kept = self.sums["tallies"][:, :-1]
        return np.asarray(kept[..., None].view(float)[..., _WATCHED].sum(axis=(0, 1)).T)

    def _run(
        self,
        plan: SimulationPlan,
        halted: Callable[[], bool],
        take_rows: Callable[[Array], None] | None,
    ) -> None:
        world, advance = self.world, kernel(plan.variant)
        instant, alive, sequence = (world.now, world.runs), world.alive, world.sequence
        world.fuel, refuelled = self._fuel, time.perf_counter()
        while True:
            status = advance(world)
            if take_rows and world.row_count:
                take_rows(self.tables["rows"][: world.row_count])
                world.row_count = 0
            if world.unused + SPARE > world.pool_size:
                refuse_deadlock(plan, self.tables, world)
                self._resize(2 * world.pool_size)
            if status == codes.ARRIVED:
                return
            if status == codes.PAUSED:
                before, refuelled = refuelled, time.perf_counter()
                self._refuel(refuelled - before)
                if (world.now, world.runs) != instant or world.alive > alive + _FIRST_POOL:
                    instant, alive, sequence = (world.now, world.runs), world.alive, world.sequence
                elif world.sequence > sequence + _MOST_AT_ONE_INSTANT:
                    status = codes.LOOPING
            self._serve(plan, status)
            if halted():
                raise HaltedError

    def _refuel(self, seconds: float) -> None:
        """Aim the next pause at `_PAUSE_SECONDS`, given how long the last fuel lasted."""
        factor = min(_PAUSE_SECONDS / max(seconds, 1e-9), 8)
        self.world.fuel = self._fuel = min(math.ceil(self._fuel * factor), _MOST_FUEL)

    def _serve(self, plan: SimulationPlan, status: int) -> None:
        if status == codes.NEEDS_RULE:
            from qcli.simulation.policy import fill_action

            fill_action(plan, self.world)
        elif status == codes.STRANDED:
            refuse_deadlock(plan, self.tables, self.world)
        elif status == codes.LOOPING:
            raise NoAnswerError(
                "the clock has stopped: tasks go round and round and take no time. Look for a loop"
                " in which every service, think or retry time is 0, or in which a source with no"
                " think time is always turned away."
            )
        elif status in _INVARIANTS:
            raise AssertionError(f"at {self.world.now}, it is not so that {_INVARIANTS[status]}")

    def _resize(self, size: int) -> None:
        if size > 2 * self._most_tasks - 1:
            raise CrowdedError
        world = self.world
        timers = world.task_timers + 2 * size
        wanted = {
            "tasks": (Task, size),
            "counters": (ctypes.c_int64, size * world.depth),
            "timers": (Timer, timers),
            "timer_errors": (ctypes.c_double, timers if world.ties else 1),
            "events": (Event, timers + 2),
        }
        for name, (kind, count) in wanted.items():
            old = self.tables.get(name)
            self.tables[name] = blank(dtype_of(kind), count) if old is None else copied(old, count)
        world.pool_size = size
        self._bind({name: self.tables[name] for name in wanted})

    def _bind(self, tables: dict[str, Array]) -> None:
        words = memoryview(self.world).cast("B").cast("Q")
        for name, records in tables.items():
            words[getattr(World, name).offset // 8] = records.ctypes.data
