"""The sequential stopping rule: how much longer a run must be to reach its precision.

Every estimate must reach the precision if that is cheap. Otherwise an estimate that rests on a
small part of the run is exempt, and its row says so. The thresholds are heuristics.
"""

from typing import NamedTuple

import numpy as np

from qcli.measures.query import Query
from qcli.numerics.arrays import Array
from qcli.simulation.settings import DEFAULT_PRECISION, Settings
from qcli.simulation.statistics.estimators import MeasureEstimator, SampleEstimator

CHEAP_VISITS = 10_000_000  # at the default precision
MINOR_SHARE = 0.1
_UNSEEN_VISITS = 1_000_000  # spent on looking for an event that has not come yet


class Shortfall(NamedTuple):
    """How far a run is from its precision."""

    factor: float  # on the measured length; at most 1 when the run may stop
    exempt: list[Query]


@np.errstate(all="ignore")
def shortfall(estimator: SampleEstimator, settings: Settings, *, named: bool) -> Shortfall:
    """Return the factor by which the run must grow, and the queries that are exempt.

    A measure that the user `named` must reach the precision at least where it has the most events.
    """
    allowance = max(DEFAULT_PRECISION / settings.precision, 0.1) ** 2 / estimator.visits
    factor, exempt = 0.0, []
    support = _supporting_shares(estimator)
    for measured in estimator.by_measure:
        low, high = measured.bounds(settings.confidence, binned=False)
        size = _peaks(measured) if estimator.plan.time_slots.snapshots else measured.value
        need = ((high - low) / 2 / (settings.precision * size)) ** 2
        need = np.where(high - low <= 0, 0.0, np.nan_to_num(need, nan=np.inf, posinf=np.inf))
        has_no_scale = (size == 0) | (
            measured.unseen & (measured.value == size) & (measured.measure.dimension == "share")
        )
        need = np.where(
            has_no_scale, (high > low) * _UNSEEN_VISITS * allowance * (4 if named else 1), need
        )
        need[list(measured.fixed_answers)] = 0.0
        need[measured.may_be_infinite] = CHEAP_VISITS * allowance
        weight = measured.weight / measured.weight.max()
        major = weight * support[measured] >= MINOR_SHARE
        major &= (measured.weight >= MINOR_SHARE) | (measured.cell == estimator.plan.cells.system)
        if named and not major.any():
            major[np.argmax(np.where(need > 0, weight * support[measured], -1))] = True
        held = major | (need <= CHEAP_VISITS * allowance)
        factor = max(factor, float(need[held].max(initial=0.0)))
        exempt += [
            measured.queries[index] for index in np.flatnonzero(~held & (need > 1) & ~has_no_scale)
        ]
    return Shortfall(factor, exempt)


def _peaks(measured: MeasureEstimator) -> Array:
    """Return, for each point of a curve over time, the curve's highest value."""
    highest = np.zeros(measured.cell.max() + 1)
    np.maximum.at(
        highest, measured.cell, np.where(np.isfinite(measured.value), measured.value, 0.0)
    )
    return highest[measured.cell]


def _supporting_shares(estimator: SampleEstimator) -> dict[MeasureEstimator, Array]:
    """Return the share of its tasks, or of the time, that each estimate rests on."""
    found = {}
    for measured in estimator.by_measure:
        found[measured] = np.ones(len(measured.queries))
        if measured.measure.dimension == "share":
            found[measured] = np.nan_to_num(measured.value)
        elif measured.measure.kind.startswith(("wait_", "mean_wait", "mean_queue")):
            found[measured] = measured.delayed
            if measured.measure.kind == "wait_percentile":  # one near 0 has no relative precision
                found[measured] = np.where(
                    measured.delayed > 3 * (1 - measured.measure.argument), measured.delayed, 0
                )
    return found
