"""The steady state of a sparse chain, with an estimate of its error."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.generator import Matrix
from qcli.analytic.ctmc.solve.factoring import LUFactorizer, lu
from qcli.analytic.ctmc.solve.gth import GTHElimination
from qcli.numerics.arrays import Floats, Ints

MAX_CLOSED_CLASSES = 100
_SHIFT = 1e-11  # of inverse iteration, as a share of each state's rate of leaving
_SETTLED = 1e-13
_ROUNDING = 2e-16
_SWEEPS = 150  # about what the iterative method needs
# Stiffness is the duration of the slowest activity times the greatest rate of leaving a state.
_STIFF = 1e5
_TOO_STIFF = 0.1 / _SHIFT  # inverse iteration cannot estimate its own error
_CHEAP_ELIMINATION = 0.15  # nominal seconds
_ACCURATE = 1e-11
_ELIMINATION_ERROR = 1e-14


def closed_classes(generator: Matrix) -> list[Ints]:
    """The sets of states that the chain, once in, never leaves. Of very many, the first few."""
    count, label = csgraph.connected_components(generator, connection="strong")
    moves = generator.tocoo()
    leaving = label[moves.row] != label[moves.col]
    closed = np.setdiff1d(np.arange(count), label[moves.row[leaving]])
    return [(label == index).nonzero()[0] for index in closed[: MAX_CLOSED_CLASSES + 1]]


def solve_stationary(
    generator: Matrix, guess: Floats, factoring: LUFactorizer, slowest: float
) -> tuple[Floats, float]:
    """Of an irreducible chain, with the error summed over the states.

    `slowest` is the mean duration of the model's longest activity.
    """
    if generator.shape[0] == 1:
        return np.ones(1), 0.0
    effort, stiffness = factoring.effort, -slowest * generator.diagonal().min()
    if stiffness < _STIFF:
        return _by_sparse_methods(generator, guess, factoring, stiffness)
    effort.spend(1e-3 + 2e-7 * generator.nnz)
    elimination, found = GTHElimination(generator), None
    if stiffness < _TOO_STIFF and elimination.seconds > _CHEAP_ELIMINATION:
        found = _by_sparse_methods(generator, guess, factoring, stiffness)
        if found[1] < _ACCURATE:
            return found
    if elimination.seconds <= effort.left and effort.has_memory(elimination.memory):
        effort.spend(elimination.seconds)
        if (weights := elimination.solve()) is not None:
            return weights, _ELIMINATION_ERROR
    if found is None:
        raise TooLargeError("the chain is too large for rates that lie so far apart")
    return found


def _by_sparse_methods(
    generator: Matrix, guess: Floats, factoring: LUFactorizer, stiffness: float
) -> tuple[Floats, float]:
    """By LU factors or by iteration, whichever should take less."""
    effort, leaving = factoring.effort, -generator.diagonal()
    balance = (generator.T @ sparse.diags_array(1 / leaving)).tocsr()  # in the flow out of states
    (direct, depth), sweep = factoring.estimate(balance), 2e-4 + 1.7e-8 * balance.nnz
    flow = guess * leaving / (guess @ leaving)
    if direct < _SWEEPS * sweep * max(1.0, depth / 100) and factoring.affords(direct):
        factors = factoring.factor(_SHIFT * sparse.eye_array(len(flow)) - balance, direct)
        flow, error = _by_factoring(factors, flow, leaving)
    else:
        effort.require(_SWEEPS * sweep / 2)
        flow, error = _by_iteration(balance, flow, leaving, effort, sweep)
        error = max(error, _ROUNDING * stiffness)  # an error in a slow mode leaves no residual
    return _shares(flow, leaving), error


def _shares(flow: Floats, leaving: Floats) -> Floats:
    shares = np.maximum(flow, 0.0) / leaving
    return np.asarray(shares / shares.sum())


def _by_factoring(factors: Matrix, flow: Floats, leaving: Floats) -> tuple[Floats, float]:
    """Inverse iteration: it fixes no state's chance, so none that is tiny can spoil the scale."""
    change = 1.0
    for _ in range(12):
        before, flow = flow, factors.solve(flow)
        flow /= flow.sum()
        change = float(np.abs(_shares(flow, leaving) - _shares(before, leaving)).sum())
        if change < _SETTLED:
            break
    # Where some rates are far slower than others, rounding alone moves the answer: see how far.
    noise = _ROUNDING * flow * np.cos(2.4 * np.arange(len(flow)))
    response = factors.solve(noise - noise.sum() * flow)
    moved = _shares(flow + response - response.sum() * flow, leaving) - _shares(flow, leaving)
    return flow, change + 3 * float(np.abs(moved).sum())


def _by_iteration(
    balance: Matrix, flow: Floats, leaving: Floats, effort: ChainBudget, cost: float
) -> tuple[Floats, float]:
    """BiCGSTAB on symmetric Gauss-Seidel sweeps, restarted until its correction is negligible."""
    lower, upper = (lu(part(balance), "NATURAL") for part in (sparse.tril, sparse.triu))
    effort.spend(10 * cost)

    def sweep(residual: Floats) -> Floats:
        effort.spend(cost / 2)
        return np.asarray(-upper.solve(lower.solve(residual)))

    sweeps = linalg.LinearOperator(balance.shape, sweep, dtype=float)
    change = 1.0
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
        change = float(np.abs(_shares(flow, leaving) - _shares(before, leaving)).sum())
        if change < 100 * _SETTLED and not failed:
            return flow, change / 10 + _SETTLED
    return flow, max(change, float(bool(failed)))
