"""The whole state of one replication: the model's records, the events and the measurements."""

from qcli.simulation.kernel.primitives import KernelRecord, KernelTable, record
from qcli.simulation.kernel.records import (
    BufferRecord,
    DistributionRecord,
    EdgeRecord,
    GroupRecord,
    LevelRecord,
    PairRecord,
    ProfileRecord,
    QueueRecord,
    RouteNode,
    ServerRecord,
    SourceRecord,
    StationRecord,
    Task,
)
from qcli.simulation.kernel.vec4 import Vec4


@record
class Event(KernelRecord):
    """An entry of the event heap."""

    key: int  # its time and its order within an instant (see `events`)
    tag: int  # its timer, with the kind of event in the low bits


@record
class Timer(KernelRecord):
    """The source of at most one scheduled event."""

    place: int  # its event's position in the heap, or 0
    owner: int  # the task, class, station, server or profile that the event concerns
    sequence: int  # when it was set, to break ties
    station: int  # where the service runs, for prefetching


@record
class ZigguratLayer(KernelRecord):
    """One rectangle of the ziggurat for the exponential distribution."""

    width: float
    inner_width: float  # up to here it lies entirely under the density


@record
class HashEntry(KernelRecord):
    """An entry of a hash table: a class-station pair, or a policy's action. Key 0 means empty."""

    key: int
    index: int
    distribution: int
    allot: float
    success_probability: float


@record
class Cell(KernelRecord):
    """A set of tasks that is measured, such as one class at one station.

    The `_cuts` and `_bins` fields are offsets into `World.bins`, or -1 where no histogram is kept.
    """

    hot_lines = 1
    present: float
    since: float
    number_cuts: int
    wait_cuts: int
    response_cuts: int
    wait_bins: int
    response_bins: int
    storage_bins: int
    # Rarely used
    unbounded_wait: int
    unbounded_number: int  # 1, or 3 if its storage is unbounded too
    unbounded_attempts: int
    storage: float
    storing: int  # the number of tasks that hold storage
    stored_since: float


@record
class CellTally(KernelRecord):
    """The sums for one cell in one time slot."""

    hot_lines = 2
    arrivals: float
    offered: float  # the sum of the arrivals' mean service times
    cycles: float  # arrivals that found the cell empty
    area: float  # the time integral of the number present
    idle: float  # the time for which the cell was empty
    serving: float  # server time spent on service
    finished: float  # completed services
    departures: float  # admitted tasks that have left, for any reason
    delayed: float
    succeeded: float
    abandoned: float
    wait: float
    response: float
    # Rarely used
    area_squared: float
    wait_squared: float
    response_squared: float
    dropped: float
    dropped_inside: float  # dropped tasks that are also counted as admitted
    unbounded_waits: float  # tasks that joined an unstable queue
    censored: float  # tasks still present when the follow-up past the horizon ended
    overhead: float
    duty: float  # server time on duty
    stored: float  # the time integral of storage
    reward_offered: float
    reward_gained: float


@record
class SlotDuration(KernelRecord):
    """How long one time slot has been measured."""

    time: float
    state_weight: float  # the divisor for time averages: `time`, or the number of snapshots


@record
class BinScale(KernelRecord):
    """How values map to bins: by cuts in `World.edges`, or by the leading bits of the float."""

    first: int
    count: int
    shift: int
    low: float  # a value in the first bin
    high: float  # a value in the last bin


@record
class Workload(KernelRecord):
    """For each control target, the estimated work that the tasks present still need there."""

    work: Vec4
    drain: Vec4  # the rate at which servers are reducing it
    area: Vec4  # twice the time integral of `work`, since `compensated_at`
    first: Vec4  # the range of `level_key` values that each target covers
    last: Vec4
    inflow: Vec4  # the rate at which Poisson arrivals add work
    inflow_squared: Vec4
    compensated_at: float


@record
class ControlSums(KernelRecord):
    """The control variates. Each has mean zero."""

    arrivals: Vec4
    arrivals_by_work: Vec4
    draws: Vec4
    draws_by_work: Vec4
    squares: Vec4
    work_change: Vec4  # this and the next have mean zero only in steady state
    square_change: Vec4


@record
class ClassWorkload(KernelRecord):
    """The expected work of a new task of one class: in total, and for one default visit."""

    work: Vec4
    per_visit: Vec4


@record
class TraceRow(KernelRecord):
    """One visit, as recorded for `--trace`."""

    serial: int
    source: int
    node: int
    server: int
    outcome: int
    arrived: float
    started: float
    ended: float
    waited: float
    time_served: float


@record
class World(KernelRecord):
    """One replication: its clock, its counters, the model's constants, and its tables."""

    workload: Workload
    now: float
    now_error: float  # the exact time minus `now`, if the model `has_ties`
    until: float
    status: int
    events_until_pause: int
    sequence: int  # a counter that gives events and queued tasks their order
    event_count: int
    hole: int  # the top of the heap has been taken and not yet replaced
    moving_head: int  # the list of tasks that are due to move at this instant
    moving_tail: int
    pending: int  # 1 + the first station to dispatch, or 0
    free: int  # the first of the recycled task records
    first_unused: int
    alive: int  # task records in use
    pool_size: int
    tasks_created: int
    visits: int
    unsampled_count: int  # tasks in unstable queues that have no record
    slot: int  # the current time slot
    state_slot: int  # the slot for time averages
    count_slot: int  # the slot for arrivals and completions, if the model `has_ties`
    flushed: float  # the time of the last `flush`
    boundary: int
    boundary_cycle: int
    runs: int
    runs_wanted: int
    begun: int
    opened: int  # the stretch that ends at `until` has begun
    run_began: int  # `sequence` at the start of this run
    follow_events: int  # limits on the follow-up past the horizon
    follow_tasks: int
    follow_step: float
    row_count: int
    predicted_kind: int  # the probable next event, for prefetching
    predicted_owner: int
    # Constants of the model
    seed: int
    has_ties: int  # events can occur at the same instant
    has_sizes: int
    use_controls: int
    measures_reward: int
    measures_variance: int  # some query asks for a variance or a standard deviation
    by_class: int  # some cell measures a single class
    check_invariants: int
    use_prefetch: int  # the records do not fit in the processor's cache
    follows_past_horizon: int  # some query needs tasks to be followed to their end
    system: int  # the cell of the whole network, or -1 for a single station
    station_count: int
    source_count: int
    group_count: int
    queue_count: int
    level_count: int
    pair_count: int
    buffer_count: int
    server_count: int
    profile_count: int
    cell_count: int
    depth: int  # the deepest nesting of repeats
    pair_mask: int
    action_mask: int
    row_limit: int  # trace rows to buffer, or 0 for no trace
    station_timers: int  # where each kind of timer starts; the classes' timers come first
    server_timers: int
    profile_timers: int
    clock_timers: int
    task_timers: int
    first_boundary: int
    boundary_count: int
    boundary_period: float
    snapshots: int
    origin: float  # when the measured part of a run with a horizon begins
    horizon: float  # 0 for a steady-state run
    unmeasured_slot: int  # an extra slot for what is not measured
    bin_count: int  # bins in each slot
    number_cuts: BinScale
    wait_cuts: BinScale
    response_cuts: BinScale
    time_bins: BinScale
    size_bins: BinScale
    layers: KernelTable[ZigguratLayer]
    distributions: KernelTable[DistributionRecord]
    edges: KernelTable[EdgeRecord]
    nodes: KernelTable[RouteNode]
    links: KernelTable[int]
    pair_index: KernelTable[HashEntry]
    class_workloads: KernelTable[ClassWorkload]
    node_gains: KernelTable[Vec4]
    edge_gains: KernelTable[Vec4]
    sources: KernelTable[SourceRecord]
    pairs: KernelTable[PairRecord]
    stations: KernelTable[StationRecord]
    queues: KernelTable[QueueRecord]
    levels: KernelTable[LevelRecord]
    groups: KernelTable[GroupRecord]
    servers: KernelTable[ServerRecord]
    buffers: KernelTable[BufferRecord]
    profiles: KernelTable[ProfileRecord]
    cells: KernelTable[Cell]
    actions: KernelTable[HashEntry]
    tasks: KernelTable[Task]
    counters: KernelTable[int]  # for each task, the rounds left in each repeat
    events: KernelTable[Event]
    timers: KernelTable[Timer]
    timer_errors: KernelTable[float]  # each timer's rounding error, like `now_error`
    tallies: KernelTable[CellTally]
    bins: KernelTable[float]
    spans: KernelTable[SlotDuration]
    controls: KernelTable[ControlSums]
    rows: KernelTable[TraceRow]
