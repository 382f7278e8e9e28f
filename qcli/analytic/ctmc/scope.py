"""Which models and queries the CTMC solver supports. These checks are cheap, and come first."""

import math

from qcli.analytic.solver import NON_QUEUEING_FEATURES
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model, Station, TaskClass
from qcli.model.distributions import Deterministic
from qcli.model.features import features_of

# fmt: off
FEATURES = NON_QUEUEING_FEATURES | {
    "classes", "priority", "priorities:ignore", "servers", "infinite_servers", "groups",
    "pick:random", "capacity", "sections", "when_full:block", "breakdowns",
    "discipline:lcfs", "discipline:random", "discipline:ps",
    "preemption:resume", "preemption:resample",
    "general_arrivals", "general_service", "general_think", "population", "batch", "balk", "retry",
    "supersede", "patience", "expires:in_service",
    "network", "next", "repeat", "choose", "shortest", "if_busy", "step_service", "step_priority",
    "arrival_profile", "shifts", "at_shift_end:hand_back", "speed_profile", "horizon",
}
# fmt: on
_MAX_STATIONS = 16
_MAX_CLASSES = 16
_MAX_BATCH = 200


def check(model: Model) -> None:
    """Raise `NotApplicableError` for an oversized model or an unsupported feature combination."""
    if len(model.stations) > _MAX_STATIONS or len(model.classes) > _MAX_CLASSES:
        raise NotApplicableError("there are too many stations or classes")
    if model.net:
        raise NotApplicableError("it does not support message nets")
    for station in model.stations:
        _check_station(model, station)
    for tasks in model.classes:
        if tasks.batch and max(tasks.batch.atoms()) > _MAX_BATCH:
            raise NotApplicableError(f"a batch can be larger than {_MAX_BATCH}")
        if tasks.population and tasks.batch:
            raise NotApplicableError("it does not support batches from a population")


def supports_query(model: Model, query: Query) -> bool:
    """False if it is known, without building the chain, that it cannot answer the query."""
    kind = query.measure.kind
    if kind == "storage_percentile" or (kind.endswith("_sd") and (model.profiles or model.horizon)):
        return False
    if is_one_visit(model):
        return True
    if query.station is None:
        # A retry in the middle of a route makes end-to-end measures of tasks ambiguous.
        retries = any(tasks.retry for tasks in model.classes)
        return (
            query.measure.is_time_average
            or kind == "throughput"
            or not (retries or kind == "wait_probability")
        )
    return not kind.endswith(("_percentile", "_sd", "_within"))


def returns_at_once(tasks: TaskClass) -> bool:
    """Whether the class is closed and has a think time of 0."""
    return tasks.think == Deterministic(0.0)


def hands_back(station: Station) -> bool:
    """Whether a server whose shift ends returns its task to the queue."""
    return bool(station.shifts) and station.at_shift_end == "hand_back"


def is_one_visit(model: Model) -> bool:
    """Whether there is one station, which every task visits exactly once."""
    return "network" not in features_of(model)


def _check_station(model: Model, station: Station) -> None:
    preempts = station.preemption != "none"
    others = station.groups or station.breakdowns or station.shifts
    expiring = any(tasks.expires != "in_queue" for tasks in model.classes)
    unsupported = {
        "breakdowns with shifts, infinite servers, or expiry in service": station.breakdowns
        and (station.shifts or math.isinf(station.servers) or expiring),
        "server groups with shifts": station.groups and station.shifts,
        "ps with shifts or preemption": station.discipline == "ps" and (others or preempts),
        "lcfs with both interruptions and changing or unequal servers": station.discipline == "lcfs"
        and ((preempts and others) or station.at_shift_end == "hand_back"),
    }
    for combination, present in unsupported.items():
        if present:
            raise NotApplicableError(f"it does not support {combination}")
