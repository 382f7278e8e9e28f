"""The roster: the fewest shifts that cover the staff needed in each interval."""

import math
from collections.abc import Sequence

import numpy as np

from qcli.errors import NoAnswerError


def to_schedule(staff: int, shrinkage: float) -> int:
    """The people to schedule so that `staff` are present when the fraction `shrinkage` is away."""
    return math.ceil(staff / (1 - shrinkage) - 1e-9)


def cover_with_shifts(
    needed: Sequence[int], length: int, *, cyclic: bool, seconds: float = math.inf
) -> tuple[list[int], list[int]]:
    """Solve the shift-scheduling integer program (Dantzig 1954) for shifts of `length` intervals.

    Returns how many people start in each interval, and how many are on duty in each. If `cyclic`, a
    shift may wrap around the end of the period. After `seconds`, the best roster so far is used.
    """
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import csc_array

    count = len(needed)
    firsts = np.arange(count if cyclic else count - length + 1)
    worked = (firsts[:, None] + np.arange(length)) % count
    duty = csc_array(
        (np.ones(worked.size), (worked.ravel(), firsts.repeat(length))), (count, len(firsts))
    )
    # Among rosters with equally many people, prefer one that avoids the closed hours.
    closed = (np.asarray(needed)[worked] == 0).sum(axis=1)
    cost = 1 + closed / (2 * length * (sum(needed) + 1))
    solved = milp(
        cost,
        constraints=LinearConstraint(duty, lb=needed),
        integrality=np.ones(len(firsts)),
        options={"mip_rel_gap": 0, "time_limit": seconds},
    )
    if solved.x is None:
        raise NoAnswerError(f"no roster was found: {solved.message}")
    starts = np.rint(solved.x).astype(int)
    on_duty = np.rint(duty @ starts).astype(int)
    return [*starts.tolist(), *[0] * (count - len(firsts))], on_duty.tolist()
