"""One independent replication: its memory, and the calls to the kernel that advance it."""

import ctypes
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qcli.errors import NoAnswerError
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.compiler.cache import kernel
from qcli.simulation.deadlock import raise_if_deadlocked
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.pool import POOL_MARGIN
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.tallies import ROUNDING
from qcli.simulation.kernel.world import (
    CellTally,
    ControlSums,
    Event,
    SlotDuration,
    Timer,
    TraceRow,
    World,
)
from qcli.simulation.lowering.plan import SimulationPlan
from qcli.simulation.lowering.tables import blank, copied, dtype_of, stream_key

# The kernel returns to Python after a number of events that adapts to their cost.
_FIRST_PAUSE_INTERVAL, _MAX_PAUSE_INTERVAL = 2**6, 2**17
_PAUSE_SECONDS = 0.05
_MAX_AT_ONE_INSTANT = 2**23  # more events at one instant are taken to be an infinite loop
_FIRST_POOL = 64
_PHASES = 40
MAX_TASKS = 2**22  # present at once, in all replications together
_INVARIANTS = {
    codes.TASKS_CONSERVED: "tasks are conserved",
    codes.SERVERS_CONSERVED: "servers are conserved",
    codes.NO_IDLING: "no server idles beside a task that it could serve",
    codes.CAPACITY_RESPECTED: "no buffer overflows, or has space while a task is blocked",
    codes.PRIORITY_RESPECTED: "no task waits for one that it could preempt",
    codes.TIME_FORWARD: "time never runs backwards",
}
WARMUP_SUMS = ("area", "response", "arrivals")  # the sums that the warm-up test uses
_WARMUP_COLUMNS = [list(CellTally.__annotations__).index(name) for name in WARMUP_SUMS]
_SUMS = {
    "tallies": CellTally,
    "bins": ctypes.c_double,
    "spans": SlotDuration,
    "controls": ControlSums,
}


class Checkpoint(NamedTuple):
    """A point to advance to: a time, or with a horizon a number of runs."""

    until: float
    batch: int = 0  # the batch that the measurements are added to
    discards_earlier: bool = False  # discard all earlier measurements as warm-up
    is_last: bool = True  # it ends a block of the warm-up test


class TooManyTasksError(Exception):
    """The tasks present no longer fit in memory."""


class HaltedError(Exception):
    """The run was stopped, because its deadline passed or its result is no longer wanted."""


def _aligned_world(world: bytes) -> World:
    return World.from_buffer(copied(np.frombuffer(world, np.uint8)).data)


class Replication:
    """The state of one replication. It can be pickled, and does not hold its plan."""

    def __init__(
        self, plan: SimulationPlan, seed: int, index: int, count: int, batch_count: int = 1
    ) -> None:
        self.index, self._most_tasks = index, max(MAX_TASKS // count, 2**12)
        self.world = world = _aligned_world(plan.head)
        world.seed = stream_key(seed, index)
        # If all replications ended at the same times, counts of regular arrivals would be biased.
        even = plan.time_slots.period or plan.time_slots.horizon
        self.time_scale = 1.0 if even else 0.9 + 0.2 * (stream_key(index, seed) % 2**32) / 2**32
        # Likewise, if fixed times are out of step with the period, each replication starts
        # measuring after a different number of periods, and so at a different phase.
        periods_ahead = index % _PHASES if plan.is_out_of_step else 0
        self.phase_offset = periods_ahead * (plan.time_slots.period or 0.0)
        self.tables = {name: copied(records) for name, records in plan.changing.items()}
        self.tables["rows"] = np.zeros(world.row_limit + POOL_MARGIN, dtype_of(TraceRow))
        slots = world.unmeasured_slot + 1
        shapes = ((slots, world.cell_count), (slots, world.bin_count), (slots,), (1,))
        self.sums = {
            name: blank(dtype_of(kind), batch_count, *shape)
            for (name, kind), shape in zip(_SUMS.items(), shapes, strict=True)
        }
        self.history: list[Floats] = []  # the warm-up test's sums, for each block
        self._warmup_totals = self._totals()
        # The plan and the batch that the world points to.
        self._bound: tuple[SimulationPlan | None, int] = None, 0
        self._pause_interval = _FIRST_PAUSE_INTERVAL
        self._resize(_FIRST_POOL)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "world": bytes(self.world), "_bound": (None, 0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, world=_aligned_world(state["world"]))

    @property
    def tasks(self) -> Array:
        """The task records used so far, including free ones."""
        return self.tables["tasks"][: self.world.first_unused]

    def advance(
        self,
        plan: SimulationPlan,
        stops: Iterable[Checkpoint],
        halted: Callable[[], bool] = lambda: False,
        take_rows: Callable[[Array], None] | None = None,
    ) -> None:
        """Run through the checkpoints in turn.

        It raises HaltedError as soon as `halted()` is true. `take_rows` receives the rows of a
        trace.
        """
        if self._bound[0] is not plan:
            self._bind({**plan.fixed, **self.tables})
        for stop in stops:
            if stop.discards_earlier:
                self._discard_measurements()
            if self._bound[0] is not plan or self._bound[1] != stop.batch:
                self._bind({name: sums[stop.batch] for name, sums in self.sums.items()})
                self._bound = plan, stop.batch
            if plan.time_slots.horizon:
                self.world.until = math.inf
                self.world.runs_wanted = int(stop.until)
            else:
                # Events at the very end are included, whichever way their times were rounded.
                until = stop.until * self.time_scale + self.phase_offset
                self.world.until = until * (1 + ROUNDING) if self.world.has_ties else until
            self._run(plan, halted, take_rows)
            if stop.is_last and not plan.time_slots.horizon:
                before, self._warmup_totals = self._warmup_totals, self._totals()
                self.history.append(self._warmup_totals - before)
        if not plan.time_slots.horizon:
            raise_if_deadlocked(plan, self.tables, self.world)

    def _discard_measurements(self) -> None:
        for name, sums in self.sums.items():
            (sums if name == "controls" else sums[:, :-1])[...] = 0
        self._warmup_totals = self._totals()

    def _totals(self) -> Floats:
        kept = self.sums["tallies"][:, :-1]
        return np.asarray(kept[..., None].view(float)[..., _WARMUP_COLUMNS].sum(axis=(0, 1)).T)

    def _run(
        self,
        plan: SimulationPlan,
        halted: Callable[[], bool],
        take_rows: Callable[[Array], None] | None,
    ) -> None:
        """Call the kernel until it finishes, providing whatever it returns to ask for."""
        world, advance = self.world, kernel(plan.variant)
        instant, alive, sequence = (world.now, world.runs), world.alive, world.sequence
        world.events_until_pause, resumed_at = self._pause_interval, time.perf_counter()
        while True:
            status = advance(world)
            if take_rows and world.row_count:
                take_rows(self.tables["rows"][: world.row_count])
                world.row_count = 0
            if world.first_unused + POOL_MARGIN > world.pool_size:
                raise_if_deadlocked(plan, self.tables, world)
                self._resize(2 * world.pool_size)
            if status == codes.FINISHED:
                return
            if status == codes.PAUSED:
                before, resumed_at = resumed_at, time.perf_counter()
                self._adapt_pause_interval(resumed_at - before)
                if (world.now, world.runs) != instant or world.alive > alive + _FIRST_POOL:
                    instant, alive, sequence = (world.now, world.runs), world.alive, world.sequence
                elif world.sequence > sequence + _MAX_AT_ONE_INSTANT:
                    status = codes.LOOPING
            self._handle_status(plan, status)
            if halted():
                raise HaltedError

    def _adapt_pause_interval(self, seconds: float) -> None:
        """Aim the next pause at `_PAUSE_SECONDS`, given how long the last interval took."""
        factor = min(_PAUSE_SECONDS / max(seconds, 1e-9), 8)
        self.world.events_until_pause = self._pause_interval = min(
            math.ceil(self._pause_interval * factor), _MAX_PAUSE_INTERVAL
        )

    def _handle_status(self, plan: SimulationPlan, status: int) -> None:
        if status == codes.NEEDS_RULE:
            from qcli.simulation.policy import fill_action

            fill_action(plan, self.world)
        elif status == codes.MAY_BE_DEADLOCKED:
            raise_if_deadlocked(plan, self.tables, self.world)
        elif status == codes.LOOPING:
            raise NoAnswerError(
                "the clock has stopped: tasks circulate without taking any time. Look for a loop"
                " in which every service, think or retry time is 0, or in which a source with no"
                " think time is always dropped."
            )
        elif status in _INVARIANTS:
            raise AssertionError(
                f"invariant broken at time {self.world.now}: {_INVARIANTS[status]}"
            )

    def _resize(self, size: int) -> None:
        """Resize the task pool and the tables that grow with it."""
        if size > 2 * self._most_tasks - 1:
            raise TooManyTasksError
        world = self.world
        timers = world.task_timers + 2 * size
        wanted = {
            "tasks": (Task, size),
            "counters": (ctypes.c_int64, size * world.depth),
            "timers": (Timer, timers),
            "timer_errors": (ctypes.c_double, timers if world.has_ties else 1),
            "events": (Event, timers + 2),
        }
        for name, (kind, count) in wanted.items():
            old = self.tables.get(name)
            self.tables[name] = blank(dtype_of(kind), count) if old is None else copied(old, count)
        world.pool_size = size
        self._bind({name: self.tables[name] for name in wanted})

    def _bind(self, tables: dict[str, Array]) -> None:
        """Point the world's fields of these names at the arrays."""
        words = memoryview(self.world).cast("B").cast("Q")
        for name, records in tables.items():
            words[getattr(World, name).offset // 8] = records.ctypes.data
