"""Sparse LU factorization with a cost estimate, in a form that Ctrl-C can interrupt."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np
from scipy.sparse import csgraph, linalg

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.generator import Matrix
from qcli.numerics.arrays import Floats

_BYTES_PER_SECOND = 1.2e8  # the memory that the factors take for each second of work
_SMALL = 2_000  # states: even dense factors take under a second
_POLL = 0.05  # seconds


class LUFactorizer:
    """Factors a sequence of similar, growing matrices that are diagonally dominant by columns.

    The cost estimate is a heuristic. The fill-in of each matrix corrects it for the next.
    """

    def __init__(self, budget: ChainBudget) -> None:
        self.budget = budget
        self._correction = 1.0

    def estimate(self, matrix: Matrix) -> tuple[float, int]:
        """The cost in nominal seconds, from the widest BFS level of the graph; and its depth."""
        links, size = abs(matrix), matrix.shape[0]
        _, part = csgraph.connected_components(links, directed=False)
        largest = part == np.bincount(part).argmax()
        root = largest.argmax()
        steps = csgraph.shortest_path(links, directed=False, unweighted=True, indices=root)
        widths = np.bincount(steps[largest].astype(int))
        width, parts = int(widths.max()), size / largest.sum()
        seconds = 2e-3 + 1.6e-6 * matrix.nnz + 5e-9 * size * width + 1.5e-9 * parts * width**3
        return self._correction * seconds, len(widths)

    def affords(self, seconds: float) -> bool:
        """Whether there is time and memory for factors of this estimated cost."""
        return seconds <= self.budget.left and self.budget.has_memory(_BYTES_PER_SECOND * seconds)

    def factor(self, matrix: Matrix, seconds: float) -> Matrix:
        """Factor the matrix, charging the estimate `seconds`, or more if the fill-in is larger."""
        self.budget.require_memory(_BYTES_PER_SECOND * seconds)
        self.budget.spend(seconds)
        factors = lu(matrix, "MMD_AT_PLUS_A")
        taken = 4e-8 * factors.nnz + 2e-10 * factors.nnz**2 / matrix.shape[0]
        self.budget.spend(min(max(taken - seconds, 0.0), self.budget.left))
        self._correction = max(1.0, self._correction * taken / seconds)
        return factors


def lu(matrix: Matrix, order: str) -> Matrix:
    """SuperLU without pivoting, which diagonal dominance makes safe."""
    options = {"SymmetricMode": True}
    factor = partial(linalg.splu, matrix.tocsc(), order, diag_pivot_thresh=0.0, options=options)
    if matrix.shape[0] <= _SMALL or order == "NATURAL":  # NATURAL is for triangular matrices
        return factor()
    return _ThreadedFactors(factor)


class _ThreadedFactors:
    """LU factors computed in another thread, since Python handles no signal during a C call.

    After Ctrl-C that thread keeps running, and `cli.main` exits without waiting for it.
    """

    def __init__(self, factor: Callable[[], Matrix]) -> None:
        self._held: list[Matrix] = []
        done: Future[None] = Future()
        released: SimpleQueue[None] = SimpleQueue()
        weakref.finalize(self, released.put, None)
        arguments = factor, self._held, done, released
        threading.Thread(target=_own_factors, args=arguments, name="qcli-factor").start()
        while not wait([done], timeout=_POLL).done:  # Ctrl-C on Windows needs the timeout
            pass
        done.result()
        self.nnz = self._held[0].nnz

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._held[0].solve(right))


def _own_factors(
    factor: Callable[[], Matrix],
    held: list[Matrix],
    done: Future[None],
    released: SimpleQueue[None],
) -> None:
    """Compute the factors, and stay alive until they are released.

    SciPy frees their memory only in the thread that allocated it.
    """
    try:
        held.append(factor())
    except Exception as error:
        done.set_exception(error)
        return
    done.set_result(None)
    while threading.main_thread().is_alive():
        with suppress(Empty):
            released.get(timeout=_POLL)
            held.clear()
            return
