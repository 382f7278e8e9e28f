"""The approximate solvers for G/G/c, best first. Each imports its numerics only if it applies."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qcli.analytic.single_station.ggc import formulas
from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue
from qcli.analytic.single_station.ggc.queue import (
    GGC_FEATURES,
    MG1_FEATURES,
    GGcQueue,
    queue_of,
    require_one_level,
    station_solution,
)
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.solver import Solution, Solver
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.numerics.accuracy import Approximate

# Heuristic thresholds on the coefficient of variation (cv); benchmarks/ggc_grid.py measures the
# resulting errors. A fit with few phases is unreliable below the first service cv, and is checked
# more strictly below the second, up to which the servers take tasks in nearly cyclic order.
_VERY_LOW_CV, _LOW_CV = 0.18, 0.35
_VERY_HIGH_CV = 10


def _service_cv(queue: GGcQueue) -> float:
    return math.sqrt(queue.service.scv)


def _lindley(model: Model, *, cyclic: bool, max_cv: float = math.inf) -> Solution:
    """Solve by Lindley's equation. `cyclic` says whether servers take tasks in exact rotation."""
    queue = queue_of(model)
    if cyclic != (queue.servers == 1 or not queue.service.variance):
        if cyclic:
            raise NotApplicableError("it needs one server or a deterministic service time")
        raise NotApplicableError("it needs several servers and a variable service time")
    if _service_cv(queue) > max_cv:
        raise NotApplicableError("the service times vary too much")
    from qcli.analytic.single_station.ggc.lindley import LindleyWaits

    return station_solution(model, LindleyWaits(queue))


class _SolutionWithWarning(NamedTuple):
    """A solution whose values carry a warning instead of the method's usual note."""

    solution: Solution
    note: str

    def value(self, query: Query) -> float | None:
        value = self.solution.value(query)
        return None if value is None else Approximate(value, self.note)


def _phase_fit(model: Model) -> Solution:
    queue = queue_of(model)
    very_low_cv = _service_cv(queue) < _VERY_LOW_CV
    if very_low_cv and queue.interarrival.scv < _LOW_CV**2:
        raise NotApplicableError("interarrival and service times both vary too little for a fit")
    if math.isinf(queue.interarrival.variance):
        raise NotApplicableError("the variance of the interarrival times is infinite")
    from qcli.analytic.single_station.ggc.phase_fit import FittedWaits

    waits = FittedWaits(queue, max_discrepancy=0.05 if _service_cv(queue) < _LOW_CV else 0.2)
    found = station_solution(model, waits)
    if max(queue.interarrival.scv, queue.service.scv) > _VERY_HIGH_CV**2:
        note = "a very long tail is hard to fit: the error can exceed 50%"
    elif very_low_cv:
        note = "nearly constant service is hard to fit: expect an error of 2%, and up to 30%"
    elif waits.discrepancy > 0.02:
        note = f"the fit is loose: expect an error of up to {2 * waits.discrepancy:.0%}"
    else:
        return found
    return _SolutionWithWarning(found, note)


def _formula(formula: Callable[[TwoMomentQueue], float], model: Model) -> Solution:
    require_one_level(model)
    moments = formulas.two_moment_queue(model)
    return station_solution(model, formulas.FormulaWaits(moments, formula(moments)))


def _scaled_capacity(model: Model) -> Solution:
    require_one_level(model)
    capacity = model.stations[0].capacity
    if capacity is None:
        raise NotApplicableError("the station has no capacity")
    from qcli.analytic.single_station.ggc.scaled_capacity import ScaledCapacityWaits

    return station_solution(model, ScaledCapacityWaits(formulas.two_moment_queue(model), capacity))


def _bondi_buzen(model: Model) -> Solution:
    station = StationModel.of(model)
    if len(station.levels) == 1:
        raise NotApplicableError("the classes have no priorities")
    if station.repeats_work or station.starts_on_arrival or station.discipline == "sjf":
        raise NotApplicableError(
            "it does not support repeated work, or a discipline that depends on service times"
        )
    from qcli.analytic.single_station.ggc.bondi_buzen import bondi_buzen_waits

    return station_solution(model, bondi_buzen_waits(station))


def _formula_solver(
    name: str,
    formula: Callable[[TwoMomentQueue], float],
    citation: str,
    typical: str,
    *,
    by_default: bool = False,
) -> Solver:
    """Return the solver for a two-moment formula whose typical error is `typical`."""
    note = f"two-moment formula: the mean wait is typically off by {typical}, and often by more"
    solve = partial(_formula, formula)
    return Solver(
        name,
        "approximate",
        citation,
        GGC_FEATURES,
        solve,
        note,
        by_default=by_default,
        covers="G/G/c, from two moments",
        page="general-service.md",
    )


_LINDLEY = Solver(
    "lindley",
    "approximate",
    "Lindley (1952); Spitzer (1956)",
    GGC_FEATURES,
    partial(_lindley, cyclic=True),
    "numerical solution: expect an error under 0.1%",
    covers="G/G/1 and G/D/c",
    page="general-service.md",
)
_LINDLEY_SORTED = Solver(
    "lindley-sorted",
    "approximate",
    "Lindley (1952), with cyclic assignment to servers",
    GGC_FEATURES,
    partial(_lindley, cyclic=False, max_cv=_VERY_LOW_CV),
    "expect an error of about 2% in the mean wait, and up to 10%",
    covers="G/G/c with nearly constant service times",
    page="general-service.md",
)

SOLVERS = (
    _LINDLEY,
    _LINDLEY_SORTED,
    Solver(
        "phase-fit",
        "approximate",
        "Neuts (1981); Mayo and Antoulas (2007)",
        GGC_FEATURES | {"capacity"},
        _phase_fit,
        "expect an error under 1% in the mean wait, at worst 8%; more in far tails",
        covers="G/G/c and G/G/c/K",
        page="general-service.md",
    ),
    _LINDLEY_SORTED._replace(solve=partial(_lindley, cyclic=False, max_cv=_LOW_CV)),
    _formula_solver("whitt", formulas.whitt, "Whitt (1993)", "7% to 20%", by_default=True),
    _formula_solver("kimura", formulas.kimura, "Kimura (1986)", "8% to 20%"),
    _formula_solver("allen-cunneen", formulas.allen_cunneen, "Allen (1978)", "13% to 25%"),
    _formula_solver("kingman", formulas.kingman, "Kingman (1961); Sakasegawa (1977)", "15% to 35%"),
    Solver(
        "scaled-room",
        "approximate",
        "Whitt (2004)",
        GGC_FEATURES | {"capacity"},
        _scaled_capacity,
        "two-moment formula: expect an error of 15% or more in the mean wait, and far more in a "
        "small blocking probability",
        covers="G/G/c/K with a large buffer",
        page="general-service.md",
    ),
    Solver(
        "bondi-buzen",
        "approximate",
        "Bondi and Buzen (1984)",
        MG1_FEATURES | {"servers"},
        _bondi_buzen,
        "expect an error of 5% in a mean wait, but 30% to 150% for a non-preemptive top priority",
        covers="M/G/c with priorities",
        page="general-service.md",
    ),
)
