"""Control variates: sums that have mean zero in any model and are correlated with the waits.

A new draw minus its mean, times anything known before the draw, has mean zero (a martingale
difference). Here each draw is valued by the work that it adds to a control target (a station, down
to some priority), and multiplied by the target's current workload. The workload need only be an
estimate: a poor one reduces the gain but causes no bias. Each target has one lane of a `Vec4`. The
approach follows Henderson and Glynn (2002).
"""

from qcli.simulation.kernel.primitives import inline, noinline
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.vec4 import Vec4, broadcast, select_in_range
from qcli.simulation.kernel.world import World

RANKS = 2**24  # more than the number of priorities in any model


@inline
def level_key(station: int, rank: int) -> float:
    """Encode a station and a priority rank as one number, ordered by station and then by rank."""
    return float(station * RANKS + rank)


@inline
def _for_targets_of(w: World, task: Task, value: float) -> Vec4:
    """Return `value` in the lanes of the targets that include the task's visit, and 0 elsewhere."""
    return select_in_range(w.workload.first, task.level, w.workload.last, value)


@inline
def advance_clock(w: World, time: float) -> None:
    """Move the clock to `time`, draining the workloads at the current service rates."""
    if w.use_controls:
        workload, elapsed = w.workload, time - w.now
        left = workload.work - workload.drain * elapsed
        workload.area += (workload.work + left) * elapsed
        workload.work = left
    w.now = time


@inline
def _add_work(w: World, task: Task, work: Vec4) -> None:
    w.workload.work += work
    task.remaining_work += work


@inline
def track_new_task(w: World, task: Task) -> None:
    """Add a new task's expected work to the workloads."""
    if w.use_controls:
        _add_work(w, task, w.class_workloads[task.source].work)


@inline
def track_departure(w: World, task: Task) -> None:
    """Remove a departing task's remaining work from the workloads."""
    if w.use_controls:
        w.workload.work -= task.remaining_work


@inline
def track_draw(w: World, task: Task, deviation: Vec4) -> None:
    """Add a draw's deviation from its mean, in units of work, to the controls and workloads."""
    control = w.controls[0]
    control.draws += deviation
    control.draws_by_work += deviation * w.workload.work
    _add_work(w, task, deviation)


@inline
def track_service_draw(
    w: World, task: Task, deviation: float, variance: float, fresh: bool
) -> None:
    """Track a service time's deviation from its mean.

    Only a `fresh` draw, independent of the past, enters the controls. Any other corrects the
    workloads alone.
    """
    if w.use_controls:
        if fresh:
            track_draw(w, task, _for_targets_of(w, task, deviation))
            w.controls[0].squares += _for_targets_of(w, task, deviation * deviation - variance)
        else:
            _add_work(w, task, _for_targets_of(w, task, deviation))


@inline
def track_service_start(w: World, task: Task) -> None:
    """Start draining the workloads at the task's service rate."""
    if w.use_controls:
        w.workload.drain += _for_targets_of(w, task, task.rate)


@inline
def track_service_progress(w: World, task: Task, served: float, stops: bool) -> None:
    """Deduct `served` time from the task's remaining work, and stop the drain if it `stops`."""
    if w.use_controls:
        rate = _for_targets_of(w, task, task.rate)
        task.remaining_work -= rate * served
        if stops:
            w.workload.drain -= rate


@inline
def track_poisson_arrival(w: World, k: int, count: int) -> None:
    """Add a Poisson arrival of `count` tasks of class `k` to the controls."""
    if w.use_controls:
        control, jump = w.controls[0], w.class_workloads[k].work * float(count)
        control.arrivals_by_work += jump * w.workload.work
        control.arrivals += jump
        control.squares += jump * jump


@inline
def _subtract_compensator(w: World) -> None:
    """Subtract what Poisson arrivals were expected to add since the last call."""
    workload, control = w.workload, w.controls[0]
    elapsed = w.now - workload.compensated_at
    control.arrivals -= workload.inflow * elapsed
    control.arrivals_by_work -= workload.inflow * workload.area * 0.5
    control.squares -= workload.inflow_squared * elapsed
    workload.area, workload.compensated_at = broadcast(0.0), w.now


@noinline
def track_renewal_arrival(w: World, k: int, count: int, interarrival: float) -> None:
    """Add a batch size and a non-exponential interarrival time to the controls."""
    source, control, class_work = w.sources[k], w.controls[0], w.class_workloads[k].work
    distribution = w.distributions[source.interarrival]
    batch = w.distributions[source.batch].mean if source.batch else 1.0
    load = class_work * (batch / distribution.mean)
    deviation, extra = load * (distribution.mean - interarrival), class_work * (count - batch)
    control.arrivals += deviation + extra
    control.arrivals_by_work += deviation * (w.workload.work + class_work * float(count))
    control.arrivals_by_work += extra * w.workload.work
    control.squares += deviation * deviation - load * load * distribution.variance


@noinline
def track_rate_change(w: World, k: int, change: float) -> None:
    """Record that the Poisson arrival rate of class `k` has changed by `change`."""
    source, class_work = w.sources[k], w.class_workloads[k].work
    mean, variance = 1.0, 0.0
    if source.batch:
        mean, variance = w.distributions[source.batch].mean, w.distributions[source.batch].variance
    _subtract_compensator(w)
    w.workload.inflow += class_work * (change * mean)
    w.workload.inflow_squared += class_work * class_work * (change * (variance + mean * mean))


def track_end_values(w: World, sign: float) -> None:
    """Add the workloads and their squares. `sign` is -1 when a stretch starts, 1 when it ends."""
    _subtract_compensator(w)
    w.controls[0].work_change += w.workload.work * sign
    w.controls[0].square_change += w.workload.work * w.workload.work * sign


def reset_workload(w: World) -> None:
    """Set the workloads to those of an empty system."""
    workload = w.workload
    workload.work = workload.drain = workload.area = workload.inflow = workload.inflow_squared = (
        broadcast(0.0)
    )
    workload.compensated_at = 0.0
