"""Tests of whether a run has reached steady state. Their thresholds are heuristics."""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Array, Floats

BLOCKS = 8
_MAX_CORRELATION = 0.15
_MAX_DRIFT = 2.5  # standard errors
# A run that cannot go on needs only to be free of its empty start. Independent replications then
# give an interval even if each is short, but pieces of a few replications do not.
_STEADY_CORRELATION, _STEADY_CORRELATION_OF_FEW = 0.85, 0.4
_STEADY_DRIFT = 3.2
_FEW = 8  # replications; with fewer, their spread says little
_MAX_LITTLE_ERROR = 0.02
_MIN_ARRIVALS = 3  # in a block, for a cell to be watched
NEGLIGIBLE_BIAS = 1e-3  # as a share of a figure


class WarmupOutcome(NamedTuple):
    """The outcome of the tests."""

    is_steady: bool  # it has reached steady state, so it can give intervals
    is_warmed_up: bool  # and its blocks are nearly independent, so the warm-up can end
    growing: list[int]  # cells


@np.errstate(all="ignore")
def check_warmup(
    history: Floats, lengths: Floats, unbounded: Array, *, retries: bool, measures_all: bool
) -> WarmupOutcome:
    """`history` is by replication, block, kind of sum and cell; `lengths` by the first two.

    The first quarter of the blocks is left out. In the rest, the mean number present must not drift
    in any cell, and neighbouring blocks must be nearly independent. A cell that grows for ever is
    watched by the responses of the tasks that are not part of that. If the run `measures_all` its
    blocks, the first quarter must also be like the rest.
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
    # Among many cells, some look bad by chance.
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
    """The mean of the later blocks less that of the `early` ones; and that in standard errors."""
    count = len(series)
    rises = series[:, early:].mean(axis=1) - series[:, :early].mean(axis=1)
    if count >= _FEW:
        noise = rises.std(axis=0, ddof=1)
    else:  # from successive differences, which a trend hardly inflates (von Neumann 1941)
        variance = (np.diff(series, axis=1) ** 2).mean(axis=(0, 1)) / 2
        noise = np.sqrt(variance * (1 / early + 1 / (series.shape[1] - early)))
    return rises.mean(axis=0), rises.mean(axis=0) / noise * np.sqrt(count)


def _violates_littles_law(area: Floats, response: Floats, unbounded: Array) -> bool:
    """Whether Little's law fails, as it does when some tasks stay and never get to be counted."""
    half = area.shape[1] // 2
    excess = (area - response)[:, half:].mean(axis=1)
    noise = excess.std(axis=0) / np.sqrt(len(excess))
    large = excess.mean(axis=0) > np.maximum(
        _MAX_LITTLE_ERROR * area[:, half:].mean(axis=(0, 1)), 4 * noise
    )
    return bool((large & ~unbounded).any())
