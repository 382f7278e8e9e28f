"""The network solvers. They share one analysis, and each takes the figures of its grade."""

from functools import partial
from typing import TYPE_CHECKING, Literal

from qcli.analytic.network.traffic.model_cache import cache_for_last_model
from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solver
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.accuracy import Approximate

if TYPE_CHECKING:
    from qcli.analytic.network.solution import NetworkSolution

FEATURES = NON_QUEUEING_FEATURES | {
    *("network", "next", "repeat", "choose", "if_busy", "step_service", "step_priority"),
    *("step_size", "per_size", "redraws_size", "classes", "population", "general_think"),
    *("general_arrivals", "batch", "general_service", "servers", "infinite_servers", "groups"),
    *("pick:random", "priority", "priorities:ignore", "preemption:resume", "interrupt_cost"),
    *("discipline:lcfs", "discipline:random", "discipline:ps"),
}
_OURS = frozenset({"network", "per_size", "interrupt_cost"})
_REDRAWN = "assumes that a message's length is drawn afresh at each hop (independence assumption)"
_ON_ITS_OWN = "takes each station on its own, from two moments: 9 in 10 waits are within 35%"
_AT_RISK = (
    "It also assumes stability: with priorities or unequal services, "
    "a loop of stations can jam though none of them is full"
)


class _Shared:
    """What is known of one model."""

    def __init__(self, model: Model) -> None:
        self.model, features = model, features_of(model)
        self.whole = bool(features & _OURS) or features >= {"population", "classes"}
        self.isolating = not features.isdisjoint({"network", "per_size"})
        self.skills = any(station.has_skills for station in model.stations)
        self._outcome: NetworkSolution | NotApplicableError | None = None

    def solution(self) -> "NetworkSolution":
        if self._outcome is None:
            from qcli.analytic.network.solution import NetworkSolution

            try:
                if self.skills:
                    raise NotApplicableError("its server groups serve different classes")
                self._outcome = NetworkSolution(self.model, isolating=self.isolating)
            except NotApplicableError as refusal:
                self._outcome = NotApplicableError(f"no network method applies: {refusal}")
        if isinstance(self._outcome, NotApplicableError):
            raise self._outcome.with_traceback(None)
        return self._outcome


_shared = cache_for_last_model(_Shared)


def solution_of(model: Model) -> "NetworkSolution":
    """The solution that the network solvers share; NotApplicableError if there is none."""
    return _shared(model).solution()


class _Graded:
    def __init__(self, worst: str, model: Model) -> None:
        self.shared, self.worst = _shared(model), worst

    def value(self, query: Query) -> float | None:
        shared = self.shared
        # Of a plain single station, the other solvers know all but the storage.
        if not (shared.whole or query.measure.dimension == "size"):
            return None
        found = shared.solution().find(query)
        if found is None:
            return None
        value, method = found
        if method == len(_ORDER) and self.worst == "decomposition":
            kept = shared.model.net and shared.model.net.lengths == "kept"
            return Approximate(value, f"{_REDRAWN if kept else _ON_ITS_OWN}. {_AT_RISK}")
        return value if method <= _ORDER.index(self.worst) else None


def _solver(
    name: str, quality: Literal["exact", "approximate"], citation: str, note: str | None = None
) -> Solver:
    return Solver(
        name,
        quality,
        citation,
        FEATURES,
        partial(_Graded, name),
        note,
        needs=_OURS | {"size", "population"},
    )


SOLVERS = (
    _solver("traffic-equations", "exact", "Jackson (1957); Goodman & Massey (1984)"),
    _solver("product-form", "exact", "Jackson (1957); Baskett, Chandy, Muntz & Palacios (1975)"),
    _solver("isolated-station", "exact", "Kelly (1979), then the exact solution of one station"),
)
APPROXIMATIONS = (
    _solver(
        "approximate-mva",
        "approximate",
        "Schweitzer (1979); Chandy & Neuse (1982)",
        "approximate mean value analysis: 9 in 10 throughputs are within 4%, and waits within 30%",
    ),
    _solver(
        "decomposition", "approximate", "Whitt (1983), The Queueing Network Analyzer", _ON_ITS_OWN
    ),
    _solver(
        "independence-assumption", "approximate", "Kleinrock (1964), Communication Nets", _REDRAWN
    ),
)
_ORDER = [solver.name for solver in SOLVERS + APPROXIMATIONS]  # as `Grade`
