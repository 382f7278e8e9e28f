"""The stationary distribution of a sparse CTMC, with an estimate of its error."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.generator import Matrix
from qcli.analytic.ctmc.solve.factoring import LUFactorizer, lu
from qcli.analytic.ctmc.solve.gth import GTHElimination
from qcli.numerics.arrays import Floats, Ints

MAX_CLOSED_CLASSES = 100
_SHIFT = 1e-11  # of inverse iteration, relative to each state's exit rate
_TOLERANCE = 1e-13
_ROUNDING = 2e-16
_SWEEPS = 150  # heuristic: the typical number of sweeps that the iterative method needs
# Stiffness is the duration of the slowest activity times the greatest exit rate of a state.
# The thresholds are heuristics.
_STIFF = 1e5
_TOO_STIFF = 0.1 / _SHIFT  # inverse iteration cannot estimate its own error
_CHEAP_ELIMINATION = 0.15  # nominal seconds
_ACCURATE = 1e-11
_ELIMINATION_ERROR = 1e-14


def closed_classes(generator: Matrix) -> list[Ints]:
    """The closed communicating classes; at most one more than `MAX_CLOSED_CLASSES` of them."""
    count, label = csgraph.connected_components(generator, connection="strong")
    moves = generator.tocoo()
    leaving = label[moves.row] != label[moves.col]
    closed = np.setdiff1d(np.arange(count), label[moves.row[leaving]])
    return [(label == index).nonzero()[0] for index in closed[: MAX_CLOSED_CLASSES + 1]]


def solve_stationary(
    generator: Matrix, guess: Floats, factorizer: LUFactorizer, slowest: float
) -> tuple[Floats, float]:
    """The stationary distribution of an irreducible chain, and its error in the 1-norm.

    `slowest` is the mean duration of the model's longest activity. It decides whether the chain is
    stiff enough to need GTH elimination.
    """
    if generator.shape[0] == 1:
        return np.ones(1), 0.0
    budget, stiffness = factorizer.budget, -slowest * generator.diagonal().min()
    if stiffness < _STIFF:
        return _by_sparse_methods(generator, guess, factorizer, stiffness)
    budget.spend(1e-3 + 2e-7 * generator.nnz)
    elimination, found = GTHElimination(generator), None
    if stiffness < _TOO_STIFF and elimination.seconds > _CHEAP_ELIMINATION:
        found = _by_sparse_methods(generator, guess, factorizer, stiffness)
        if found[1] < _ACCURATE:
            return found
    if elimination.seconds <= budget.left and budget.has_memory(elimination.memory):
        budget.spend(elimination.seconds)
        if (weights := elimination.solve()) is not None:
            return weights, _ELIMINATION_ERROR
    if found is None:
        raise TooLargeError("the chain is too large for rates that differ so widely")
    return found


def _by_sparse_methods(
    generator: Matrix, guess: Floats, factorizer: LUFactorizer, stiffness: float
) -> tuple[Floats, float]:
    """Solve the balance equations by LU factors or iteratively, whichever should be cheaper."""
    budget, exit_rates = factorizer.budget, -generator.diagonal()
    # The unknowns are the probability flows out of the states.
    balance = (generator.T @ sparse.diags_array(1 / exit_rates)).tocsr()
    (direct, depth), sweep = factorizer.estimate(balance), 2e-4 + 1.7e-8 * balance.nnz
    flow = guess * exit_rates / (guess @ exit_rates)
    if direct < _SWEEPS * sweep * max(1.0, depth / 100) and factorizer.affords(direct):
        factors = factorizer.factor(_SHIFT * sparse.eye_array(len(flow)) - balance, direct)
        flow, error = _by_inverse_iteration(factors, flow, exit_rates)
    else:
        budget.require(_SWEEPS * sweep / 2)
        flow, error = _by_bicgstab(balance, flow, exit_rates, budget, sweep)
        error = max(error, _ROUNDING * stiffness)  # an error in a slow mode leaves no residual
    return _probabilities(flow, exit_rates), error


def _probabilities(flow: Floats, exit_rates: Floats) -> Floats:
    """The state probabilities that correspond to these probability flows out of the states."""
    probabilities = np.maximum(flow, 0.0) / exit_rates
    return np.asarray(probabilities / probabilities.sum())


def _distance(flow: Floats, other: Floats, exit_rates: Floats) -> float:
    """The distance in the 1-norm between the state probabilities of two vectors of flows."""
    return float(np.abs(_probabilities(flow, exit_rates) - _probabilities(other, exit_rates)).sum())


def _by_inverse_iteration(
    factors: Matrix, flow: Floats, exit_rates: Floats
) -> tuple[Floats, float]:
    """Inverse iteration. It fixes no state's probability, so a tiny one cannot spoil the scale."""
    for _ in range(12):
        before, flow = flow, factors.solve(flow)
        flow /= flow.sum()
        change = _distance(flow, before, exit_rates)
        if change < _TOLERANCE:
            break
    # In a stiff chain rounding alone moves the solution. A perturbed solve estimates how far.
    noise = _ROUNDING * flow * np.cos(2.4 * np.arange(len(flow)))
    response = factors.solve(noise - noise.sum() * flow)
    return flow, change + 3 * _distance(flow + response - response.sum() * flow, flow, exit_rates)


def _by_bicgstab(
    balance: Matrix, flow: Floats, exit_rates: Floats, budget: ChainBudget, cost: float
) -> tuple[Floats, float]:
    """BiCGSTAB with a symmetric Gauss-Seidel preconditioner, restarted until it converges."""
    lower, upper = (lu(part(balance), "NATURAL") for part in (sparse.tril, sparse.triu))
    budget.spend(10 * cost)

    def sweep(residual: Floats) -> Floats:
        budget.spend(cost / 2)
        return np.asarray(-upper.solve(lower.solve(residual)))

    sweeps = linalg.LinearOperator(balance.shape, sweep, dtype=float)
    for _ in range(12):
        residual = -(balance @ flow)
        residual -= residual.sum() * flow  # so that the singular system has a solution
        scale = float(np.linalg.norm(residual))
        if scale == 0:
            return flow, 0.0
        noise = 5 * _ROUNDING * float(np.linalg.norm(flow)) / scale
        rtol = min(max(noise, 1e-8), 1e-2)
        step, failed = linalg.bicgstab(balance, residual / scale, rtol=rtol, M=sweeps, maxiter=400)
        if not np.isfinite(step).all():
            return flow, 1.0
        before, flow = flow, flow + scale * step
        flow = flow / flow.sum()
        change = _distance(flow, before, exit_rates)
        if change < 100 * _TOLERANCE and not failed:
            return flow, change / 10 + _TOLERANCE
    return flow, max(change, float(bool(failed)))
