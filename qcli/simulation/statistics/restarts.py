"""The heavy tail that `preemption: restart` gives to a service time with an exponential tail.

If the tail of the service time decays at rate a and preemptions occur at rate b, the completion
time has a power tail of index a / b (Asmussen, Fiorini, Lipsky, Rolski and Sheahan 2008, Asymptotic
behavior of total times for jobs that must start over if a failure occurs).
"""

import math
from collections import defaultdict

from qcli.model.distributions import Distribution, Exponential, Gamma, Mixture, Weibull
from qcli.simulation.lowering.loads import LoadAnalysis

_HIGHEST_ORDER = 4  # of the moments that an interval relies on

_Visits = list[tuple[int, float, Distribution]]  # the priority, rate and service time of each


def infinite_restart_moments(loads: LoadAnalysis) -> dict[int, int]:
    """Return, by station, the lowest moment of the completion time that restarts make infinite.

    As a heuristic, each of several servers is assumed to get an equal share of the preemptions.
    """
    stations, found = loads.model.stations, {}
    for s, visits in _visits_that_may_restart(loads).items():
        rates = defaultdict[int, float](float)
        for priority, rate, _ in visits:
            rates[priority] += rate
        is_lcfs = stations[s].discipline == "lcfs"  # then a task's own level preempts it too
        index = math.inf
        for priority, _, service in visits:
            preempting = sum(
                n
                for other, n in rates.items()
                if other < priority or (is_lcfs and other == priority)
            )
            if preempting:
                decay = _decay_rate(service) * loads.speed(s)
                index = min(index, decay * stations[s].servers / preempting)
        if index <= _HIGHEST_ORDER:
            found[s] = math.ceil(index)
    return found


def _visits_that_may_restart(loads: LoadAnalysis) -> dict[int, _Visits]:
    model, flows, found = loads.model, loads.flows, defaultdict[int, _Visits](list)
    if "preemption:restart" in loads.features:
        for k, (rate, _) in loads.class_work.items():
            tasks = model.classes[k]
            for visit, count in flows.visits(k):
                restarts = model.stations[visit.station].preemption == "restart"
                if restarts and count and flows.mean(tasks, visit):
                    priority = flows.level(k, visit).priority
                    found[visit.station].append(
                        (priority, rate * count, flows.distribution(tasks, visit))
                    )
    return found


def _decay_rate(service: Distribution) -> float:
    """Return the decay rate of an exponential tail, or infinity for any other tail."""
    if isinstance(service, Mixture):
        return min(map(_decay_rate, service.parts))
    if isinstance(service, Exponential | Gamma) or (
        isinstance(service, Weibull) and service.shape == 1
    ):
        return service.mean / service.variance
    return math.inf
