"""The records of the things in a model, each with what describes it and with its state."""

from qcli.simulation.kernel.primitives import Record, record
from qcli.simulation.kernel.vec4 import Lanes


@record
class Line(Record):
    """Tasks in the order of (rank, key, order): a sorted list, and a heap of those out of turn."""

    count: int
    head: int
    tail: int
    root: int


@record
class Chain(Record):
    """Tasks, or machines, in the order in which they were added."""

    head: int
    tail: int


@record
class Task(Record):
    hot_lines = 5
    # Its place in a line
    rank: int
    key: float
    order: int
    next: int
    previous: int
    heaped: int
    state: int
    source: int
    # This visit
    station: int  # -1 between stations
    visit: int
    pair: int
    cell: int  # that of its class at the station, or else the station's
    queue: int
    group: int
    priority: int
    level: float  # its `level_key`
    law: int
    arrived: float
    started: float  # -1 until it does
    since: float  # when its wait or its work was last brought up to date
    waited: float
    delayed: int
    whole: float  # its service time at speed 1
    work: float  # what is left of that
    spent: float
    done: int
    # All its visits
    luck: int  # the random stream of its route, sizes and services
    whim: int  # and that of the draws that depend on what it meets
    owed: Lanes  # its part of the ledger
    node: int  # the visit that it is on, or is going to
    bound_pair: int  # the pair of that visit
    inside: int
    visits: int
    total_wait: float
    total_response: float
    ever_delayed: int
    worth: float
    # Cold: its place in a heap, and in a chain
    child: int
    before: int
    after: int
    # Cold: this visit
    room: int
    machine: int
    slot: int
    lag: float  # at `since`: that of its level under `ps`, and otherwise `World.now_error`
    rate: float
    overhead: float  # of interrupts, still to be worked off
    allot: float
    completes: int  # the end that is scheduled is that of its work, not of its allotted time
    chance: float  # of success
    deadline: float
    exposed: int  # it is among its group's victims
    overtime: int
    doomed: int  # it is in a queue that grows for ever
    # Cold: all its visits
    cleared: int  # it has a place at `node`; 2 if that of a task that it supersedes
    quiet: int  # so many more of its visits are left out of the measures
    serial: int
    size: float
    size_law: int
    size_unused: int
    entry_slot: int
    ever_doomed: int


@record
class Law(Record):
    kind: int
    a: float
    b: float
    c: float
    first: int  # of its values or parts, in `World.edges`
    count: int
    mean: float
    variance: float


@record
class Edge(Record):
    """One of several outcomes: the first whose `bound` is not below a draw."""

    bound: float
    target: int
    value: float
    guide: int  # for the nth of many chances, the first edge that can take a draw past n / count


@record
class Node(Record):
    kind: int
    station: int
    law: int  # of a visit's service, or a repeat's count
    priority: int  # -1: the class's
    size: int
    pair: int  # -1: look it up
    then: int
    body: int
    depth: int  # which of the task's counters a repeat uses
    first: int  # in `World.edges`
    count: int
    shared: int  # a choice that all classes make, whose gains are in visits and not in work


@record
class Source(Record):
    """A class."""

    route: int
    priority: int
    law: int
    size: int
    redraws: int
    gap: int  # the law of gaps that are not exponential
    base_rate: float  # of Poisson arrivals, or of one idle source
    batch: int
    population: int
    think: int  # a law that is not exponential
    backlog: int
    has_pairs: int
    choosy: int  # it balks or supersedes
    first_balk: int
    balk_count: int
    retry: int
    retry_chance: float
    supersedes: int
    patience: int
    expires: int
    allot: float
    unnoticed: int
    chance: float
    reward: float
    piles: int  # neither a population nor balking bounds the number of its tasks
    cell: int  # its own in the system, or else the system's
    key: int
    first_pair: int  # of its first visit, if that is always the same
    first_cell: int
    # State
    gaps: int
    seeds: int
    rate: float
    due: float
    hazard: float  # what is left of the draw that ends at `due`
    ahead: float  # the next draw, made early so that the heap need not wait for it
    idle: int
    owing: int  # tasks of a batch, or sources of a population, that are still to be made
    backlog_left: int
    likely_node: int  # where the next task's route will begin, in a vast model


@record
class Pair(Record):
    """What is particular to one class at one station."""

    law: int
    onward: int  # -1: the station's
    queue: int  # counted from the station's first
    room: int
    cell: int
    unstarted: Chain


@record
class Station(Record):
    hot_lines = 1
    law: int
    onward: int
    first_edge: int  # of its `onward` choice
    obeys: int
    first_queue: int
    waiting: int
    pending: int
    next_pending: int
    # Cold
    room: int
    blocks: int
    discipline: int
    preemption: int
    picks_at_random: int
    hands_back: int
    interrupt_cost: float
    keeps_victims: int
    keeps_holders: int
    base_speed: float
    first_group: int
    queue_count: int
    level_count: int
    node_cell: int
    key: int
    speed: float
    holders: Chain
    dice: int
    since: float  # of its levels' clocks
    ending: int  # the level whose first task ends next
    audit: int


@record
class Queue(Record):
    """The waiting tasks that the same groups can serve; under a policy, those of one class."""

    hot_lines = 1
    first_link: int
    link_count: int
    group: int  # that of its first link
    swamped: int  # from this priority down, it grows for ever
    line: Line
    # Cold
    first_level: int
    reservoir: int  # about how many of the tasks at that priority are kept
    fewest: int
    doomed: int


@record
class Level(Record):
    """One priority of a queue under `ps` or `random`."""

    count: int
    clock: float  # the service that each task has had; or the key of the last one drawn
    lag: float
    share: float
    line: Line


@record
class Group(Record):
    hot_lines = 1
    idle: int
    speed: float
    cell: int
    machine_count: int
    victims: Line
    # Cold
    station: int
    size: int
    first_machine: int
    uptime: int
    repair: int
    staff: int
    duty: int  # the staff, and those on overtime
    duty_since: float
    spare: Chain
    audit: int


@record
class Machine(Record):
    """One server. They are told apart only for breakdowns and in a trace."""

    group: int
    key: int
    dice: int
    down: int
    on_duty: int
    task: int
    before: int
    after: int


@record
class Room(Record):
    """A station's capacity, or one section."""

    limit: int
    besieged: int  # the retries for it grow for ever
    taken: int
    blocked: Line


@record
class Profile(Record):
    kind: int
    owner: int
    first: int  # in `World.edges`: each step's start is the bound
    count: int
    period: float  # 0: none
    step: int
    cycle: int
