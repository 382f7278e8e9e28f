"""Where a figure is known to be monotone in the load, the speed, the servers or the capacity.

`known_direction` is an allow-list: it gives a direction only where one of `_RESULTS` covers the model's
features, the measure and the variable. A search may bisect, or rule candidates out, on that alone.
`usual_direction` is a heuristic, which says only where to look first.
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
from qcli.model.measure_registry import Measure

# "pace" is the speed of some or all stations, and "shifts" the servers in one interval. "room" is
# a station's capacity, and "servers_and_room" adds a place to the capacity with each server.
Parameter = Literal["load", "pace", "servers", "shifts", "room", "servers_and_room"]

_FALL_WITH_LOAD = {"idle_probability", "wait_within", "response_within", "success", "reward_share"}
_WAITS = {"mean_wait", "wait_percentile", "wait_probability", "wait_within", "mean_queue"}
_RESPONSES = {"mean_response", "response_percentile", "response_within"}
_NUMBERS = {"mean_number", "number_over", "idle_probability"}
_STORAGE = {"mean_storage", "storage_percentile"}
_OUTCOMES = {"blocking", "abandonment", "success", "reward_share"}
_CARRIED = {"throughput", "utilization"}
_OFFERED = {"arrival_rate", "offered_load"}
_DELAYS = _WAITS | _RESPONSES | _NUMBERS
_MEANS = {"mean_wait", "mean_response", "mean_queue", "mean_number"}
_IN_TIME = _WAITS | _OUTCOMES | {"response_within"}

# These features change none of the results below.
_HARMLESS = {"servers", "infinite_servers", "size", "reward", "success"}
_ANY_SERVICE = {"classes", "general_service", "per_size", "redraws_size"}
_FIXED_ROUTING = {"network", "next", "repeat", "choose", "step_service", "step_size"}
_OVER_TIME = {"arrival_profile", "speed_profile", "horizon"}
_WORK_CONSERVING = {
    *("priority", "step_priority", "priorities:ignore", "preemption:resume"),
    *("discipline:lcfs", "discipline:random", "discipline:sjf", "discipline:ps"),
}
_LOSSES = {"capacity", "sections", "balk", "patience", "general_patience"}
# With only these, a station has no effect on those that come before it.
_LOCAL = (_HARMLESS | _ANY_SERVICE | _FIXED_ROUTING | _OVER_TIME | _WORK_CONSERVING | _LOSSES) | {
    "general_arrivals",
    "batch",
    "groups",
    "pick:random",
    "shifts",
    "breakdowns",
}
# With only these, servers far beyond the offered load stay idle, so that more change nothing.
_NO_BURSTS = (_HARMLESS | _ANY_SERVICE | _FIXED_ROUTING | _WORK_CONSERVING | _LOSSES) | {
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
    """Measures that are monotone in the usual direction in models with at most these features."""

    features: set[str]
    measures: Mapping[Parameter, set[str]]
    applies: Callable[[Model, Query], bool] = lambda model, query: True


def _for_all(measures: set[str]) -> dict[Parameter, set[str]]:
    return {"load": measures, "pace": measures, "servers": measures}


def _has_fixed_flows(model: Model) -> bool:
    rerouted = model.net is not None and model.net.routing == "optimal"
    return not rerouted and exact_bottleneck(model) is not None


def _has_product_form(model: Model) -> bool:
    """Each station has infinite servers, processor sharing, or one exponential service time."""
    if model.net and model.net.routing == "optimal":
        return False
    visits = visit_types_of(model)
    symmetric = np.array([s.servers == np.inf or s.discipline == "ps" for s in model.stations])
    memoryless = visits.exponential & ~(visits.per_size & visits.keeps_size)
    alike = visits.alike(visits.mean, visits.station, len(model.stations))
    return bool((symmetric | (alike & (visits.sum_by_station(~memoryless) == 0))).all())


def _product_form(model: Model, query: Query) -> bool:
    return model.memoized(_has_product_form)


_RESULTS = (
    # G/G/c, first come first served: the recursion of Kiefer and Wolfowitz (1955) is monotone.
    _MonotonicityResult(
        _ANY_SERVICE | {"general_arrivals", "batch"},
        _for_all(_DELAYS | _STORAGE | _OUTCOMES | _CARRIED | _OFFERED),
    ),
    # The same over time, where a lighter Poisson stream is a thinning of a heavier one.
    _MonotonicityResult(_ANY_SERVICE | _OVER_TIME, _for_all(_DELAYS | _OFFERED)),
    _MonotonicityResult(_OVER_TIME | {"general_service"}, _for_all({"utilization"})),
    # Preemptive priorities: no task finishes later with less work or more servers (Ha and Liu
    # 1994). The same sample-path argument holds for processor sharing.
    _MonotonicityResult(_ANY_SERVICE | {"priority", "preemption:resume"}, _for_all(_DELAYS)),
    _MonotonicityResult(_ANY_SERVICE | {"discipline:ps"}, _for_all(_RESPONSES | _NUMBERS | _MEANS)),
    # M/M/c with priorities and one service time (Davis 1966).
    _MonotonicityResult({"classes", "priority"}, _for_all(_DELAYS), _product_form),
    # With one class, an order that ignores service times leaves the number present as it is.
    _MonotonicityResult(
        {"general_service", "discipline:lcfs", "discipline:random"}, _for_all(_MEANS | _NUMBERS)
    ),
    # M/M/c+G, which includes Erlang A: the offered wait is monotone (Bhattacharya and Ephremides
    # 1991). A task that abandons may leave sooner than one that is served, so responses are not.
    _MonotonicityResult(
        {"patience", "general_patience"},
        _for_all(_IN_TIME | _CARRIED | _OFFERED),
    ),
    # Birth-death processes are stochastically monotone in their rates (Keilson and Kester 1977):
    # Erlang C and A over time, M/M/c/K with and without abandonment, and the finite source.
    _MonotonicityResult(_OVER_TIME | {"shifts"}, _for_all(_DELAYS) | {"shifts": _DELAYS}),
    _MonotonicityResult(
        _OVER_TIME | {"shifts", "patience"}, _for_all(_IN_TIME) | {"shifts": _IN_TIME}
    ),
    _MonotonicityResult(
        {"capacity", "patience"},
        {
            **dict.fromkeys(("load", "pace"), _WAITS | _NUMBERS | _CARRIED | {"blocking"}),
            "servers_and_room": _WAITS | {"blocking", "abandonment"},
            "room": (_WAITS - {"wait_within"}) | _NUMBERS | {"blocking", "abandonment"},
        },
    ),
    _MonotonicityResult(
        {"capacity"},
        {
            **_for_all(_DELAYS | _OUTCOMES | _CARRIED | _OFFERED),
            "servers_and_room": _WAITS | _RESPONSES | _OUTCOMES | _CARRIED | _OFFERED,
            "room": (_DELAYS | _CARRIED | _OFFERED) - {"wait_within", "response_within"},
        },
    ),
    _MonotonicityResult({"population", "general_think"}, _for_all(_DELAYS | _CARRIED)),
    # Erlang B holds for any service time and any mix of classes (Sevastyanov 1957).
    _MonotonicityResult(
        {"capacity", "general_service", "classes"},
        dict.fromkeys(("load", "pace", "servers_and_room"), _CARRIED | _OFFERED | {"blocking"}),
        lambda model, query: model.stations[0].capacity == model.stations[0].servers,
    ),
    # G/G/c/K admits more with a larger buffer (Sonderman 1979; Berger and Whitt 1992).
    _MonotonicityResult(
        {"capacity", "general_arrivals", "general_service"}, {"room": {"blocking", *_CARRIED}}
    ),
    # Where nothing is lost and no station is overloaded, flows follow from the traffic equations.
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING | _WORK_CONSERVING | {"general_arrivals", "batch"},
        _for_all(_CARRIED | _OFFERED),
        lambda model, query: model.memoized(_has_fixed_flows),
    ),
    # Open product-form networks (Jackson 1957; Baskett, Chandy, Muntz and Palacios 1975): stations
    # are independent M/M/c queues. Overtaking leaves only the mean of a whole route's time known.
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING | {"discipline:ps"},
        _for_all(_MEANS | _NUMBERS),
        _product_form,
    ),
    _MonotonicityResult(
        _ANY_SERVICE | _FIXED_ROUTING,
        _for_all(_DELAYS),
        lambda model, query: query.station is not None and _product_form(model, query),
    ),
    # One closed class in product form: throughput rises with every service rate (Shanthikumar and
    # Yao 1986), and Little's law gives the response. A single station's figures may go either way.
    _MonotonicityResult(
        _FIXED_ROUTING | {"population", "general_think", "general_service", "discipline:ps"},
        {
            **_for_all({"throughput", "mean_response", "mean_wait"}),
            "pace": {"throughput", "mean_response"},
        },
        lambda model, query: query.station is None and _product_form(model, query),
    ),
)


def known_direction(
    model: Model, query: Query, lever: Parameter, station: int | None = None
) -> int:
    """1 if the figure never falls as the lever rises, -1 if it never rises, 0 if not known.

    `station` is the one whose servers or capacity change.
    """
    features, kind = features_of(model), _kind(query)
    if station is not None and features <= _LOCAL and _is_beyond_reach(model, query, station):
        return usual_direction(query, lever) or 1  # a constant is monotone in both directions
    for result in _RESULTS:
        covered = kind in result.measures.get(lever, ()) and features - _HARMLESS <= result.features
        if covered and result.applies(model, query):
            return usual_direction(query, lever)
    return 0


def usual_direction(query: Query, lever: Parameter) -> int:
    """A heuristic: the direction in which the figure moves in most models; 0 if it has a peak."""
    kind = _kind(query)
    if kind == "number_equals":
        return 0
    with_load = -1 if kind in _FALL_WITH_LOAD else 1
    if lever == "room":
        return -1 if kind == "blocking" else with_load
    if lever == "load" or kind in ("throughput", "arrival_rate"):
        return with_load
    return with_load if kind == "offered_load" and lever != "pace" else -with_load


def implied_percentile_constraint(bound: Constraint) -> Constraint | None:
    """A percentile that must hold if a floor on `wait_within` or `response_within` does.

    Dropped tasks count against that share but not in the percentile, which can therefore be
    monotone in a buffer where the share is not.
    """
    measure = bound.query.measure
    if not measure.kind.endswith("_within") or bound.is_max or not 0 < bound.limit < 1:
        return None
    share = bound.limit * (1 - 2 * RELATIVE_TOLERANCE)
    percentile = Measure(measure.kind.replace("within", "percentile"), share)
    query = bound.query._replace(measure=percentile)
    return bound._replace(query=query, limit=measure.argument, is_max=True)


def is_unimodal(model: Model, query: Query, lever: Parameter) -> bool:
    """Whether the figure is known to rise until the mean number present is n, and then fall.

    That is so for `number_equals(n)` in a birth-death process whose birth rates are scaled
    against its death rates, as its probabilities then form an exponential family.
    """
    features = _HARMLESS | {"capacity", "population"} | ({"patience"} if lever == "load" else set())
    return _kind(query) == "number_equals" and features_of(model) <= features


def spare_servers_stay_idle(model: Model) -> bool:
    """Whether identical servers beyond twice the peak offered load, plus 16, go as good as unused.

    The number that are busy is then at most a Poisson count, whose tail there is below 1e-7.
    """
    return features_of(model) <= _NO_BURSTS


def preferred_direction(bound: Constraint, trend: int) -> int:
    """1 if raising the lever can only help the bound, -1 if it can only hurt, 0 if not known."""
    return -trend if bound.is_max else trend


class ConstraintsByDirection(NamedTuple):
    """Bounds that want more of a lever, those that want less, and those that may want either."""

    more: list[Constraint]
    less: list[Constraint]
    unknown: list[Constraint]


def group_by_direction(
    bounds: Iterable[Constraint], trend_of: Callable[[Constraint], int]
) -> ConstraintsByDirection:
    """Sort bounds by what they ask of a lever, given the trend of each one's figure."""
    found = ConstraintsByDirection([], [], [])
    for bound in bounds:
        {1: found.more, -1: found.less, 0: found.unknown}[
            preferred_direction(bound, trend_of(bound))
        ].append(bound)
    return found


def _kind(query: Query) -> str:
    measure = query.measure
    is_idle = measure.kind == "number_equals" and not measure.argument
    return "idle_probability" if is_idle else measure.kind


def _is_beyond_reach(model: Model, query: Query, station: int) -> bool:
    named = model.station_index.get(query.station or "")
    return named is not None and not model.net and station not in upstream_of(model, [named])
