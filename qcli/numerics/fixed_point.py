"""Solving x = f(x) where plain iteration would crawl or swing."""

from collections.abc import Callable, Sequence

import numpy as np

from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats

_MEMORY = 12
_PATIENCE = 15


def fixed_point(
    update: Callable[[Floats], Floats],
    start: Floats,
    *,
    highest: float = 1.0,
    tolerance: float = 1e-12,
    most_steps: int = 3000,
) -> Floats:
    """A point in [0, highest] that `update` leaves alone, by Anderson's (1965) mixing.

    Where mixing stalls, as it can at a kink, ever longer runs of damped plain steps take over.
    """
    x, best, least = start, start, np.inf
    points: list[Floats] = []
    moves: list[Floats] = []
    stalled, plain_steps, run = 0, 0, 10
    damping = np.ones_like(start)
    for _ in range(most_steps):
        with np.errstate(over="ignore", invalid="ignore"):
            move = update(x) - x
        if not np.isfinite(move).all():
            raise NotApplicableError("its equations diverge")
        size = float(np.max(np.abs(move), initial=0.0))
        if size <= tolerance:
            return np.asarray(x + move)
        stalled = 0 if size < 0.9 * least or plain_steps else stalled + 1
        if size < least:
            best, least = x, size
        if stalled > _PATIENCE:
            x, points, moves, stalled, plain_steps, run = best, [], [], 0, run, 2 * run
            continue
        points, moves = [*points[-_MEMORY:], x], [*moves[-_MEMORY:], move]
        if plain_steps:
            swung = np.sign(move) * moves[-2] < 0 if len(moves) > 1 else False
            damping = np.where(swung, damping / 2, np.minimum(damping * 1.2, 1.0))
            x, plain_steps = x + damping * move, plain_steps - 1
        else:
            x = np.clip(anderson_step(points, moves), 0.0, highest)
    if least > 1e3 * tolerance:
        raise NotApplicableError("its equations do not settle on a solution")
    return best


def anderson_step(
    points: Sequence[Floats],
    residuals: Sequence[Floats],
    *,
    rcond: float = 1e-10,
    normalize: bool = False,
) -> Floats:
    """The next iterate of Anderson acceleration, from recent points x and residuals f(x) - x.

    It is the combination of the f(x) whose residuals combine to the smallest norm. Singular values
    below `rcond` times the largest are dropped. `normalize` first scales each difference of
    residuals to length 1, so that the small, recent ones are not dropped.
    """
    latest = points[-1] + residuals[-1]
    if len(points) == 1:
        return latest
    changes = np.diff(np.array(residuals), axis=0)
    steps = np.diff(np.array(points), axis=0) + changes
    if normalize:
        lengths = np.linalg.norm(changes, axis=1)[:, None] + 1e-300
        changes, steps = changes / lengths, steps / lengths
    weights = np.linalg.lstsq(changes.T, residuals[-1], rcond=rcond)[0]
    return np.asarray(latest - weights @ steps)
