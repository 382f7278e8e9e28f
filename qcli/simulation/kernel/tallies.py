"""Measurements, accumulated in memory that does not grow with the length of the run.

A sum that is additive over classes is counted once, in the most specific cell that exists. Python
later adds the cells of the classes to the cell of their station or of the system.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import float_bits, inline, noinline, unlikely
from qcli.simulation.kernel.records import GroupRecord, Task
from qcli.simulation.kernel.sampling import locate
from qcli.simulation.kernel.world import BinScale, Cell, CellTally, World

ROUNDING = 2.0**-48  # the relative rounding error allowed in a clock time


@inline
def tally_of(w: World, slot: int, c: int) -> CellTally:
    """Return the sums of cell `c` in a time slot."""
    return w.tallies[slot * w.cell_count + c]


@inline
def _bin(scale: BinScale, value: float) -> int:
    return (float_bits(min(max(value, scale.low), scale.high)) >> scale.shift) - scale.first


@inline
def time_bin(w: World, time: float) -> int:
    """Return the histogram bin of a wait or response time."""
    return _bin(w.time_bins, time)


@inline
def accumulate_number(w: World, slot: int, c: int, weight: float, may_be_empty: bool) -> None:
    """Add the number present in cell `c` to its sums, with this weight."""
    cell, tally = w.cells[c], tally_of(w, slot, c)
    tally.area += weight * cell.present
    if w.measures_variance:
        tally.area_squared += weight * cell.present * cell.present
    if may_be_empty:
        tally.idle += weight * _is_empty(cell)
    if unlikely(cell.number_cuts >= 0):
        place = locate(w, w.number_cuts.first, w.number_cuts.count, cell.present)
        w.bins[slot * w.bin_count + cell.number_cuts + place] += weight


@inline
def _is_empty(cell: Cell) -> float:
    """Return 1 if the cell is empty and 0 if not, without a hard-to-predict branch."""
    return max(1 - cell.present, 0.0)


@inline
def count_present(w: World, c: int, change: int) -> None:
    """Change the number present in cell `c`, after integrating the old number up to now."""
    cell = w.cells[c]
    accumulate_number(w, w.state_slot, c, w.now - cell.since, change >= 0)
    cell.since = w.now
    cell.present += change


@inline
def count_at_station(w: World, task: Task, change: int) -> None:
    """Change the number present at the task's station, overall and for its class."""
    count_present(w, task.station, change)
    if w.by_class and task.cell != task.station:
        count_present(w, task.cell, change)


@inline
def count_in_system(w: World, task: Task, change: int) -> None:
    """Change the number present in the network, overall and for the task's class."""
    count_present(w, w.system, change)
    if w.by_class and w.sources[task.source].cell != w.system:
        count_present(w, w.sources[task.source].cell, change)


def accumulate_storage(w: World, slot: int, c: int, weight: float) -> None:
    """Add the storage in use in cell `c` to its sums, with this weight."""
    cell = w.cells[c]
    tally_of(w, slot, c).stored += weight * cell.storage
    if cell.storage_bins >= 0:
        w.bins[slot * w.bin_count + cell.storage_bins + _bin(w.size_bins, cell.storage)] += weight


def update_storage(w: World, c: int, size: float, change: int) -> None:
    """Add (`change` = 1) or remove (-1) an item in cell `c`, after integrating up to now."""
    cell = w.cells[c]
    accumulate_storage(w, w.state_slot, c, w.now - cell.stored_since)
    cell.stored_since = w.now
    cell.storing += change
    cell.storage = cell.storage + change * size if cell.storing else 0.0


def count_storage(w: World, task: Task, change: int) -> None:
    """Add or remove the task's size in every cell that includes it."""
    node, own = w.stations[task.station].node_cell, w.sources[task.source].cell
    if task.size > 0:
        update_storage(w, task.station, task.size, change)
        if task.cell != task.station:
            update_storage(w, task.cell, task.size, change)
        if node >= 0:
            update_storage(w, node, task.size, change)
        if w.system >= 0:
            update_storage(w, w.system, task.size, change)
        if own != w.system:
            update_storage(w, own, task.size, change)


def count_duty(w: World, group: GroupRecord, change: int) -> None:
    """Change a group's number of servers on duty, after integrating the old number up to now."""
    tally_of(w, w.state_slot, group.station).duty += group.duty * (w.now - group.duty_since)
    group.duty_since = w.now
    group.duty += change


@inline
def _add_busy(w: World, slot: int, c: int, serving: float, overhead: float) -> None:
    tally = tally_of(w, slot, c)
    tally.serving += serving
    if overhead > 0:
        tally.overhead += overhead


@inline
def count_busy(w: World, slot: int, task: Task, serving: float, overhead: float) -> None:
    """Add server time spent on the task to every cell that includes it."""
    _add_busy(w, slot, task.cell, serving, overhead)
    if w.groups[task.group].cell >= 0:
        _add_busy(w, slot, w.groups[task.group].cell, serving, overhead)
    if w.system >= 0:
        _add_busy(w, slot, w.sources[task.source].cell, serving, 0.0)


@inline
def _counting_slot(w: World, slot: int) -> int:
    """Return the slot for an arrival or completion. On a boundary it is the earlier slot."""
    return w.count_slot if w.has_ties and slot == w.slot else slot


@inline
def count_arrival(w: World, slot: int, c: int, total_cell: int, service: float) -> None:
    """Count an arrival in cell `c`. `total_cell` is the cell of all classes at that place."""
    slot = _counting_slot(w, slot)
    tally = tally_of(w, slot, c)
    tally.arrivals += 1
    tally.offered += service
    tally.cycles += _is_empty(w.cells[c])
    if w.by_class and c != total_cell:
        tally_of(w, slot, total_cell).cycles += _is_empty(w.cells[total_cell])


@inline
def count_finish(w: World, c: int) -> None:
    """Count a completed service in cell `c`."""
    tally_of(w, _counting_slot(w, w.slot), c).finished += 1


def count_drop(w: World, slot: int, c: int, task: Task, admitted: bool) -> None:
    """Count a task that balked or was dropped. `admitted`: it was already in the network."""
    if c >= 0:
        tally = tally_of(w, slot, c)
        tally.dropped += 1
        if admitted:
            tally.dropped_inside += 1
        else:
            tally.reward_offered += w.sources[task.source].reward


@inline
def count_outcome(w: World, slot: int, c: int, task: Task, outcome: int, success: float) -> None:
    """Count the success, abandonment and reward of a task that leaves cell `c`."""
    tally = tally_of(w, slot, c)
    tally.succeeded += success
    if outcome == codes.ABANDONED or outcome == codes.SUPERSEDED:
        tally.abandoned += 1
    if w.measures_reward:
        tally.reward_gained += success * w.sources[task.source].reward


@inline
def count_sojourn(
    w: World,
    slot: int,
    c: int,
    task: Task,
    wait: float,
    response: float,
    delayed: int,
    reached: bool,
    finished: bool,
) -> None:
    """Record the wait and response time of a task that leaves cell `c`.

    `wait_within` counts it only if it `reached` a server, and `response_within` only if it
    `finished`.
    """
    cell, tally, bins = w.cells[c], tally_of(w, slot, c), slot * w.bin_count
    tally.departures += 1
    tally.delayed += delayed
    tally.wait += wait
    tally.response += response
    if w.measures_variance:
        tally.wait_squared += wait * wait
        tally.response_squared += response * response
    if w.measures_reward:
        tally.reward_offered += w.sources[task.source].reward
    if cell.wait_bins >= 0:
        w.bins[bins + cell.wait_bins + time_bin(w, wait)] += 1
    if cell.response_bins >= 0:
        w.bins[bins + cell.response_bins + time_bin(w, response)] += 1
    if unlikely(cell.wait_cuts >= 0) and reached:
        _count_within(w, bins + cell.wait_cuts, w.wait_cuts, wait)
    if unlikely(cell.response_cuts >= 0) and finished:
        _count_within(w, bins + cell.response_cuts, w.response_cuts, response)


def _count_within(w: World, offset: int, cuts: BinScale, time: float) -> None:
    w.bins[offset + locate(w, cuts.first, cuts.count, time - w.now * ROUNDING)] += 1


@noinline
def write_row(w: World, task: Task, node: int, outcome: int) -> None:
    """Append a visit to the trace buffer. It sets TRACE_FULL when the buffer is full."""
    row = w.rows[w.row_count]
    row.serial, row.source, row.node, row.outcome = task.serial, task.source, node, outcome
    row.server, row.arrived, row.started = task.server, task.arrived, task.started
    row.ended, row.waited, row.time_served = w.now, task.waited, task.time_served
    w.row_count += 1
    if w.row_count >= w.row_limit:
        w.status = codes.TRACE_FULL
