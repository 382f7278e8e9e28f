"""The list of all analytic solvers, in order of preference."""

from collections.abc import Iterator

from qcli.analytic.solver import Solver


def solvers() -> Iterator[Solver]:
    """Every solver, best first.

    Each module is imported only when the iteration reaches it, so a model with a closed form does
    not pay for importing the numerical solvers.
    """
    yield from _exact_station_solvers()
    yield from _exact_network_solvers()
    yield from _approximations()


def _exact_station_solvers() -> Iterator[Solver]:
    from qcli.analytic.single_station.mmc import birth_death

    yield birth_death.SOLVER
    from qcli.analytic.single_station.mg1 import solver as mg1

    yield from mg1.SOLVERS
    from qcli.analytic.single_station.mmc import insensitive

    yield from insensitive.SOLVERS
    from qcli.analytic.single_station.mmc import priority as mmc_priority

    yield mmc_priority.SOLVER
    from qcli.analytic.single_station import flow_balance

    yield flow_balance.SOLVER
    from qcli.analytic.single_station.ggc import exact as ggc

    yield from ggc.SOLVERS
    from qcli.analytic.single_station.abandonment import solvers as abandonment

    yield from abandonment.SOLVERS


def _exact_network_solvers() -> Iterator[Solver]:
    from qcli.analytic.network import channels

    yield channels.SOLVER
    from qcli.analytic.network import sized

    yield sized.SOLVER
    from qcli.analytic.network import solvers as network

    yield from network.SOLVERS
    from qcli.analytic.ctmc import solver as ctmc  # the most general, and the slowest

    yield from ctmc.SOLVERS


def _approximations() -> Iterator[Solver]:
    from qcli.analytic.single_station.ggc import approximate as ggc

    yield from ggc.SOLVERS
    from qcli.analytic.network import solvers as network

    yield from network.APPROXIMATIONS
    from qcli.analytic import time_varying_approximation

    yield time_varying_approximation.SOLVER
