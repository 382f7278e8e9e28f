"""The approximations of this package, best first. Each imports its numerics only if it applies."""

import math
from functools import partial
from typing import NamedTuple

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

# Of the service time's cv. A fit by a few phases is unsafe under the first, and is doubted under
# the second, up to which the servers take their tasks nearly in turn.
_TOO_EVEN, _EVEN = 0.18, 0.35
_TOO_WILD = 10


def _service_cv(queue: GGcQueue) -> float:
    return math.sqrt(queue.service.scv)


def _lindley(model: Model, *, in_turn: bool, most_cv: float = math.inf) -> Solution:
    queue = queue_of(model)
    if in_turn != (queue.servers == 1 or not queue.service.variance):
        needs = "one server or a fixed service time" if in_turn else "servers whose times vary"
        raise NotApplicableError(f"it needs {needs}")
    if _service_cv(queue) > most_cv:
        raise NotApplicableError("the service times vary too much")
    from qcli.analytic.single_station.ggc.lindley import LindleyWaits

    return station_solution(model, LindleyWaits(queue))


class _SolutionWithWarning(NamedTuple):
    """A solution whose figures carry a warning in place of their method's usual note."""

    solution: Solution
    note: str

    def value(self, query: Query) -> float | None:
        value = self.solution.value(query)
        return None if value is None else Approximate(value, self.note)


def _phase_fit(model: Model) -> Solution:
    queue = queue_of(model)
    too_even = _service_cv(queue) < _TOO_EVEN
    if too_even and queue.gaps.scv < _EVEN**2:
        raise NotApplicableError("gaps and service times both vary too little for a fit")
    if math.isinf(queue.gaps.variance):
        raise NotApplicableError("the variance of the gaps is infinite")
    from qcli.analytic.single_station.ggc.phase_fit import FittedWaits

    waits = FittedWaits(queue, most_doubt=0.05 if _service_cv(queue) < _EVEN else 0.2)
    found = station_solution(model, waits)
    if max(queue.gaps.scv, queue.service.scv) > _TOO_WILD**2:
        return _SolutionWithWarning(
            found, "a tail so long is hard to fit: the error can exceed 50%"
        )
    if too_even:
        return _SolutionWithWarning(
            found, "service so even is hard to fit: expect 2%, and up to 30%"
        )
    if waits.doubt > 0.02:
        return _SolutionWithWarning(
            found, f"the fit is loose: expect an error of up to {2 * waits.doubt:.0%}"
        )
    return found


def _formula(name: str, model: Model) -> Solution:
    require_one_level(model)
    from qcli.analytic.single_station.ggc import formulas

    given = formulas.two_moment_queue(model)
    return station_solution(model, formulas.FormulaWaits(given, getattr(formulas, name)(given)))


def _scaled_room(model: Model) -> Solution:
    require_one_level(model)
    capacity = model.stations[0].capacity
    if capacity is None:
        raise NotApplicableError("the station has no capacity")
    from qcli.analytic.single_station.ggc.formulas import two_moment_queue
    from qcli.analytic.single_station.ggc.scaled_capacity import ScaledCapacityWaits

    return station_solution(model, ScaledCapacityWaits(two_moment_queue(model), capacity))


def _priorities(model: Model) -> Solution:
    stage = StationModel.of(model)
    if len(stage.levels) == 1:
        raise NotApplicableError("the classes have no priorities")
    if stage.repeats_work or stage.serves_newcomers or stage.discipline == "sjf":
        raise NotApplicableError("it takes neither repeated work nor an order by service time")
    from qcli.analytic.single_station.ggc.bondi_buzen import bondi_buzen_waits

    return station_solution(model, bondi_buzen_waits(stage))


def _published(name: str, citation: str, typical: str, *, by_default: bool = False) -> Solver:
    note = f"two-moment formula: the mean wait is typically off by {typical}, and often by more"
    solve = partial(_formula, name.replace("-", "_"))
    return Solver(name, "approximate", citation, GGC_FEATURES, solve, note, by_default)


_LINDLEY = Solver(
    "lindley",
    "approximate",
    "Lindley 1952; Spitzer 1956",
    GGC_FEATURES,
    partial(_lindley, in_turn=True),
    "numerical solution: expect an error under 0.1%",
)
_NEARLY_IN_TURN = Solver(
    "lindley-sorted",
    "approximate",
    "Lindley 1952, with the servers taken in turn",
    GGC_FEATURES,
    partial(_lindley, in_turn=False, most_cv=_TOO_EVEN),
    "expect an error of about 2% in the mean wait, and up to 10%",
)

SOLVERS = (
    _LINDLEY,
    _NEARLY_IN_TURN,
    Solver(
        "phase-fit",
        "approximate",
        "Neuts 1981; Mayo and Antoulas 2007",
        GGC_FEATURES | {"capacity"},
        _phase_fit,
        "expect an error under 1% in the mean wait, at worst 8%; more in far tails",
    ),
    _NEARLY_IN_TURN._replace(solve=partial(_lindley, in_turn=False, most_cv=_EVEN)),
    _published("whitt", "Whitt 1993", "7% to 20%", by_default=True),
    _published("kimura", "Kimura 1986", "8% to 20%"),
    _published("allen-cunneen", "Allen 1978", "13% to 25%"),
    _published("kingman", "Kingman 1961; Sakasegawa 1977", "15% to 35%"),
    Solver(
        "scaled-room",
        "approximate",
        "Whitt 2004",
        GGC_FEATURES | {"capacity"},
        _scaled_room,
        "two-moment formula: expect 15% or more in the mean wait, and far more in a small blocking",
    ),
    Solver(
        "bondi-buzen",
        "approximate",
        "Bondi and Buzen 1984",
        MG1_FEATURES | {"servers"},
        _priorities,
        "expect 5% in a mean wait, but 30% to 150% for a top priority that cannot preempt",
    ),
)
