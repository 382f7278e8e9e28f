"""The solvers, best first. Each is imported only when those before it leave a figure open."""

from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module

from qcli.analytic.solver import Solver

# Modules of this package. Each has a `SOLVER`, or several as `SOLVERS`.
_MODULES: tuple[str, ...] = (
    # Exact, one station
    "single_station.mmc.birth_death",
    "single_station.mg1.solver",
    "single_station.mmc.insensitive",
    "single_station.mmc_priority_solver",
    "single_station.flow_balance",
    "single_station.ggc.exact",
    # Exact, with deadlines
    "single_station.abandonment.solvers",
    # Exact, networks
    "network.channels",
    "network.sized",
    "network.solvers",
    # Exact, numerical
    "ctmc.solver",
    # Approximate
    "single_station.ggc.approximate",
    "network.approximations",
    "time_varying_approximation",
)


def solvers() -> Iterator[Solver]:
    for name in _MODULES:
        yield from _solvers_of(name)


@cache
def _solvers_of(name: str) -> Iterable[Solver]:
    module = import_module(f"qcli.analytic.{name}")
    return getattr(module, "SOLVERS", None) or (module.SOLVER,)
