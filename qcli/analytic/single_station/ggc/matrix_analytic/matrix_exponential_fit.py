"""Fit a distribution by a matrix-exponential one that behaves similarly in a queue.

Moments are dominated by a far tail that has little effect on a multi-server queue. This instead
fits the transform of the renewal density, less its limit, over the relevant band of frequencies, by
the Loewner method (Mayo and Antoulas 2007). The mean is exact for any such fit. The phase weights
may be negative, which the matrix-analytic formulas allow.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst
from qcli.analytic.single_station.ggc.matrix_analytic.phases import MatrixExponential
from qcli.model.distributions import Distribution, Exponential
from qcli.numerics.arrays import Complexes, Floats

_POINTS = 32
_RAY = complex(0.5, math.sqrt(0.75))  # the points lie 60 degrees off the real axis
_ROLL_OFF = 1.5  # heuristic: the power at which the weights fall above the band
_NOISE = 1e-9  # modes weaker than this, relative to the first, are rounding error


class LoewnerFit(NamedTuple):
    """A fitted distribution and the strengths of its modes."""

    phases: MatrixExponential
    strengths: Floats  # the singular values of the modes, relative to the largest


class _LoewnerSystem(NamedTuple):
    """The Loewner realization in the basis of its singular vectors. Any leading block is a fit."""

    rates: Floats
    starts: Floats
    exits: Floats
    strengths: Floats


def fit_matrix_exponential(
    distribution: Distribution, order: int, band: float
) -> LoewnerFit | None:
    """Return a stable fit of about `order` phases up to the frequency band / mean, or None."""
    if isinstance(distribution, Exponential):
        return LoewnerFit(
            MatrixExponential(np.ones(1), np.array([[-1 / distribution.mean]]), np.ones(1)),
            np.zeros(0),
        )
    system = _loewner_system(distribution.scaled(1 / distribution.mean), band)
    wanted = min(order - 1, len(system.strengths))
    nearest_first = sorted(
        range(1, min(wanted + 2, len(system.strengths)) + 1), key=lambda n: abs(n - wanted - 0.25)
    )
    for modes in nearest_first:
        if phases := _truncate(system, modes):
            scaled = phases._replace(generator=phases.generator / distribution.mean)
            return LoewnerFit(scaled, system.strengths[:modes])
    return None


def _renewal_excess(distribution: Distribution, s: Complexes) -> Complexes:
    """Return the transform to fit: (scv - 1) / 2 at s = 0, and always 0 for an exponential."""
    return np.asarray(1 / one_minus_lst(distribution, s) - 1 - 1 / s)


@lru_cache(maxsize=16)
def _loewner_system(distribution: Distribution, band: float) -> _LoewnerSystem:
    frequencies = np.geomspace(_lowest_frequency(distribution), 8 * band, _POINTS)
    weights = np.sqrt(frequencies) / (1 + frequencies / band) ** _ROLL_OFF
    weights[:2] = 0.3 * weights.max()  # heavy traffic depends on the lowest frequencies alone
    s = np.asarray(frequencies * _RAY, dtype=complex)
    s, values, weights = (
        np.r_[x, x.conj()] for x in (s, _renewal_excess(distribution, s), weights)
    )
    # Conjugate pairs are added and subtracted, so that the matrices are real.
    pairing = np.kron([[1, 1], [1j, -1j]], np.eye(_POINTS // 2))
    rows, columns = pairing * weights[::2], (pairing * weights[1::2]).T

    def loewner(f: Complexes) -> Floats:
        slopes = np.subtract.outer(f[::2], f[1::2]) / np.subtract.outer(s[::2], s[1::2])
        return np.asarray(-(rows @ slopes @ columns).real)

    left, strengths, right = np.linalg.svd(loewner(values))
    significant = strengths > _NOISE * strengths[0]
    left, right = (
        basis[significant] / np.sqrt(strengths[significant, None]) for basis in (left.T, right)
    )
    return _LoewnerSystem(
        left @ loewner(s * values) @ right.T,
        right @ (values[1::2] @ columns).real,
        left @ (rows @ values[::2]).real,
        strengths[significant] / strengths[0],
    )


def _lowest_frequency(distribution: Distribution) -> float:
    """Return a frequency low enough for the transform to reflect nearly all of the variance."""
    for frequency in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        apparent_scv = 2 * _renewal_excess(distribution, np.array([frequency + 0j]))[0].real + 1
        if abs(apparent_scv - distribution.scv) < 0.02 * (1 + apparent_scv):
            break
    return frequency


def _truncate(system: _LoewnerSystem, modes: int) -> MatrixExponential | None:
    """Return the fit that keeps the strongest `modes` modes, or None if it is unstable."""
    rates, starts, exits = (
        system.rates[:modes, :modes],
        system.starts[:modes],
        system.exits[:modes],
    )
    if np.linalg.eigvals(rates).real.max() >= 0:
        return None
    # In a basis that makes the Gramian the identity, any subset of joint states is stable too.
    # A triangular change of basis keeps the modes in their order of strength.
    identity = np.eye(modes)
    lyapunov = np.kron(rates, identity) + np.kron(identity, rates)
    try:
        gramian = np.linalg.solve(lyapunov, -np.outer(exits, exits).ravel())
        basis = np.linalg.cholesky(gramian.reshape(modes, modes))
    except np.linalg.LinAlgError:
        return None
    basis *= np.sqrt(np.abs(np.linalg.solve(basis, exits) / (starts @ basis)))  # balance the modes
    start, exits = np.r_[1.0, starts @ basis], np.r_[1.0, np.linalg.solve(basis, exits)]
    generator = -np.outer(exits, start)
    generator[1:, 1:] += np.linalg.solve(basis, rates @ basis)
    if np.linalg.eigvals(generator).real.max() >= 0:
        return None
    return MatrixExponential(start, generator, np.eye(modes + 1)[0])
