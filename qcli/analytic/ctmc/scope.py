"""The models that the chain takes. These checks are cheap, and come before any work."""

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
_MOST_STATIONS = 16
_MOST_CLASSES = 16
_LARGEST_BATCH = 200


def check(model: Model) -> None:
    """Refuse what is plainly too large, and the pairs of features that have no rule here."""
    if len(model.stations) > _MOST_STATIONS or len(model.classes) > _MOST_CLASSES:
        raise NotApplicableError("the chain of so many stations or classes is too large")
    if model.net:
        raise NotApplicableError("it does not take message nets")
    for station in model.stations:
        _check_station(model, station)
    for tasks in model.classes:
        if tasks.batch and max(tasks.batch.atoms()) > _LARGEST_BATCH:
            raise NotApplicableError(f"a batch can be larger than {_LARGEST_BATCH}")
        if tasks.population and tasks.batch:
            raise NotApplicableError("it does not take batches from a population")


def may_give(model: Model, query: Query, *, one_visit: bool) -> bool:
    """False where it is plain, with no chain built, that the figure is out of its reach."""
    kind = query.measure.kind
    if kind == "storage_percentile" or (kind.endswith("_sd") and (model.profiles or model.horizon)):
        return False
    if one_visit:
        return True
    if query.station is None:
        # A task that retries halfway along its route is neither quite new nor quite the same.
        retries = any(tasks.retry for tasks in model.classes)
        return (
            query.measure.is_time_average
            or kind == "throughput"
            or not (retries or kind == "wait_probability")
        )
    return not kind.endswith(("_percentile", "_sd", "_within"))


def returns_at_once(tasks: TaskClass) -> bool:
    return tasks.think == Deterministic(0.0)


def hands_back(station: Station) -> bool:
    return bool(station.shifts) and station.at_shift_end == "hand_back"


def is_one_visit(model: Model) -> bool:
    """Whether every task makes just one visit, to the only station."""
    return "network" not in features_of(model)


def _check_station(model: Model, station: Station) -> None:
    preempts = station.preemption != "none"
    others = station.groups or station.breakdowns or station.shifts
    expiring = any(tasks.expires != "in_queue" for tasks in model.classes)
    clashes = {
        "breakdowns with shifts, endless servers, or expiry in service": station.breakdowns
        and (station.shifts or math.isinf(station.servers) or expiring),
        "server groups with shifts": station.groups and station.shifts,
        "ps with shifts or preemption": station.discipline == "ps" and (others or preempts),
        "lcfs with both interruptions and changing or unlike servers": station.discipline == "lcfs"
        and ((preempts and others) or station.at_shift_end == "hand_back"),
    }
    for clash, present in clashes.items():
        if present:
            raise NotApplicableError(f"it does not take {clash}")
