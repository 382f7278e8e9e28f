"""The solvers for deadlines. Their modules are imported only when one of them is tried."""

from collections.abc import Callable
from importlib import import_module

from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solution, Solver
from qcli.model.core import Model

_GAVER = "Gaver, Jacobs and Samorodnitsky (2003)"
_POLICIES = frozenset({"discipline:myopic", "discipline:smart_fcfs"})
_COMMON = NON_QUEUEING_FEATURES | {"classes", "patience", "expires:in_service", "expires:unnoticed"}
# Each solver looks whether the order of service is one that it can take.
_ORDERS = {"priority", "priorities:ignore", "discipline:lcfs", "discipline:random"}
_MANY_SERVERS = _COMMON | _ORDERS | {"servers", "infinite_servers", "capacity", "when_full:block"}
_ANY_SERVICE = _COMMON | {"general_service", "allot", "completion:unnoticed"}
_IMPATIENT = frozenset({"patience"})


def _later(module: str, function: str = "solve") -> Callable[[Model], Solution]:
    def solve(model: Model) -> Solution:
        solution: Solution = getattr(import_module(f"{__package__}.{module}"), function)(model)
        return solution

    return solve


def _approximation(name: str, note: str, *, classes: bool) -> Solver:
    features = _ANY_SERVICE if classes else _ANY_SERVICE - {"classes"}
    solve = _later("approximations", name.replace("-", "_"))
    return Solver(name, "approximate", _GAVER, features, solve, note, by_default=False)


SOLVERS = (
    Solver(
        "erlang-a",
        "exact",
        "Garnett, Mandelbaum and Reiman (2002)",
        _MANY_SERVERS,
        _later("erlang_a"),
        needs=_IMPATIENT,
    ),
    Solver(
        "mmc-patience",
        "exact",
        "Baccelli and Hebuterne (1981); Brandt and Brandt (1997)",
        _MANY_SERVERS | {"general_patience"},
        _later("erlang_a"),
        needs=_IMPATIENT,
    ),
    Solver(
        "deadline-series",
        "exact",
        _GAVER,
        _ANY_SERVICE | _ORDERS,
        _later("series"),
        needs=_IMPATIENT,
    ),
    Solver(
        "level-crossing",
        "exact",
        "the level-crossing equation of M/G/1+G; Boxma, Perry and Stadje (2011)",
        _ANY_SERVICE | {"general_patience", "priority", "priorities:ignore"},
        _later("level_crossing"),
        needs=_IMPATIENT | {"allot"},
    ),
    Solver(
        "policy-chain",
        "exact",
        f"the chain of waiting counts, with the index of {_GAVER}",
        _ANY_SERVICE | _ORDERS | _POLICIES | {"options"},
        _later("counts"),
        needs=_IMPATIENT | _POLICIES | {"allot"},
    ),
    Solver(
        "policy-mdp",
        "exact",
        "policy iteration on the chain of waiting counts",
        _ANY_SERVICE | {"priority", "priorities:ignore", "options", "discipline:optimal"},
        _later("counts"),
        needs=frozenset({"discipline:optimal"}),
    ),
    _approximation("self-thinning", "may be far off in overload", classes=True),
    _approximation("self-thinning-busy", "may be far off in overload", classes=True),
    _approximation("fluid", "usually well below the true success", classes=False),
    _approximation("lower-bound", "usually well below the true success", classes=False),
)
