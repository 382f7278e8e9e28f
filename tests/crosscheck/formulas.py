"""A second exact answer for models whose rare events no simulation can see.

Only the Markov chain solves a station with breakdowns, so it is compared with a closed form here.
"""

from qcli.measures.query import Answer
from qcli.model.distributions import Exponential
from qcli.model.features import features_of
from tests.crosscheck.answers import Key

# The mean over all tasks is the same in any order of service that ignores service times.
_COVERED = {"breakdowns", "classes", "general_service", "size", "success", "reward"}
_COVERED |= {"discipline:lcfs", "discipline:random"}


def mg1_with_breakdowns(model):
    """The mean response and number of an M/G/1 queue whose server fails, busy or idle.

    This is model A of Avi-Itzhak and Naor (1963): the Pollaczek-Khinchine formula for completion
    times (a service and the repairs during it), plus the residual of a repair in progress. The
    result is empty for any other model, and for an unstable one.
    """
    station = model.stations[0]
    if not station.breakdowns or not features_of(model) <= _COVERED:
        return {}
    if not isinstance(station.breakdowns.every, Exponential):
        return {}
    failure_rate, repair = 1 / station.breakdowns.every.mean, station.breakdowns.repair
    slowdown = 1 + failure_rate * repair.mean
    rate = utilization = second_moments = 0.0
    for tasks in model.classes:
        service = (tasks.service_at or {}).get(0) or tasks.service or station.service
        service = service.scaled(1 / station.speed)
        rate += tasks.arrival_rate
        utilization += tasks.arrival_rate * service.mean * slowdown
        second_moments += tasks.arrival_rate * (
            service.moment(2) * slowdown**2 + service.mean * failure_rate * repair.moment(2)
        )
    if utilization >= 1:
        return {}
    residual_repair = failure_rate * repair.moment(2) / (2 * slowdown)
    response = utilization / rate + second_moments / (2 * (1 - utilization)) + residual_repair
    return {
        Key(measure): Answer(value, "exact", "Avi-Itzhak and Naor")
        for measure, value in (("mean_response", response), ("mean_number", rate * response))
    }
