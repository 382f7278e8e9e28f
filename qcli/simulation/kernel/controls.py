"""Control variates: sums whose mean is zero in any model, and that move with the waits.

A fresh draw less its mean, times anything known before it, has mean zero. Here a draw is valued by
the work that it adds in a direction, and multiplied by the work already owed there. That work need
only be a fair guess: a poor one costs variance, and never bias. Each direction has a lane.
"""

from qcli.simulation.kernel.primitives import apart, inline
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.vec4 import Lanes, alike, between
from qcli.simulation.kernel.world import World

RANKS = 2**24  # more than there are priorities


@inline
def level_key(station: int, rank: int) -> float:
    return float(station * RANKS + rank)


@inline
def _in_its_lanes(w: World, task: Task, value: float) -> Lanes:
    return between(w.ledger.first, task.level, w.ledger.last, value)


@inline
def pass_time(w: World, time: float) -> None:
    if w.controlled:
        ledger, elapsed = w.ledger, time - w.now
        left = ledger.work - ledger.drain * elapsed
        ledger.area += (ledger.work + left) * elapsed
        ledger.work = left
    w.now = time


@inline
def owe(w: World, task: Task, work: Lanes) -> None:
    w.ledger.work += work
    task.owed += work


@inline
def note_launch(w: World, task: Task) -> None:
    if w.controlled:
        owe(w, task, w.stakes[task.source].work)


@inline
def note_discard(w: World, task: Task) -> None:
    if w.controlled:
        w.ledger.work -= task.owed


@inline
def note_draw(w: World, task: Task, surprise: Lanes) -> None:
    control = w.controls[0]
    control.draws += surprise
    control.draws_by_work += surprise * w.ledger.work
    owe(w, task, surprise)


@inline
def note_service(w: World, task: Task, surprise: float, variance: float, fresh: bool) -> None:
    if w.controlled:
        if fresh:
            note_draw(w, task, _in_its_lanes(w, task, surprise))
            w.controls[0].squares += _in_its_lanes(w, task, surprise * surprise - variance)
        else:
            owe(w, task, _in_its_lanes(w, task, surprise))


@inline
def note_start(w: World, task: Task) -> None:
    if w.controlled:
        w.ledger.drain += _in_its_lanes(w, task, task.rate)


@inline
def note_progress(w: World, task: Task, served: float, stops: bool) -> None:
    if w.controlled:
        rate = _in_its_lanes(w, task, task.rate)
        task.owed -= rate * served
        if stops:
            w.ledger.drain -= rate


@inline
def note_poisson_arrival(w: World, k: int, count: int) -> None:
    if w.controlled:
        control, jump = w.controls[0], w.stakes[k].work * float(count)
        control.arrivals_by_work += jump * w.ledger.work
        control.arrivals += jump
        control.squares += jump * jump


@inline
def _settle(w: World) -> None:
    """Take off what Poisson arrivals were expected to add, since their rate last changed."""
    ledger, control = w.ledger, w.controls[0]
    elapsed = w.now - ledger.settled
    control.arrivals -= ledger.inflow * elapsed
    control.arrivals_by_work -= ledger.inflow * ledger.area * 0.5
    control.squares -= ledger.inflow_squared * elapsed
    ledger.area, ledger.settled = alike(0.0), w.now


@apart
def note_gap(w: World, k: int, count: int, gap: float) -> None:
    source, control, stake = w.sources[k], w.controls[0], w.stakes[k].work
    law = w.laws[source.gap]
    batch = w.laws[source.batch].mean if source.batch else 1.0
    load = stake * (batch / law.mean)
    surprise, extra = load * (law.mean - gap), stake * (count - batch)
    control.arrivals += surprise + extra
    control.arrivals_by_work += surprise * (w.ledger.work + stake * float(count))
    control.arrivals_by_work += extra * w.ledger.work
    control.squares += surprise * surprise - load * load * law.variance


@apart
def note_rate(w: World, k: int, change: float) -> None:
    source, stake = w.sources[k], w.stakes[k].work
    mean, variance = 1.0, 0.0
    if source.batch:
        mean, variance = w.laws[source.batch].mean, w.laws[source.batch].variance
    _settle(w)
    w.ledger.inflow += stake * (change * mean)
    w.ledger.inflow_squared += stake * stake * (change * (variance + mean * mean))


def note_ends(w: World, sign: float) -> None:
    _settle(w)
    w.controls[0].work_change += w.ledger.work * sign
    w.controls[0].square_change += w.ledger.work * w.ledger.work * sign


def empty_ledger(w: World) -> None:
    ledger = w.ledger
    ledger.work = ledger.drain = ledger.area = ledger.inflow = ledger.inflow_squared = alike(0.0)
    ledger.settled = 0.0
