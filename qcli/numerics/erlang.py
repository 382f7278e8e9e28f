"""The Erlang B and Erlang C formulas (Erlang 1917).

Every function takes the number of servers and the offered load, which is the arrival rate times
the mean service time, in erlangs. It is not the utilization.
"""

import math

import numpy as np

from qcli.numerics.arrays import Floats


def erlang_b(servers: float, load: float) -> float:
    """The blocking probability in M/G/c/c. `servers` is a whole number or infinite."""
    if load <= 0 or math.isinf(servers):
        return 0.0
    load = float(load)  # a NumPy scalar would be slower, and would warn of overflow
    # The recursion forgets its start, so it can begin ten standard deviations below the mode.
    first = max(int(min(load, servers) - 10 * math.sqrt(servers)) - 10, 0)
    inverse = 1.0
    for n in range(first + 1, round(servers) + 1):
        inverse = 1 + inverse * n / load
        if inverse > 1e300:
            return 0.0
    return 1 / inverse


def erlang_c(servers: float, load: float) -> float:
    """The probability of waiting in M/M/c. It is 1 if the load is `servers` or more."""
    if load <= 0 or math.isinf(servers):
        return 0.0
    if load >= servers:
        return 1.0
    blocking = erlang_b(servers, load)
    return float(servers * blocking / (servers - load + load * blocking))


def erlang_b_array(servers: float | Floats, loads: Floats) -> Floats:
    """Erlang B for each load, with one finite number of servers or one for each load.

    It takes a step for each server, so with hundreds of servers `erlang_b` is faster.
    """
    blocking = np.ones_like(loads)
    fewest = np.min(servers)
    for n in range(1, int(np.max(servers)) + 1):
        lost_load = loads * blocking
        updated = lost_load / (n + lost_load)
        blocking = updated if n <= fewest else np.where(n <= servers, updated, blocking)
    return blocking


def erlang_c_array(servers: float | Floats, loads: Floats) -> Floats:
    """Erlang C for each load, which must be at most its number of servers."""
    blocking = erlang_b_array(servers, loads)
    return np.asarray(servers * blocking / (servers - loads + loads * blocking))
