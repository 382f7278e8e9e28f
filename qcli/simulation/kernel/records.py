"""The records for the parts of a model. Each holds both its parameters and its current state.

The order of the fields determines cache behaviour (see `KernelRecord`). Fields named after a
distribution, such as `patience` or `batch`, hold an index into `World.distributions`, or 0.
"""

from qcli.simulation.kernel.primitives import KernelRecord, record
from qcli.simulation.kernel.vec4 import Vec4


@record
class SortedTasks(KernelRecord):
    """Tasks sorted by (rank, key, order): a sorted list, and a heap of those out of order."""

    count: int
    head: int
    tail: int
    root: int


@record
class LinkedList(KernelRecord):
    """Tasks or servers, in the order in which they were added."""

    head: int
    tail: int


@record
class Task(KernelRecord):
    """One task (customer), from its creation to its departure."""

    hot_lines = 5
    # Its position in a SortedTasks
    rank: int
    key: float
    order: int
    next: int
    previous: int
    in_heap: int
    state: int
    source: int  # its class
    # The current visit
    station: int  # -1 between stations
    visit: int  # the route node of the current visit
    pair: int
    cell: int  # the cell of its class at the station, or else the station's cell
    queue: int
    group: int
    priority: int
    level: float  # its `level_key`
    distribution: int
    arrived: float
    started: float  # when service first started, or -1
    since: float  # when its wait or its work was last updated
    waited: float
    delayed: int
    service_time: float  # at speed 1
    work: float  # the remaining service time, at speed 1
    time_served: float
    done: int  # its work is complete
    # The whole route
    task_rng: int  # the random stream for its route, sizes and service times
    state_rng: int  # the stream for draws that depend on the state, such as balking
    remaining_work: Vec4  # its contribution to `Workload.work`
    node: int  # the visit that it is on or is moving to
    next_pair: int  # the PairRecord for that visit
    in_system: int
    visits: int
    total_wait: float
    total_response: float
    ever_delayed: int
    overall_success: float  # the product of the success probabilities of its visits
    # Rarely used: its position in a heap and in a LinkedList
    child: int
    before: int
    after: int
    # Rarely used: the current visit
    buffer: int
    server: int
    slot: int
    lag: float  # at `since`: its level's lag under processor sharing, otherwise `World.now_error`
    rate: float  # the speed at which it is being served
    overhead: float  # interrupt cost that is still to be worked off
    allot: float
    completes: int  # the scheduled end is that of its work, not of its allotted time
    success_probability: float
    deadline: float
    is_victim_candidate: int  # it is in its group's `victims`
    overtime: int  # its server goes off duty when it leaves
    in_unstable_queue: int  # it belongs to the sample kept of an unstable queue
    # Rarely used: the whole route
    has_place: int  # 1 if it has reserved a place at `node`; 2 if by superseding a task
    unmeasured_visits: int  # the number of its next visits that are not measured
    serial: int
    size: float
    size_distribution: int
    size_unused: int  # no service time has used its current size yet
    entry_slot: int
    was_in_unstable_queue: int


@record
class DistributionRecord(KernelRecord):
    """A probability distribution. `a`, `b` and `c` are the parameters of its `kind`."""

    kind: int
    a: float
    b: float
    c: float
    first: int  # where its values or mixture parts start in `World.edges`
    count: int
    mean: float
    variance: float


@record
class EdgeRecord(KernelRecord):
    """An item of a list that is searched by `bound`.

    Such lists hold the outcomes of a random choice (bounded by cumulative probability), the steps
    of a profile, balking thresholds, slot boundaries and histogram cuts.
    """

    bound: float
    target: int
    value: float
    # Guide table: for the nth outcome, the first edge that a draw above n / count can select.
    guide: int


@record
class RouteNode(KernelRecord):
    """A node of the graph of all routes: a visit, an exit, or a step that picks the next node."""

    kind: int
    station: int
    distribution: int  # of a visit's service time, or of a repeat's count
    priority: int  # -1 for the class's priority
    size: int
    pair: int  # -1 if it must be looked up by class and station
    then: int  # the next node
    body: int  # the first node of a repeat's body, or of the busy branch of `if_busy`
    depth: int  # which of the task's counters a repeat uses
    first: int  # where its branches start in `World.edges`
    count: int
    shared: int  # all classes make this choice, so its `edge_gains` are in visits, not work


@record
class SourceRecord(KernelRecord):
    """A class of tasks and its arrival process."""

    route: int
    priority: int
    distribution: int
    size: int
    redraws: int
    interarrival: int  # the interarrival distribution, if it is not exponential
    base_rate: float  # the Poisson arrival rate, or that of one idle member of a population
    batch: int
    population: int
    think: int  # the think time distribution, if it is not exponential
    backlog: int
    has_pairs: int
    balks_or_supersedes: int
    first_balk: int
    balk_count: int
    retry: int
    retry_probability: float
    supersedes: int
    patience: int
    expires: int
    allot: float
    unnoticed: int
    success_probability: float
    reward: float
    can_accumulate: int  # neither a population nor balking bounds the number of its tasks
    cell: int  # its own system-wide cell, or else the system's cell
    key: int  # identifies its random streams
    first_pair: int  # of its first visit, if that is always the same
    first_cell: int
    # State
    arrival_rng: int  # the random stream for interarrival times, batch sizes and think times
    seed_rng: int  # the stream that seeds its tasks
    rate: float
    due: float  # the time of the next arrival
    residual_draw: float  # what remains of the unit exponential draw that ends at `due`
    next_draw: float  # drawn one arrival early, so that the heap update need not wait for it
    idle: int
    left_to_create: int  # tasks of a batch, or members of a population
    backlog_left: int
    likely_node: int  # the first visit of its next task, for prefetching


@record
class PairRecord(KernelRecord):
    """The settings that are specific to one class at one station."""

    distribution: int
    onward: int  # the route node after the visit, or -1 for the station's
    queue: int  # counted from the station's first queue
    buffer: int
    cell: int
    unstarted: LinkedList  # the tasks that a new arrival can supersede


@record
class StationRecord(KernelRecord):
    """A station."""

    hot_lines = 1
    distribution: int
    onward: int  # the route node for its `next` table
    first_edge: int  # the first branch of that node, for prefetching
    obeys_priorities: int
    first_queue: int
    waiting: int
    pending: int  # it is in the list of stations to dispatch
    next_pending: int
    # Rarely used
    buffer: int
    blocks: int
    discipline: int
    preemption: int
    picks_at_random: int
    hands_back: int
    interrupt_cost: float
    tracks_victims: int
    tracks_holders: int
    base_speed: float
    first_group: int
    queue_count: int
    level_count: int
    node_cell: int
    key: int
    speed: float
    holders: LinkedList  # the tasks that hold a server, if it `tracks_holders`
    rng: int
    since: float  # when the clocks of its levels were last updated
    ending: int  # the level with the next completion; under a policy, the oldest task's class
    scratch: int  # temporary storage; under a policy, the index of the action to fill


@record
class QueueRecord(KernelRecord):
    """The waiting tasks that the same groups can serve. Under a policy, those of one class."""

    hot_lines = 1
    first_link: int  # where the groups that serve it start in `World.links`
    link_count: int
    group: int  # the first of those groups
    unstable_from: int  # this priority and all lower ones grow without bound
    line: SortedTasks
    # Rarely used
    first_level: int
    sample_size: int  # about how many tasks of that priority are kept
    min_sample_size: int
    sampled_count: int


@record
class LevelRecord(KernelRecord):
    """One priority level of a queue, under processor sharing or random order."""

    count: int
    clock: float  # virtual time: the service given to each task; or the last random key served
    lag: float  # real time minus virtual time
    share: float  # the share of a server that each of its tasks gets
    line: SortedTasks


@record
class GroupRecord(KernelRecord):
    """A group of identical servers."""

    hot_lines = 1
    idle: int
    speed: float
    cell: int
    server_count: int  # its ServerRecords, or 0 if servers are not tracked individually
    victims: SortedTasks  # the tasks in service, in the order in which they would be preempted
    # Rarely used
    station: int
    size: int
    first_server: int
    uptime: int
    repair: int
    staff: int
    duty: int  # the servers on duty: the staff, plus those on overtime
    duty_since: float
    free_servers: LinkedList
    scratch: int


@record
class ServerRecord(KernelRecord):
    """One server. Servers are tracked individually only for breakdowns and traces."""

    group: int
    key: int
    rng: int
    down: int
    on_duty: int
    task: int
    before: int
    after: int


@record
class BufferRecord(KernelRecord):
    """A limited number of places: a station's capacity, or one class's section of it."""

    limit: int
    has_unstable_orbit: int  # the number of tasks retrying for it grows without bound
    occupied: int
    blocked: SortedTasks


@record
class ProfileRecord(KernelRecord):
    """A step function of time that sets an arrival rate, a staff level or a speed."""

    kind: int
    owner: int  # a class or a station
    first: int  # where its steps start in `World.edges`; each bound is a start time
    count: int
    period: float  # 0 if it does not repeat
    step: int
    cycle: int
