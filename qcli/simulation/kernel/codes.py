"""Integer codes for the kinds and states that the kernel distinguishes."""

UNLIMITED = 1 << 60  # a count or a priority larger than any real one

# Kinds of distribution
EXPONENTIAL, CONSTANT, GAMMA, LOGNORMAL, WEIBULL, UNIFORM, TRIANGULAR = range(7)
NORMAL, PARETO, FRECHET, EMPIRICAL, MIXTURE, PER_SIZE = range(7, 13)

# Kinds of route node
VISIT, EXIT, ONWARD, CHOOSE, REPEAT, AGAIN, SHORTEST, IF_BUSY = range(8)
EXIT_NODE, ONWARD_NODE, FIRST_VISIT_NODE = range(3)  # then one default visit node for each station

# Disciplines, preemption modes, and what a deadline applies to
FCFS, LCFS, RANDOM, SJF, EDF, PS, POLICY = range(7)
NO_PREEMPTION, RESUME, RESTART, RESAMPLE = range(4)
IN_QUEUE, IN_SERVICE, UNNOTICED = range(3)
RATE, STAFF, SPEED = range(3)  # what a profile sets

# States of a task. It is STALLED while it holds a server but its service is paused, and HELD while
# it holds a server after its service has ended.
FREE, MOVING, WAITING, SERVING, STALLED, HELD, BLOCKED, RETRYING, THINKING = range(9)

# Outcomes of a visit
SERVED, ABANDONED, SUPERSEDED, EXPIRED, CUT_OFF, DROPPED, BALKED, UNFINISHED = range(8)

# Kinds of event. Simultaneous events are ordered by their code divided by 4.
BOUNDARY = 0
END, PS_END = 4, 5
PROFILE, BREAKDOWN = 8, 9
BATCH, BACKLOG, POPULATE = 12, 13, 14
ARRIVAL, RETRY, THINK_END, COUNT_BOUNDARY = 16, 17, 18, 19
EXPIRY = 20
SNAPSHOT, FOLLOW_UP = 24, 25

# Statuses: why the kernel returned
(
    RUNNING,
    FINISHED,
    PAUSED,
    POOL_FULL,
    TRACE_FULL,
    NEEDS_RULE,
    RUN_OVER,
    MAY_BE_DEADLOCKED,
    LOOPING,
) = range(9)
# Statuses that name a broken invariant
(
    TASKS_CONSERVED,
    SERVERS_CONSERVED,
    NO_IDLING,
    CAPACITY_RESPECTED,
    PRIORITY_RESPECTED,
    TIME_FORWARD,
) = range(9, 15)
