"""Sparse LU factors whose cost is estimated beforehand, and that Ctrl-C can interrupt."""

import threading
from concurrent.futures import Future, wait

import numpy as np
from scipy.sparse import csgraph, linalg

from qcli.analytic.markov.chain import Matrix
from qcli.analytic.markov.effort import Effort

_BYTES_PER_SECOND = 1.2e8  # the memory that the factors take for each second of work
_SMALL = 2_000  # states: even dense factors take under a second


class Factoring:
    """Factors a sequence of similar, growing matrices that are diagonally dominant by columns.

    The cost estimate is a heuristic. The fill-in of each matrix corrects it for the next.
    """

    def __init__(self, effort: Effort) -> None:
        self.effort = effort
        self._correction = 1.0

    def estimate(self, matrix: Matrix) -> tuple[float, int]:
        """The nominal seconds, from the widest cut of the graph; and the depth of the graph."""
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
        return seconds <= self.effort.left and self.effort.has_memory(_BYTES_PER_SECOND * seconds)

    def factor(self, matrix: Matrix, seconds: float) -> Matrix:
        """The factors. They are charged at the estimate, or at more if the fill-in shows more."""
        self.effort.require_memory(_BYTES_PER_SECOND * seconds)
        self.effort.spend(seconds)
        factors = lu(matrix, "MMD_AT_PLUS_A")
        taken = 4e-8 * factors.nnz + 2e-10 * factors.nnz**2 / matrix.shape[0]
        self.effort.spend(min(max(taken - seconds, 0.0), self.effort.left))
        self._correction = max(1.0, self._correction * taken / seconds)
        return factors


def lu(matrix: Matrix, order: str) -> Matrix:
    """SuperLU without pivoting, which diagonal dominance makes safe.

    Python handles no signal during a call into C, so a large matrix is factored in another thread.
    """

    def factor() -> Matrix:
        options = {"SymmetricMode": True}
        return linalg.splu(matrix.tocsc(), order, diag_pivot_thresh=0.0, options=options)

    def report() -> None:
        try:
            future.set_result(factor())
        except Exception as error:
            future.set_exception(error)

    if matrix.shape[0] <= _SMALL or order == "NATURAL":
        return factor()
    future: Future[Matrix] = Future()
    threading.Thread(target=report, daemon=True).start()  # an executor would delay the exit
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()
