"""Fixed-point iteration, x = f(x), for problems where plain iteration is slow or oscillates."""

from collections.abc import Callable, Sequence

import numpy as np

from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats

_MEMORY = 12  # the earlier iterates that the acceleration uses
_MAX_STALLED_STEPS = 15


def fixed_point(
    update: Callable[[Floats], Floats],
    start: Floats,
    *,
    highest: float = 1.0,
    tolerance: float = 1e-12,
    most_steps: int = 3000,
) -> Floats:
    """A fixed point of `update` in [0, highest], by Anderson (1965) acceleration.

    If the acceleration stalls, as it can at a kink, it restarts from the best point with a run of
    damped plain steps, twice as long each time. Raises `NotApplicableError` if it fails.
    """
    x, best, best_size = start, start, np.inf
    points: list[Floats] = []
    residuals: list[Floats] = []
    stalled, plain_steps, plain_run = 0, 0, 10
    damping = np.ones_like(start)
    for _ in range(most_steps):
        with np.errstate(over="ignore", invalid="ignore"):
            residual = update(x) - x
        if not np.isfinite(residual).all():
            raise NotApplicableError("its equations diverge")
        size = float(np.max(np.abs(residual), initial=0.0))
        if size <= tolerance:
            return np.asarray(x + residual)
        stalled = 0 if size < 0.9 * best_size or plain_steps else stalled + 1
        if size < best_size:
            best, best_size = x, size
        if stalled > _MAX_STALLED_STEPS:
            x, points, residuals, stalled, plain_steps, plain_run = (
                best,
                [],
                [],
                0,
                plain_run,
                2 * plain_run,
            )
            continue
        points, residuals = [*points[-_MEMORY:], x], [*residuals[-_MEMORY:], residual]
        if plain_steps:
            changed_sign = np.sign(residual) * residuals[-2] < 0 if len(residuals) > 1 else False
            damping = np.where(changed_sign, damping / 2, np.minimum(damping * 1.2, 1.0))
            x, plain_steps = x + damping * residual, plain_steps - 1
        else:
            x = np.clip(anderson_step(points, residuals), 0.0, highest)
    if best_size > 1e3 * tolerance:
        raise NotApplicableError("its equations do not converge")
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
