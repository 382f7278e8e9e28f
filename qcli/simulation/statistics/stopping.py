"""How much longer a run must be for its precision.

Every figure is held to the precision if that is cheap. If not, a figure that rests on a small part
of the run is let off, and its row says so.
"""

from typing import NamedTuple

import numpy as np

from qcli.measures.query import Query
from qcli.numerics.arrays import Array
from qcli.simulation.settings import DEFAULT_PRECISION, Settings
from qcli.simulation.statistics.readings import Reading, Readings

CHEAP_VISITS = 10_000_000  # at the default precision
MINOR_SHARE = 0.1
_UNSEEN_VISITS = 1_000_000  # spent on looking for an event that has not come yet


class Shortfall(NamedTuple):
    factor: float  # on the measured length; at most 1 when the run may stop
    let_off: list[Query]


@np.errstate(all="ignore")
def shortfall(readings: Readings, settings: Settings, *, named: bool) -> Shortfall:
    """A measure that was `named` by the user is held to the precision in its commonest place."""
    allowance = max(DEFAULT_PRECISION / settings.precision, 0.1) ** 2 / readings.visits
    factor, let_off = 0.0, []
    rarity = _rarities(readings)
    for part in readings.parts:
        low, high = part.bounds(settings.confidence, binned=False)
        size = _peaks(part) if readings.plan.clock.snapshots else part.value
        need = ((high - low) / 2 / (settings.precision * size)) ** 2
        need = np.where(high - low <= 0, 0.0, np.nan_to_num(need, nan=np.inf, posinf=np.inf))
        blind = (size == 0) | (
            part.unseen & (part.value == size) & (part.measure.dimension == "share")
        )
        need = np.where(
            blind, (high > low) * _UNSEEN_VISITS * allowance * (4 if named else 1), need
        )
        need[list(part.settled)] = 0.0
        need[part.may_be_infinite] = CHEAP_VISITS * allowance
        weight = part.weight / part.weight.max()
        major = weight * rarity[part] >= MINOR_SHARE
        major &= (part.weight >= MINOR_SHARE) | (part.cell == readings.plan.cells.system)
        if named and not major.any():
            major[np.argmax(np.where(need > 0, weight * rarity[part], -1))] = True
        held = major | (need <= CHEAP_VISITS * allowance)
        factor = max(factor, float(need[held].max(initial=0.0)))
        let_off += [part.queries[index] for index in np.flatnonzero(~held & (need > 1) & ~blind)]
    return Shortfall(factor, let_off)


def _peaks(part: Reading) -> Array:
    """For each point of a curve over time, the curve's highest value."""
    highest = np.zeros(part.cell.max() + 1)
    np.maximum.at(highest, part.cell, np.where(np.isfinite(part.value), part.value, 0.0))
    return highest[part.cell]


def _rarities(readings: Readings) -> dict[Reading, Array]:
    """The share of its tasks, or of the time, that each figure rests on."""
    found = {}
    for part in readings.parts:
        found[part] = np.ones(len(part.queries))
        if part.measure.dimension == "share":
            found[part] = np.nan_to_num(part.value)
        elif part.measure.kind.startswith(("wait_", "mean_wait", "mean_queue")):
            found[part] = part.delayed
            if part.measure.kind == "wait_percentile":  # one near 0 has no relative precision
                found[part] = np.where(
                    part.delayed > 3 * (1 - part.measure.argument), part.delayed, 0
                )
    return found
