"""The whole numbers that stand for kinds and states."""

ENDLESS = 1 << 60  # a count or a priority beyond all others

# Laws
EXPONENTIAL, CONSTANT, GAMMA, LOGNORMAL, WEIBULL, UNIFORM, TRIANGULAR = range(7)
NORMAL, PARETO, FRECHET, EMPIRICAL, MIXTURE, PER_SIZE = range(7, 13)

# Nodes of a route
VISIT, EXIT, ONWARD, CHOOSE, REPEAT, AGAIN, SHORTEST, IF_BUSY = range(8)
EXIT_NODE, ONWARD_NODE, FIRST_VISIT_NODE = range(3)  # then a plain visit to each station

# Stations and classes
FCFS, LCFS, RANDOM, SJF, EDF, SHARED, POLICY = range(7)
NO_PREEMPTION, RESUME, RESTART, RESAMPLE = range(4)
IN_QUEUE, IN_SERVICE, UNNOTICED = range(3)
RATE, STAFF, SPEED = range(3)  # what a profile sets

# A task is STALLED on a broken server, and HELD on its server once its service is over.
FREE, MOVING, WAITING, SERVING, STALLED, HELD, BLOCKED, RETRYING, THINKING = range(9)

# How a visit ends
SERVED, ABANDONED, SUPERSEDED, EXPIRED, CUT_OFF, DROPPED, BALKED, UNFINISHED = range(8)

# Events. At one instant they come in the order of their number divided by 4.
MARK = 0
END, SHARED_END = 4, 5
PROFILE, BREAKDOWN = 8, 9
BATCH, BACKLOG, POPULATE = 12, 13, 14
ARRIVAL, RETRY, THOUGHT, COUNT_MARK = 16, 17, 18, 19
EXPIRY = 20
SNAPSHOT, FOLLOW_UP = 24, 25

# Why the kernel returned
RUNNING, ARRIVED, PAUSED, POOL_FULL, TRACE_FULL, NEEDS_RULE, RUN_OVER, STRANDED, LOOPING = range(9)
# The invariants
TASKS_CONSERVED, SERVERS_CONSERVED, NO_IDLING, ROOM_KEPT, PRIORITY_KEPT, TIME_FORWARD = range(9, 15)
