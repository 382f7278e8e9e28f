"""Two-moment approximations for G/G/c, shared with the network solvers.

The arguments are the number of servers, the utilization per server, the mean service time, and the
squared coefficients of variation (SCVs) of the interarrival and service times.
"""

import math

from qcli.numerics.erlang import erlang_c


def mean_wait(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Return the Allen-Cunneen mean wait with the Kraemer and Langenbach-Belz (1976) correction.

    It is exact for M/M/c and M/G/1, and infinite at a utilization of 1 or more.
    """
    uncorrected = allen_cunneen(servers, utilization, mean_service, arrival_scv, service_scv)
    if not 0 < uncorrected < math.inf:
        return uncorrected
    return uncorrected * _arrival_factor(utilization, arrival_scv, service_scv)


def wait_probability(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Return the Kraemer and Langenbach-Belz (1976) delay probability.

    The extension to several servers, through Erlang C, is a heuristic. It is exact for M/M/c and
    M/G/1.
    """
    rho, ca, cs = utilization, min(arrival_scv, 1e12), min(service_scv, 1e12)
    if math.isinf(servers) or not 0 < rho < 1 or ca == 1:
        return erlang_c(servers, servers * rho)
    if ca < 1:
        correction = (1 + ca + rho * cs) / (1 + rho * (cs - 1) + rho**2 * (4 * ca + cs))
    else:
        correction = 4 * rho / (ca + rho**2 * (4 * ca + cs))
    single_server = rho + (ca - 1) * rho * (1 - rho) * correction
    if single_server <= 0 or ca + cs == 0:
        return 0.0
    # Smooth arrivals act like more slack: in full on one server, by the square root on many.
    exponent = (math.log(single_server) / math.log(rho)) ** ((1 + 1 / servers) / 2)
    return erlang_c(servers, servers * rho**exponent)


def allen_cunneen(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Return the Allen-Cunneen mean wait: that of M/M/c times the average of the two SCVs."""
    if math.isinf(servers) or utilization <= 0:
        return 0.0
    if utilization >= 1 or math.isinf(arrival_scv + service_scv):
        return math.inf
    markovian = (
        erlang_c(servers, servers * utilization) * mean_service / (servers * (1 - utilization))
    )
    return markovian * (arrival_scv + service_scv) / 2


def _arrival_factor(rho: float, ca: float, cs: float) -> float:
    """Return the Kraemer and Langenbach-Belz correction for non-Poisson arrivals."""
    if ca < 1:
        return math.exp(-2 * (1 - rho) * (1 - ca) ** 2 / (3 * rho * (ca + cs)))
    return math.exp(-(1 - rho) * (ca - 1) / (ca + 4 * cs))
