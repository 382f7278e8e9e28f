"""Measurements, gathered on the fly in memory that does not grow with the run.

What adds up over classes is counted once, in the narrowest cell that there is for it. Python adds
the cells of the classes to that of their station, or of the system.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import apart, float_bits, inline, seldom
from qcli.simulation.kernel.records import Group, Task
from qcli.simulation.kernel.sampling import locate
from qcli.simulation.kernel.world import Cell, Scale, Tally, World

ROUNDING = 2.0**-48  # of a time on the clock


@inline
def tally_of(w: World, slot: int, c: int) -> Tally:
    return w.tallies[slot * w.cell_count + c]


@inline
def _bin(scale: Scale, value: float) -> int:
    return (float_bits(min(max(value, scale.low), scale.high)) >> scale.shift) - scale.first


@inline
def time_bin(w: World, time: float) -> int:
    return _bin(w.time_bins, time)


@inline
def weigh_number(w: World, slot: int, c: int, weight: float, may_be_empty: bool) -> None:
    cell, tally = w.cells[c], tally_of(w, slot, c)
    tally.area += weight * cell.present
    if w.spreads:
        tally.area_squared += weight * cell.present * cell.present
    if may_be_empty:
        tally.idle += weight * _is_empty(cell)
    if seldom(cell.number_cuts >= 0):
        place = locate(w, w.number_cuts.first, w.number_cuts.count, cell.present)
        w.bins[slot * w.bin_count + cell.number_cuts + place] += weight


@inline
def _is_empty(cell: Cell) -> float:
    """1 or 0, without a branch that the processor could not predict."""
    return max(1 - cell.present, 0.0)


@inline
def count_present(w: World, c: int, change: int) -> None:
    cell = w.cells[c]
    weigh_number(w, w.state_slot, c, w.now - cell.since, change >= 0)
    cell.since = w.now
    cell.present += change


@inline
def count_at_station(w: World, task: Task, change: int) -> None:
    count_present(w, task.station, change)
    if w.by_class and task.cell != task.station:
        count_present(w, task.cell, change)


@inline
def count_in_system(w: World, task: Task, change: int) -> None:
    count_present(w, w.system, change)
    if w.by_class and w.sources[task.source].cell != w.system:
        count_present(w, w.sources[task.source].cell, change)


def weigh_storage(w: World, slot: int, c: int, weight: float) -> None:
    cell = w.cells[c]
    tally_of(w, slot, c).stored += weight * cell.storage
    if cell.storage_bins >= 0:
        w.bins[slot * w.bin_count + cell.storage_bins + _bin(w.size_bins, cell.storage)] += weight


def store(w: World, c: int, size: float, change: int) -> None:
    cell = w.cells[c]
    weigh_storage(w, w.state_slot, c, w.now - cell.stored_since)
    cell.stored_since = w.now
    cell.storing += change
    cell.storage = cell.storage + change * size if cell.storing else 0.0


def count_storage(w: World, task: Task, change: int) -> None:
    node, own = w.stations[task.station].node_cell, w.sources[task.source].cell
    if task.size > 0:
        store(w, task.station, task.size, change)
        if task.cell != task.station:
            store(w, task.cell, task.size, change)
        if node >= 0:
            store(w, node, task.size, change)
        if w.system >= 0:
            store(w, w.system, task.size, change)
        if own != w.system:
            store(w, own, task.size, change)


def count_duty(w: World, group: Group, change: int) -> None:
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
    _add_busy(w, slot, task.cell, serving, overhead)
    if w.groups[task.group].cell >= 0:
        _add_busy(w, slot, w.groups[task.group].cell, serving, overhead)
    if w.system >= 0:
        _add_busy(w, slot, w.sources[task.source].cell, serving, 0.0)


@inline
def _counting_slot(w: World, slot: int) -> int:
    """On the boundary of two slots, an arrival or a completion counts in the earlier."""
    return w.count_slot if w.ties and slot == w.slot else slot


@inline
def count_arrival(w: World, slot: int, c: int, whole: int, service: float) -> None:
    """`whole` is the cell of all classes at that place."""
    slot = _counting_slot(w, slot)
    tally = tally_of(w, slot, c)
    tally.arrivals += 1
    tally.offered += service
    tally.cycles += _is_empty(w.cells[c])
    if w.by_class and c != whole:
        tally_of(w, slot, whole).cycles += _is_empty(w.cells[whole])


@inline
def count_finish(w: World, c: int) -> None:
    tally_of(w, _counting_slot(w, w.slot), c).finished += 1


def count_drop(w: World, slot: int, c: int, task: Task, admitted: bool) -> None:
    if c >= 0:
        tally = tally_of(w, slot, c)
        tally.dropped += 1
        if admitted:
            tally.dropped_inside += 1
        else:
            tally.reward_offered += w.sources[task.source].reward


@inline
def count_outcome(w: World, slot: int, c: int, task: Task, outcome: int, worth: float) -> None:
    tally = tally_of(w, slot, c)
    tally.succeeded += worth
    if outcome == codes.ABANDONED or outcome == codes.SUPERSEDED:
        tally.abandoned += 1
    if w.rewarded:
        tally.reward_gained += worth * w.sources[task.source].reward


@inline
def count_stay(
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
    cell, tally, bins = w.cells[c], tally_of(w, slot, c), slot * w.bin_count
    tally.left += 1
    tally.delayed += delayed
    tally.wait += wait
    tally.response += response
    if w.spreads:
        tally.wait_squared += wait * wait
        tally.response_squared += response * response
    if w.rewarded:
        tally.reward_offered += w.sources[task.source].reward
    if cell.wait_bins >= 0:
        w.bins[bins + cell.wait_bins + time_bin(w, wait)] += 1
    if cell.response_bins >= 0:
        w.bins[bins + cell.response_bins + time_bin(w, response)] += 1
    if seldom(cell.wait_cuts >= 0) and reached:
        _count_within(w, bins + cell.wait_cuts, w.wait_cuts, wait)
    if seldom(cell.response_cuts >= 0) and finished:
        _count_within(w, bins + cell.response_cuts, w.response_cuts, response)


def _count_within(w: World, offset: int, cuts: Scale, time: float) -> None:
    w.bins[offset + locate(w, cuts.first, cuts.count, time - w.now * ROUNDING)] += 1


@apart
def write_row(w: World, task: Task, node: int, outcome: int) -> None:
    row = w.rows[w.row_count]
    row.serial, row.source, row.node, row.outcome = task.serial, task.source, node, outcome
    row.machine, row.arrived, row.started = task.machine, task.arrived, task.started
    row.ended, row.waited, row.spent = w.now, task.waited, task.spent
    w.row_count += 1
    if w.row_count >= w.row_limit:
        w.status = codes.TRACE_FULL
