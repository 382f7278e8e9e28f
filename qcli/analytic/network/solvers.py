"""The network solvers. They share one solution, and each reports the values of its method."""

from functools import partial
from typing import TYPE_CHECKING

from qcli.analytic.network.methods import NetworkMethod
from qcli.analytic.network.traffic.model_cache import cache_for_last_model
from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solver, SubmodelSolver, WithSubmodels
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.accuracy import Approximate
from qcli.numerics.budget import cache_with_refusals

if TYPE_CHECKING:
    from qcli.analytic.network.solution import NetworkSolution

FEATURES = NON_QUEUEING_FEATURES | {
    *("network", "next", "repeat", "choose", "if_busy", "step_service", "step_priority"),
    *("step_size", "per_size", "redraws_size", "classes", "population", "general_think"),
    *("general_arrivals", "batch", "general_service", "servers", "infinite_servers", "groups"),
    *("pick:random", "priority", "priorities:ignore", "preemption:resume", "interrupt_cost"),
    *("discipline:lcfs", "discipline:random", "discipline:ps"),
}
# The single-station solvers do not support these.
_NETWORK_FEATURES = frozenset({"network", "per_size", "interrupt_cost"})

# The errors in these notes are measured by benchmarks/network_accuracy.py.
_AMVA_NOTE = (
    "approximate mean value analysis (AMVA); 90% of throughputs are within 4%, "
    "and 90% of mean waits within 30%"
)
_QNA_NOTE = "two-moment approximation of each station (QNA); 90% of mean waits are within 35%"
_INDEPENDENCE_NOTE = (
    "assumes that a message gets a new length at each hop (Kleinrock's independence assumption)"
)
_STABILITY_NOTE = (
    "It also assumes stability: with priorities or unequal service times, "
    "a loop of stations can be unstable even though every utilization is below 100%"
)


class _SharedSolution:
    """Builds the `NetworkSolution` of one model when the first solver needs it."""

    def __init__(self, model: Model) -> None:
        self.model, features = model, features_of(model)
        several_closed = features >= {"population", "classes"}
        self.is_network = several_closed or bool(features & _NETWORK_FEATURES)
        self.solution = cache_with_refusals(partial(_solve, model, features))


def _solve(model: Model, features: frozenset[str], solve: SubmodelSolver) -> "NetworkSolution":
    from qcli.analytic.network.solution import NetworkSolution

    # Otherwise the isolated station would be this model again.
    can_isolate = not features.isdisjoint({"network", "per_size"})
    try:
        if any(station.has_skills for station in model.stations):
            raise NotApplicableError("its server groups serve different classes")
        return NetworkSolution(model, solve if can_isolate else None)
    except NotApplicableError as refusal:
        raise NotApplicableError(f"no network method applies: {refusal}") from None


_shared_solution = cache_for_last_model(_SharedSolution)


class _MethodSolution:
    """Reports the values that were found by `method` or a better one."""

    def __init__(self, method: NetworkMethod, model: Model, solve: SubmodelSolver) -> None:
        self.shared, self.method, self._solve = _shared_solution(model), method, solve

    def value(self, query: Query) -> float | None:
        shared = self.shared
        # For a plain single station, the other solvers give everything but storage.
        if not (shared.is_network or query.measure.dimension == "size"):
            return None
        found = shared.solution(self._solve).find(query)
        if found is None:
            return None
        value, method = found
        if method == NetworkMethod.MAY_BE_UNSTABLE and self.method == NetworkMethod.QNA:
            kept = shared.model.net and shared.model.net.lengths == "kept"
            note = _INDEPENDENCE_NOTE if kept else _QNA_NOTE
            return Approximate(value, f"{note}. {_STABILITY_NOTE}")
        return value if method <= self.method else None


def _solver(
    name: str, method: NetworkMethod, citation: str, covers: str, note: str | None = None
) -> Solver:
    return Solver(
        name,
        "exact" if method <= NetworkMethod.ISOLATED else "approximate",
        citation,
        FEATURES,
        WithSubmodels(partial(_MethodSolution, method)),
        note,
        needs=_NETWORK_FEATURES | {"size", "population"},
        covers=covers,
        page="networks.md",
    )


SOLVERS = (
    _solver(
        "traffic-equations",
        NetworkMethod.TRAFFIC_EQUATIONS,
        "Jackson (1957); Goodman and Massey (1984)",
        "the flows and utilizations of a network",
    ),
    _solver(
        "product-form",
        NetworkMethod.PRODUCT_FORM,
        "Jackson (1957); Baskett, Chandy, Muntz and Palacios (1975); Buzen (1973)",
        "open, closed and mixed product-form (Jackson and BCMP) networks",
    ),
    _solver(
        "isolated-station",
        NetworkMethod.ISOLATED,
        "Kelly (1979)",
        "a station of a network with Poisson or external input",
    ),
)
APPROXIMATIONS = (
    _solver(
        "approximate-mva",
        NetworkMethod.AMVA,
        "Schweitzer (1979); Chandy and Neuse (1982)",
        "other closed and mixed networks, by approximate mean value analysis (AMVA)",
        _AMVA_NOTE,
    ),
    _solver(
        "decomposition",
        NetworkMethod.QNA,
        "Whitt (1983)",
        "other open networks, by the Queueing Network Analyzer (QNA)",
        _QNA_NOTE,
    ),
    _solver(
        "independence-assumption",
        NetworkMethod.INDEPENDENCE,
        "Kleinrock (1964)",
        "message networks in which a message keeps its length",
        _INDEPENDENCE_NOTE,
    ),
)
