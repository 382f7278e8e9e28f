"""The solvers for abandonment and deadlines. Each one's module is imported when it is tried."""

from functools import partial

from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solution, Solver
from qcli.model.core import Model

_GAVER = "Gaver, Jacobs and Samorodnitsky (2003)"
_PAGE = "deadlines.md"
_POLICIES = frozenset({"discipline:myopic", "discipline:smart_fcfs"})
_COMMON = NON_QUEUEING_FEATURES | {"classes", "patience", "expires:in_service", "expires:unnoticed"}
# These pass the check of features, and then each solver decides whether it can handle the order.
_ORDERS = {"priority", "priorities:ignore", "discipline:lcfs", "discipline:random"}
_MANY_SERVERS = _COMMON | _ORDERS | {"servers", "infinite_servers", "capacity", "when_full:block"}
_ANY_SERVICE = _COMMON | {"general_service", "allot", "completion:unnoticed"}
_IMPATIENT = frozenset({"patience"})


def _erlang_a(model: Model) -> Solution:
    from qcli.analytic.single_station.abandonment import erlang_a

    return erlang_a.solve(model)


def _series(model: Model) -> Solution:
    from qcli.analytic.single_station.abandonment import series

    return series.solve(model)


def _level_crossing(model: Model) -> Solution:
    from qcli.analytic.single_station.abandonment import level_crossing

    return level_crossing.solve(model)


def _policy_chain(model: Model) -> Solution:
    from qcli.analytic.single_station.abandonment import policy_chain

    return policy_chain.solve(model)


def _approximate(name: str, model: Model) -> Solution:
    from qcli.analytic.single_station.abandonment import approximations

    return approximations.BY_METHOD[name](model)


def _approximation(name: str, note: str, *, several_classes: bool) -> Solver:
    return Solver(
        name,
        "approximate",
        _GAVER,
        _ANY_SERVICE if several_classes else _ANY_SERVICE - {"classes"},
        partial(_approximate, name),
        note,
        by_default=False,
        covers="M/G/1+M",
        page=_PAGE,
    )


SOLVERS = (
    Solver(
        "erlang-a",
        "exact",
        "Garnett, Mandelbaum and Reiman (2002)",
        _MANY_SERVERS,
        _erlang_a,
        needs=_IMPATIENT,
        covers="M/M/c+M (Erlang A): exponential patience",
        page=_PAGE,
    ),
    Solver(
        "mmc-patience",
        "exact",
        "Baccelli and Hebuterne (1981); Brandt and Brandt (1997)",
        _MANY_SERVERS | {"general_patience"},
        _erlang_a,
        needs=_IMPATIENT,
        covers="M/M/c+G: any patience",
        page=_PAGE,
    ),
    Solver(
        "deadline-series",
        "exact",
        _GAVER,
        _ANY_SERVICE | _ORDERS,
        _series,
        needs=_IMPATIENT,
        covers="M/G/1+M with several classes",
        page=_PAGE,
    ),
    Solver(
        "level-crossing",
        "exact",
        "Boxma, Perry and Stadje (2011)",
        _ANY_SERVICE | {"general_patience", "priority", "priorities:ignore"},
        _level_crossing,
        needs=_IMPATIENT | {"allot"},
        covers="M/G/1+G with several classes",
        page=_PAGE,
    ),
    Solver(
        "policy-chain",
        "exact",
        _GAVER,
        _ANY_SERVICE | _ORDERS | _POLICIES | {"options"},
        _policy_chain,
        needs=_IMPATIENT | _POLICIES | {"allot"},
        covers="M/G/1+M under priorities or `myopic`",
        page=_PAGE,
    ),
    Solver(
        "policy-mdp",
        "exact",
        "Howard (1960)",
        _ANY_SERVICE | {"priority", "priorities:ignore", "options", "discipline:optimal"},
        _policy_chain,
        needs=frozenset({"discipline:optimal"}),
        covers="M/G/1+M under `optimal`, by policy iteration",
        page=_PAGE,
    ),
    _approximation("self-thinning", "may be far off in overload", several_classes=True),
    _approximation("self-thinning-busy", "may be far off in overload", several_classes=True),
    _approximation("fluid", "usually well below the true success", several_classes=False),
    _approximation("lower-bound", "usually well below the true success", several_classes=False),
)
