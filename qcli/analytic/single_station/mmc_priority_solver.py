"""M/M/c with priorities, where all classes share one exponential service time."""

from qcli.analytic.single_station.station_model import COMMON_FEATURES, StationModel
from qcli.analytic.solver import Solver
from qcli.analytic.station import StationSolution
from qcli.errors import NotApplicableError
from qcli.model.core import Model


def solve(model: Model) -> StationSolution:
    stage = StationModel.of(model)
    if len(stage.levels) == 1:
        raise NotApplicableError("no class has priority over another")
    if stage.discipline == "sjf" or stage.repeats_work:
        raise NotApplicableError("the lengths of tasks affect the order or the amount of work")
    from qcli.analytic.single_station.mmc.preemptive_priority import solve_priorities

    return solve_priorities(stage)


SOLVER = Solver(
    "mmc-priority",
    "exact",
    "Cobham 1954; Davis 1966",
    COMMON_FEATURES | {"servers"},
    solve,
    needs=frozenset({"servers"}),
)
