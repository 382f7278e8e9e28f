"""GMRES (Saad and Schultz, 1986). Importing scipy's takes longer than solving a usual chain."""

import math
from collections.abc import Callable

import numpy as np

from qcli.numerics.arrays import Floats


def solve(
    apply: Callable[[Floats], Floats], target: Floats, guess: Floats, most_steps: int
) -> tuple[Floats, float]:
    """x with apply(x) = target, and the size of what is left over as a share of the target."""
    scale = float(np.linalg.norm(target)) or 1.0
    left = target - apply(guess)
    sizes = [float(np.linalg.norm(left))]
    basis = np.empty((most_steps + 1, len(target)))
    basis[0] = left / (sizes[0] or 1.0)
    triangle = np.zeros((most_steps, most_steps))
    turns: list[tuple[float, float]] = []
    while len(turns) < most_steps and abs(sizes[-1]) > 1e-13 * scale:
        step = len(turns)
        vector, known = apply(basis[step]), basis[: step + 1]
        shares = np.zeros(step + 1)
        for _ in range(2):  # once is not enough to keep the basis orthogonal
            shares += (overlap := known @ vector)
            vector -= overlap @ known
        length = float(np.linalg.norm(vector))
        basis[step + 1] = vector / (length or 1.0)
        column = shares.tolist()
        for row, (cos, sin) in enumerate(turns):
            upper, lower = column[row : row + 2]
            column[row : row + 2] = cos * upper + sin * lower, cos * lower - sin * upper
        pivot = math.hypot(column[-1], length)
        if not pivot:
            break
        turns.append((column[-1] / pivot, length / pivot))
        triangle[: step + 1, step] = [*column[:-1], pivot]
        sizes[-1:] = turns[-1][0] * sizes[-1], -turns[-1][1] * sizes[-1]
    steps = len(turns)
    found = guess + np.linalg.solve(triangle[:steps, :steps], sizes[:steps]) @ basis[:steps]
    return found, float(np.linalg.norm(target - apply(found))) / scale
