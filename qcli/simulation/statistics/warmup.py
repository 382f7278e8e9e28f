"""The warm-up test: whether a run has reached steady state. Its thresholds are heuristics."""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Array, Floats

BLOCKS = 8
_MAX_CORRELATION = 0.15
_MAX_DRIFT = 2.5  # standard errors
# A run that cannot continue only needs to have forgotten its empty start. Independent replications
# then give an interval even if each is short, but batches of a few replications do not.
_STEADY_CORRELATION, _STEADY_CORRELATION_OF_FEW = 0.85, 0.4
_STEADY_DRIFT = 3.2
_FEW = 8  # replications; with fewer, their spread says little
_MAX_LITTLE_ERROR = 0.02
_MIN_ARRIVALS = 3  # in a block, for a cell to be tested
NEGLIGIBLE_BIAS = 1e-3  # as a share of an estimate


class WarmupOutcome(NamedTuple):
    """The outcome of the warm-up test."""

    is_steady: bool  # it has reached steady state, so it can give intervals
    is_warmed_up: bool  # its blocks are also nearly independent, so the warm-up can end
    growing: list[int]  # the cells whose number present is still rising


@np.errstate(all="ignore")
def check_warmup(
    history: Floats, lengths: Floats, unbounded: Array, *, retries: bool, measures_all: bool
) -> WarmupOutcome:
    """Test a run for an initial transient.

    `history` is indexed by replication, block, kind of sum and cell, and `lengths` by the first
    two. The first quarter of the blocks is skipped. In the rest, the mean number present must not
    drift in any cell, and neighbouring blocks must be nearly uncorrelated. An `unbounded` cell is
    tested by the response times of its other tasks. If the run `measures_all` its blocks, the first
    quarter must also resemble the rest.
    """
    area, response, arrivals = np.moveaxis(history / lengths[:, :, None, None], 2, 0)
    cells = np.flatnonzero(history[:, -1, 2].mean(axis=0) >= _MIN_ARRIVALS)
    whole = np.where(unbounded, response, area)[:, :, cells]
    if retries:
        whole = np.concatenate([whole, arrivals[:, :, cells]], axis=2)
        cells = np.concatenate([cells, cells])
    count, blocks, _ = whole.shape
    series = whole[:, blocks // 4 :]
    level, variance = series.mean(axis=(0, 1)), series.var(axis=(0, 1))
    varies = variance > (1e-6 * level) ** 2
    # Allow for multiple testing: among many cells, some look bad at random.
    multiplicity = np.sqrt(2 * np.log(max(len(cells), 1)))

    def drifts(drift: Floats, limit: float) -> Array:
        return np.asarray(np.abs(drift) > (limit + multiplicity) * (1 + 4 / max(count, _FEW)))

    rise, drift = _rise(series, max(series.shape[1] // 3, 1))
    about = series - level
    correlation = (about[:, 1:] * about[:, :-1]).mean(axis=(0, 1)) / variance
    correlation -= multiplicity / np.sqrt(count * (series.shape[1] - 1))
    most = _STEADY_CORRELATION if count >= _FEW else _STEADY_CORRELATION_OF_FEW
    unsteady = varies & (drifts(drift, _STEADY_DRIFT) | (correlation > most))
    if measures_all:
        early_rise, early_drift = _rise(whole, max(blocks // 4, 1))
        biased = np.abs(early_rise) / 4 > NEGLIGIBLE_BIAS * level
        unsteady |= biased & drifts(early_drift, _STEADY_DRIFT)
    is_steady = not unsteady.any() and not _violates_littles_law(area, response, unbounded)
    is_steady &= blocks == BLOCKS or count >= _FEW
    needs_more_warmup = varies & (drifts(drift, _MAX_DRIFT) | (correlation > _MAX_CORRELATION))
    growing = varies & (drift > 2) & (rise > 0.1 * level)
    is_warmed_up = is_steady and blocks == BLOCKS and not needs_more_warmup.any()
    return WarmupOutcome(is_steady, is_warmed_up, cells[growing].tolist())


def _rise(series: Floats, early: int) -> tuple[Floats, Floats]:
    """Return the mean of the later blocks minus the `early` ones, also in standard errors."""
    count = len(series)
    rises = series[:, early:].mean(axis=1) - series[:, :early].mean(axis=1)
    if count >= _FEW:
        noise = rises.std(axis=0, ddof=1)
    else:  # from successive differences, which a trend hardly inflates (von Neumann 1941)
        variance = (np.diff(series, axis=1) ** 2).mean(axis=(0, 1)) / 2
        noise = np.sqrt(variance * (1 / early + 1 / (series.shape[1] - early)))
    return rises.mean(axis=0), rises.mean(axis=0) / noise * np.sqrt(count)


def _violates_littles_law(area: Floats, response: Floats, unbounded: Array) -> bool:
    """Return whether Little's law fails, as it does when some tasks starve and are not counted."""
    half = area.shape[1] // 2
    excess = (area - response)[:, half:].mean(axis=1)
    noise = excess.std(axis=0) / np.sqrt(len(excess))
    large = excess.mean(axis=0) > np.maximum(
        _MAX_LITTLE_ERROR * area[:, half:].mean(axis=(0, 1)), 4 * noise
    )
    return bool((large & ~unbounded).any())
