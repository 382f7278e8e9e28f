"""All that one replication is: the model's records, the events and the measurements."""

from qcli.simulation.kernel.primitives import Record, Table, record
from qcli.simulation.kernel.records import (
    Edge,
    Group,
    Law,
    Level,
    Machine,
    Node,
    Pair,
    Profile,
    Queue,
    Room,
    Source,
    Station,
    Task,
)
from qcli.simulation.kernel.vec4 import Lanes


@record
class Event(Record):
    key: int
    tag: int  # its timer, with the kind of event in the low bits


@record
class Timer(Record):
    place: int  # in the heap, or 0
    owner: int
    turn: int  # in which it was set, to break ties
    station: int  # of a service, in a vast model


@record
class Layer(Record):
    width: float
    inside: float  # up to here it lies wholly under the density


@record
class Entry(Record):
    """Of a hash table: a pair, or a policy's action. A key is never 0."""

    key: int
    index: int
    law: int
    allot: float
    chance: float


@record
class Cell(Record):
    """A set of tasks that is measured. Its offsets into `World.bins` are -1 where none is kept."""

    hot_lines = 1
    present: float
    since: float
    number_cuts: int
    wait_cuts: int
    response_cuts: int
    wait_bins: int
    response_bins: int
    storage_bins: int
    # Cold
    endless_wait: int
    endless_number: int  # 1, or 3 if its storage is endless too
    endless_attempts: int
    storage: float
    storing: int
    stored_since: float


@record
class Tally(Record):
    """The sums of one cell in one slot of time."""

    hot_lines = 2
    arrivals: float
    offered: float  # their mean service times
    cycles: float  # arrivals that found the cell empty
    area: float
    idle: float
    serving: float
    finished: float
    left: float
    delayed: float
    succeeded: float
    abandoned: float
    wait: float
    response: float
    # Cold
    area_squared: float
    wait_squared: float
    response_squared: float
    dropped: float
    dropped_inside: float  # those that are also counted as admitted
    doomed: float
    stranded: float
    overhead: float
    duty: float
    stored: float
    reward_offered: float
    reward_gained: float


@record
class Span(Record):
    time: float
    watched: float  # the weight of the state's sums: the time again, or a count of snapshots


@record
class Scale(Record):
    """How values fall into bins: by cuts in `World.edges`, or by the leading bits of the float."""

    first: int
    count: int
    shift: int
    low: float  # a value in the first bin
    high: float  # and one in the last


@record
class Ledger(Record):
    """In each lane, the work that the tasks present owe one station, down to some priority."""

    work: Lanes
    drain: Lanes
    area: Lanes  # twice that under the work, since it was `settled`
    first: Lanes  # the `level_key` of the highest priority there
    last: Lanes
    inflow: Lanes
    inflow_squared: Lanes
    settled: float


@record
class Control(Record):
    """Sums of mean zero."""

    arrivals: Lanes
    arrivals_by_work: Lanes
    draws: Lanes
    draws_by_work: Lanes
    squares: Lanes
    work_change: Lanes  # these two have mean zero only in the steady state
    square_change: Lanes


@record
class Stake(Record):
    """What a new task of a class owes, in all and for each plain visit."""

    work: Lanes
    per_visit: Lanes


@record
class Row(Record):
    """Of a trace."""

    serial: int
    source: int
    node: int
    machine: int
    outcome: int
    arrived: float
    started: float
    ended: float
    waited: float
    spent: float


@record
class World(Record):
    ledger: Ledger
    now: float
    now_error: float  # the exact time less `now`, where there are ties
    until: float
    status: int
    fuel: int  # events until the kernel pauses
    sequence: int
    event_count: int
    hole: int  # the top of the heap has been taken
    moving_head: int
    moving_tail: int
    pending: int  # a station, counted from 1
    free: int
    unused: int
    alive: int
    pool_size: int
    born: int
    visits: int
    shed: int
    slot: int
    state_slot: int
    count_slot: int  # of arrivals and completions, where there are ties
    flushed: float
    mark: int
    mark_cycle: int
    runs: int
    runs_wanted: int
    begun: int
    opened: int  # the stretch that ends at `until` has begun
    run_began: int  # the sequence number then
    follow_events: int
    follow_tasks: int
    follow_step: float
    row_count: int
    foreseen_kind: int  # of the event that is likely to be next
    foreseen: int  # its owner
    # The model
    seed: int
    ties: int  # events can fall at the same instant
    sized: int
    controlled: int
    rewarded: int
    spreads: int  # some figure is a variance or a standard deviation
    by_class: int  # some cell is that of one class
    checking: int
    vast: int  # its records do not fit in the processor's cache
    follows: int  # some figure needs the tasks followed past the horizon
    system: int  # its cell, or -1
    station_count: int
    source_count: int
    group_count: int
    queue_count: int
    level_count: int
    pair_count: int
    room_count: int
    machine_count: int
    profile_count: int
    cell_count: int
    depth: int
    pair_mask: int
    action_mask: int
    row_limit: int
    station_timers: int  # where each kind of timer begins; the sources' are first
    machine_timers: int
    profile_timers: int
    clock_timers: int
    task_timers: int
    first_mark: int
    mark_count: int
    mark_period: float
    snapshots: int
    origin: float  # when the measured part of a run with a horizon begins
    horizon: float  # 0: none
    trash: int  # the slot of what is not measured
    bin_count: int  # in a slot
    number_cuts: Scale
    wait_cuts: Scale
    response_cuts: Scale
    time_bins: Scale
    size_bins: Scale
    layers: Table[Layer]
    laws: Table[Law]
    edges: Table[Edge]
    nodes: Table[Node]
    links: Table[int]
    pair_index: Table[Entry]
    stakes: Table[Stake]
    node_gains: Table[Lanes]
    edge_gains: Table[Lanes]
    sources: Table[Source]
    pairs: Table[Pair]
    stations: Table[Station]
    queues: Table[Queue]
    levels: Table[Level]
    groups: Table[Group]
    machines: Table[Machine]
    rooms: Table[Room]
    profiles: Table[Profile]
    cells: Table[Cell]
    actions: Table[Entry]
    tasks: Table[Task]
    counters: Table[int]
    events: Table[Event]
    timers: Table[Timer]
    timer_errors: Table[float]  # by timer, as `now_error`
    tallies: Table[Tally]
    bins: Table[float]
    spans: Table[Span]
    controls: Table[Control]
    rows: Table[Row]
