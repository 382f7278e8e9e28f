"""Where a measure is known to be monotone in the load, speed, servers or capacity.

`known_direction` is an allow-list. It gives a direction only if one of `_RESULTS` lists the
measure, the parameter and every feature of the model, so nothing is assumed about a new feature or
measure. A search may bisect, or rule candidates out, on that alone. `usual_direction` is a
heuristic that only says where to look first.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from qcli.analytic.network.traffic.visits import visit_types_of
from qcli.decide.core.constraints import RELATIVE_TOLERANCE, Constraint
from qcli.decide.core.stability import exact_bottleneck
from qcli.decide.core.upstream import upstream_of
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import MEASURES, Measure

# "pace" is the speed of some or all stations, and "shifts" is the number of servers in one
# interval. "servers_and_capacity" raises a station's capacity by one with each added server.
Parameter = Literal["load", "pace", "servers", "shifts", "capacity", "servers_and_capacity"]


_WAITS = {"mean_wait", "wait_percentile", "wait_probability", "wait_within", "mean_queue"}
_RESPONSES = {"mean_response", "response_percentile", "response_within"}
_NUMBERS = {"mean_number", "number_over", "idle_probability"}
_STORAGE = {"mean_storage", "storage_percentile"}
_OUTCOMES = {"blocking", "abandonment", "success", "reward_share"}
_CARRIED = {"throughput", "utilization"}
_OFFERED = {"arrival_rate", "offered_load"}
_DELAYS = _WAITS | _RESPONSES | _NUMBERS
_MEANS = {"mean_wait", "mean_response", "mean_queue", "mean_number"}
_WAITS_AND_OUTCOMES = _WAITS | _OUTCOMES | {"response_within"}

# These features affect none of the results below.
_ALWAYS_ALLOWED = {"servers", "infinite_servers", "size", "reward", "success"}
_ANY_SERVICE = {"classes", "general_service", "per_size", "redraws_size"}
_FIXED_ROUTING = {"network", "next", "repeat", "choose", "step_service", "step_size"}
_OVER_TIME = {"arrival_profile", "speed_profile", "horizon"}
_WORK_CONSERVING = {
    *("priority", "step_priority", "priorities:ignore", "preemption:resume"),
    *("discipline:lcfs", "discipline:random", "discipline:sjf", "discipline:ps"),
}
_LOSSES = {"capacity", "sections", "balk", "patience", "general_patience"}
# With only these features, a station has no effect on the stations upstream of it.
_NO_UPSTREAM_EFFECT = (
    _ALWAYS_ALLOWED | _ANY_SERVICE | _FIXED_ROUTING | _OVER_TIME | _WORK_CONSERVING | _LOSSES
) | {
    "general_arrivals",
    "batch",
    "groups",
    "pick:random",
    "shifts",
    "breakdowns",
}
# With only these features, servers far beyond the offered load stay idle.
_NO_BURSTS = (_ALWAYS_ALLOWED | _ANY_SERVICE | _FIXED_ROUTING | _WORK_CONSERVING | _LOSSES) | {
    "population",
    "general_think",
    "shortest",
    "if_busy",
    "expires:in_service",
    "supersede",
    "arrival_profile",
    "shifts",
    "horizon",
}


class _MonotonicityResult(NamedTuple):
    """A theorem: these measures are monotone, in their usual direction, in these parameters.

    It covers a model that has no other features than `features` and for which `applies` is true.
    """

    features: set[str]
    measures: Mapping[Parameter, set[str]]
    applies: Callable[[Model, Query], bool] = lambda model, query: True


def _in_load_pace_and_servers(measures: set[str]) -> dict[Parameter, set[str]]:
    return {"load": measures, "pace": measures, "servers": measures}


def _has_fixed_flows(model: Model) -> bool:
    """Whether the traffic equations alone determine the flow through each station."""
    rerouted = model.net is not None and model.net.routing == "optimal"
    return not rerouted and exact_bottleneck(model) is not None


def _has_product_form(model: Model) -> bool:
    """The BCMP conditions on service: infinite servers, processor sharing, or one exponential."""
    if model.net and model.net.routing == "optimal":
        return False
    visits = visit_types_of(model)
    symmetric = np.array([s.servers == np.inf or s.discipline == "ps" for s in model.stations])
    memoryless = visits.exponential & ~(visits.per_size & visits.keeps_size)
    alike = visits.alike(visits.mean, visits.station, len(model.stations))
    return bool((symmetric | (alike & (visits.sum_by_station(~memoryless) == 0))).all())


def _is_product_form(model: Model, query: Query) -> bool:
    return model.memoized(_has_product_form)


_RESULTS = (
    # G/G/c, first come first served: the recursion of Kiefer and Wolfowitz (1955) is monotone.
    _MonotonicityResult(
        _ANY_SERVICE | {"general_arrivals", "batch"},
        _in_load_pace_and_servers(_DELAYS | _STORAGE | _OUTCOMES | _CARRIED | _OFFERED),
    ),
    # The same over time, where a lighter Poisson stream is a thinning of a heavier one.
    _MonotonicityResult(_ANY_SERVICE | _OVER_TIME, _in_load_pace_and_servers(_DELAYS | _OFFERED)),
    _MonotonicityResult(
        _OVER_TIME | {"general_service"}, _in_load_pace_and_servers({"utilization"})
    ),
    # Preemptive priorities: no task finishes later with less work or more servers (Ha and Liu
    # 1994). The same sample-path argument holds for processor sharing.
    _MonotonicityResult(
        _ANY_SERVICE | {"priority", "preemption:resume"}, _in_load_pace_and_servers(_DELAYS)
    ),
    _MonotonicityResult(
        _ANY_SERVICE | {"discipline:ps"}, _in_load_pace_and_servers(_RESPONSES | _NUMBERS | _MEANS)
    ),
    # M/M/c with priorities and one service time (Davis 1966).
    _MonotonicityResult(
        {"classes", "priority"}, _in_load_pace_and_servers(_DELAYS), _is_product_form
    ),
    # With one class, an order that ignores service times leaves the number present as it is.
    _MonotonicityResult(
        {"general_service", "discipline:lcfs", "discipline:random"},
        _in_load_pace_and_servers(_MEANS | _NUMBERS),
    ),
    # M/M/c+G, which includes Erlang A: the offered wait is monotone (Bhattacharya and Ephremides
    # 1991). A task that abandons may leave sooner than one that is served, so responses are not.
    _MonotonicityResult(
        {"patience", "general_patience"},
        _in_load_pace_and_servers(_WAITS_AND_OUTCOMES | _CARRIED | _OFFERED),
    ),
    # Birth-death processes are stochastically monotone in their rates (Keilson and Kester 1977):
    # Erlang C and A over time, M/M/c/K with and without abandonment, and the finite source.
    _MonotonicityResult(
        _OVER_TIME | {"shifts"}, _in_load_pace_and_servers(_DELAYS) | {"shifts": _DELAYS}
    ),
    _MonotonicityResult(
        _OVER_TIME | {"shifts", "patience"},
        _in_load_pace_and_servers(_WAITS_AND_OUTCOMES) | {"shifts": _WAITS_AND_OUTCOMES},
    ),
    _MonotonicityResult(
        {"capacity", "patience"},
        {
            **dict.fromkeys(("load", "pace"), _WAITS | _NUMBERS | _CARRIED | {"blocking"}),
            "servers_and_capacity": _WAITS | {"blocking", "abandonment"},
            "capacity": (_WAITS - {"wait_within"}) | _NUMBERS | {"blocking", "abandonment"},
        },
    ),
    _MonotonicityResult(
        {"capacity"},
        {
            **_in_load_pace_and_servers(_DELAYS | _OUTCOMES | _CARRIED | _OFFERED),
            "servers_and_capacity": _WAITS | _RESPONSES | _OUTCOMES | _CARRIED | _OFFERED,
            "capacity": (_DELAYS | _CARRIED | _OFFERED) - {"wait_within", "response_within"},
        },
    ),
    _MonotonicityResult(
        {"population", "general_think"}, _in_load_pace_and_servers(_DELAYS | _CARRIED)
    ),
    # Erlang B holds for any service time and any mix of classes (Sevastyanov 1957).
    _MonotonicityResult(
        {"capacity", "general_service", "classes"},
        dict.fromkeys(("load", "pace", "servers_and_capacity"), _CARRIED | _OFFERED | {"blocking"}),
        lambda model, query: model.stations[0].capacity == model.stations[0].servers,
    ),
    # G/G/c/K admits more with a larger buffer (Sonderman 1979; Berger and Whitt 1992).
    _MonotonicityResult(
        {"capacity", "general_arrivals", "general_service"}, {"capacity": {"blocking", *_CARRIED}}
    ),
    # Where nothing is lost and no station is overloaded, flows follow from the traffic equations.
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING | _WORK_CONSERVING | {"general_arrivals", "batch"},
        _in_load_pace_and_servers(_CARRIED | _OFFERED),
        lambda model, query: model.memoized(_has_fixed_flows),
    ),
    # Open product-form networks (Jackson 1957; Baskett, Chandy, Muntz and Palacios 1975): stations
    # are independent M/M/c queues. Overtaking leaves only the mean of a whole route's time known.
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING | {"discipline:ps"},
        _in_load_pace_and_servers(_MEANS | _NUMBERS),
        _is_product_form,
    ),
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING,
        _in_load_pace_and_servers(_DELAYS),
        lambda model, query: query.station is not None and _is_product_form(model, query),
    ),
    # One closed class in product form: throughput rises with every service rate (Shanthikumar and
    # Yao 1986), and Little's law gives the response. A single station's measures may go either way.
    _MonotonicityResult(
        _FIXED_ROUTING | {"population", "general_think", "general_service", "discipline:ps"},
        {
            **_in_load_pace_and_servers({"throughput", "mean_response", "mean_wait"}),
            "pace": {"throughput", "mean_response"},
        },
        lambda model, query: query.station is None and _is_product_form(model, query),
    ),
)


def known_direction(
    model: Model, query: Query, parameter: Parameter, station: int | None = None
) -> int:
    """1 if the query's value never falls as the parameter rises, -1 if it never rises, else 0.

    0 means that nothing is known. `station` is the one whose servers or capacity change.
    """
    features, kind = features_of(model), _kind(query)
    if kind not in MEASURES:
        return 0
    if (
        station is not None
        and features <= _NO_UPSTREAM_EFFECT
        and _is_independent_of(model, query, station)
    ):
        return usual_direction(query, parameter) or 1  # a constant is monotone in both directions
    for result in _RESULTS:
        covered = (
            kind in result.measures.get(parameter, ())
            and features - _ALWAYS_ALLOWED <= result.features
        )
        if covered and result.applies(model, query):
            return usual_direction(query, parameter)
    return 0


def usual_direction(query: Query, parameter: Parameter) -> int:
    """A heuristic: the direction in which the value moves in most models, or 0 if there is none."""
    kind = _kind(query)
    with_load = MEASURES[kind].with_load if kind in MEASURES else 0
    if parameter == "capacity":
        return -1 if kind == "blocking" else with_load
    if parameter == "load" or kind in ("throughput", "arrival_rate"):
        return with_load
    return with_load if kind == "offered_load" and parameter != "pace" else -with_load


def implied_percentile_constraint(constraint: Constraint) -> Constraint | None:
    """The constraint on a percentile that a minimum on `wait_within` or `response_within` implies.

    Blocked tasks count against those two measures but not in the percentile, which can therefore be
    monotone in the capacity where they are not.
    """
    measure = constraint.query.measure
    if not measure.kind.endswith("_within") or constraint.is_max or not 0 < constraint.limit < 1:
        return None
    share = constraint.limit * (1 - 2 * RELATIVE_TOLERANCE)
    percentile = Measure(measure.kind.replace("within", "percentile"), share)
    query = constraint.query._replace(measure=percentile)
    return constraint._replace(query=query, limit=measure.argument, is_max=True)


def is_unimodal(model: Model, query: Query, parameter: Parameter) -> bool:
    """Whether the value is known to rise until the mean number present is n, and then to fall.

    This holds for `number_equals(n)` in a birth-death process whose birth rates are scaled relative
    to its death rates, as its state probabilities then form an exponential family.
    """
    features = (
        _ALWAYS_ALLOWED
        | {"capacity", "population"}
        | ({"patience"} if parameter == "load" else set())
    )
    return _kind(query) == "number_equals" and features_of(model) <= features


def spare_servers_stay_idle(model: Model) -> bool:
    """Whether identical servers beyond twice the peak offered load, plus 16, are almost never used.

    The number of busy servers is then bounded by a Poisson count, whose tail there is below 1e-7.
    """
    return features_of(model) <= _NO_BURSTS


def preferred_direction(constraint: Constraint, direction: int) -> int:
    """1 if raising the parameter can only help the constraint, -1 if it can only hurt, else 0."""
    return -direction if constraint.is_max else direction


class ConstraintsByDirection(NamedTuple):
    """Constraints that a larger parameter helps, that a smaller one helps, and the rest."""

    more: list[Constraint]
    less: list[Constraint]
    unknown: list[Constraint]


def group_by_direction(
    constraints: Iterable[Constraint], direction_of: Callable[[Constraint], int]
) -> ConstraintsByDirection:
    """Group constraints by their preferred direction, given the direction of each one's value."""
    groups: dict[int, list[Constraint]] = {1: [], -1: [], 0: []}
    for constraint in constraints:
        groups[preferred_direction(constraint, direction_of(constraint))].append(constraint)
    return ConstraintsByDirection(more=groups[1], less=groups[-1], unknown=groups[0])


def _kind(query: Query) -> str:
    measure = query.measure
    is_idle = measure.kind == "number_equals" and not measure.argument
    return "idle_probability" if is_idle else measure.kind


def _is_independent_of(model: Model, query: Query, station: int) -> bool:
    """Whether the query is about another station, which is not downstream of this one."""
    named = model.station_index.get(query.station or "")
    return named is not None and not model.net and station not in upstream_of(model, [named])
