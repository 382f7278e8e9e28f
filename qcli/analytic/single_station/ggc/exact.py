"""The exact solvers for M/D/c, G/M/c, M/G/1/K, M/G/1 with batches, and PH/PH/c.

Each imports its numerics only if it applies.
"""

from qcli.analytic.distributions.rare_services import CheckedMoments
from qcli.analytic.single_station.ggc.queue import (
    GGC_FEATURES,
    MG1_FEATURES,
    pooled_queue,
    queue_of,
    require_one_level,
    station_solution,
)
from qcli.analytic.solver import Solution, Solver
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Deterministic, Exponential


def _mdc(model: Model) -> Solution:
    queue = queue_of(model)
    if not isinstance(queue.service, Deterministic):
        raise NotApplicableError("the service time is not deterministic")
    from qcli.analytic.single_station.ggc.mdc import MDc

    return station_solution(model, MDc(queue))


def _gmc(model: Model) -> Solution:
    queue = queue_of(model)
    if not isinstance(queue.service, Exponential):
        raise NotApplicableError("the service time is not exponential")
    from qcli.analytic.single_station.ggc.gmc import GMc

    return station_solution(model, GMc(queue))


def _mg1k(model: Model) -> Solution:
    queue = queue_of(model)
    if queue.capacity is None:
        raise NotApplicableError("the station has no capacity")
    from qcli.analytic.single_station.ggc.mg1k import MG1K

    waits = MG1K(queue)
    return CheckedMoments(station_solution(model, waits), waits.moment_error)


def _mg1_batch(model: Model) -> Solution:
    if not any(task_class.batch for task_class in model.classes):
        raise NotApplicableError("no class arrives in batches")
    require_one_level(model)
    pooled_queue(model)  # raises if the queue is unstable
    from qcli.analytic.single_station.ggc.batch import batch_waits

    return station_solution(model, batch_waits(model))


def _phase_type(model: Model) -> Solution:
    queue = queue_of(model)
    if not (queue.interarrival.phase_type() and queue.service.phase_type()):
        raise NotApplicableError("a distribution is not of phase type")
    from qcli.analytic.single_station.ggc.phase_type import PhaseTypeWaits

    waits = PhaseTypeWaits(queue)
    return CheckedMoments(station_solution(model, waits), waits.moment_error)


SOLVERS = (
    Solver(
        "mdc",
        "exact",
        "Crommelin (1932); Franx (2001)",
        MG1_FEATURES | {"servers"},
        _mdc,
        covers="M/D/c",
        page="general-service.md",
    ),
    Solver(
        "gmc",
        "exact",
        "Takács (1962)",
        GGC_FEATURES,
        _gmc,
        covers="G/M/c",
        page="general-service.md",
    ),
    Solver(
        "mg1k",
        "exact",
        "Kendall (1953)",
        MG1_FEATURES | {"capacity"},
        _mg1k,
        covers="M/G/1/K",
        page="general-service.md",
    ),
    Solver(
        "mg1-batch",
        "exact",
        "Burke (1975)",
        MG1_FEATURES | {"batch"},
        _mg1_batch,
        covers="M/G/1 with batch arrivals",
        page="general-service.md",
    ),
    Solver(
        "ph-ph-c",
        "exact",
        "Neuts (1981)",
        GGC_FEATURES | {"capacity"},
        _phase_type,
        covers="PH/PH/c, with or without a finite buffer",
        page="general-service.md",
    ),
)
