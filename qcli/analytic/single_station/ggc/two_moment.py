"""Published approximations to the wait in G/G/c from the means and variances alone.

Each takes the servers, the utilization, the mean service time, and the squared coefficients of
variation of the gaps and of the service times.
"""

import math

from qcli.analytic.single_station.mmc import erlang


def mean_wait(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Allen-Cunneen with the factor of Kraemer and Langenbach-Belz (1976) for the arrivals.

    It is exact for M/M/c and M/G/1, and inf at a utilization of 1 or more.
    """
    plain = allen_cunneen(servers, utilization, mean_service, arrival_scv, service_scv)
    if not 0 < plain < math.inf:
        return plain
    return plain * _arrival_factor(utilization, arrival_scv, service_scv)


def wait_probability(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    """Kraemer and Langenbach-Belz's (1976) formula, carried to several servers by Erlang C.

    It is exact for M/M/c and M/G/1.
    """
    rho, ca, cs = utilization, min(arrival_scv, 1e12), min(service_scv, 1e12)
    if math.isinf(servers) or not 0 < rho < 1 or ca == 1:
        return mmc_wait_probability(servers, rho)
    if ca < 1:
        bend = (1 + ca + rho * cs) / (1 + rho * (cs - 1) + rho**2 * (4 * ca + cs))
    else:
        bend = 4 * rho / (ca + rho**2 * (4 * ca + cs))
    alone = rho + (ca - 1) * rho * (1 - rho) * bend
    if alone <= 0 or ca + cs == 0:
        return 0.0
    # Smooth arrivals act like more slack: in full on one server, by the square root on many.
    stretch = (math.log(alone) / math.log(rho)) ** ((1 + 1 / servers) / 2)
    return mmc_wait_probability(servers, rho**stretch)


def allen_cunneen(
    servers: float, utilization: float, mean_service: float, arrival_scv: float, service_scv: float
) -> float:
    if math.isinf(servers) or utilization <= 0:
        return 0.0
    if utilization >= 1 or math.isinf(arrival_scv + service_scv):
        return math.inf
    markovian = (
        mmc_wait_probability(servers, utilization) * mean_service / (servers * (1 - utilization))
    )
    return markovian * (arrival_scv + service_scv) / 2


def mmc_wait_probability(servers: float, utilization: float) -> float:
    """The chance of a wait in M/M/c."""
    if math.isinf(servers) or utilization <= 0:
        return 0.0
    if utilization >= 1:
        return 1.0
    return erlang.erlang_c(round(servers), servers * utilization)


def _arrival_factor(rho: float, ca: float, cs: float) -> float:
    if ca < 1:
        return math.exp(-2 * (1 - rho) * (1 - ca) ** 2 / (3 * rho * (ca + cs)))
    return math.exp(-(1 - rho) * (ca - 1) / (ca + 4 * cs))
