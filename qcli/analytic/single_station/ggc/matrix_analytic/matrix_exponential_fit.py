"""A matrix-exponential law of a few phases that acts in a queue as a given law does.

Raw moments are ruled by a far tail that a queue with several servers hardly feels. What is fitted
here is the transform of the renewal density, less its limit, over the band of frequencies that
matter, by the Loewner method (Mayo and Antoulas 2007). The mean is then right whatever the fit.
The phases' "probabilities" may be negative, which the algebra does not mind.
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
_ROLL_OFF = 1.5
_NOISE = 1e-9  # modes that are so much weaker than the first are rounding error


class LoewnerFit(NamedTuple):
    phases: MatrixExponential
    strengths: Floats  # of the modes, falling from 1


class _LoewnerSystem(NamedTuple):
    """The Loewner system, in the basis of its singular vectors. Its leading block is a fit."""

    rates: Floats
    starts: Floats
    exits: Floats
    strengths: Floats


def fit_matrix_exponential(law: Distribution, order: int, band: float) -> LoewnerFit | None:
    """A stable fit of about `order` phases, up to the frequency `band` / mean; None if none is."""
    if isinstance(law, Exponential):
        return LoewnerFit(
            MatrixExponential(np.ones(1), np.array([[-1 / law.mean]]), np.ones(1)), np.zeros(0)
        )
    samples = _sample(law.scaled(1 / law.mean), band)
    wanted = min(order - 1, len(samples.strengths))
    nearest_first = sorted(
        range(1, min(wanted + 2, len(samples.strengths)) + 1), key=lambda n: abs(n - wanted - 0.25)
    )
    for modes in nearest_first:
        if phases := _truncated(samples, modes):
            scaled = phases._replace(generator=phases.generator / law.mean)
            return LoewnerFit(scaled, samples.strengths[:modes])
    return None


def _excess(law: Distribution, s: Complexes) -> Complexes:
    """It tends to (scv - 1) / 2 at s = 0, and is 0 throughout for an exponential law."""
    return np.asarray(1 / one_minus_lst(law, s) - 1 - 1 / s)


@lru_cache(maxsize=16)
def _sample(law: Distribution, band: float) -> _LoewnerSystem:
    sizes = np.geomspace(_slowest(law), 8 * band, _POINTS)
    weights = np.sqrt(sizes) / (1 + sizes / band) ** _ROLL_OFF
    weights[:2] = 0.3 * weights.max()  # heavy traffic depends on the lowest frequencies alone
    s = np.asarray(sizes * _RAY, dtype=complex)
    s, values, weights = (np.r_[x, x.conj()] for x in (s, _excess(law, s), weights))
    # Conjugate pairs are added and subtracted, so that all is real.
    pairing = np.kron([[1, 1], [1j, -1j]], np.eye(_POINTS // 2))
    rows, columns = pairing * weights[::2], (pairing * weights[1::2]).T

    def loewner(f: Complexes) -> Floats:
        slopes = np.subtract.outer(f[::2], f[1::2]) / np.subtract.outer(s[::2], s[1::2])
        return np.asarray(-(rows @ slopes @ columns).real)

    left, strengths, right = np.linalg.svd(loewner(values))
    real = strengths > _NOISE * strengths[0]
    left, right = (basis[real] / np.sqrt(strengths[real, None]) for basis in (left.T, right))
    return _LoewnerSystem(
        left @ loewner(s * values) @ right.T,
        right @ (values[1::2] @ columns).real,
        left @ (rows @ values[::2]).real,
        strengths[real] / strengths[0],
    )


def _slowest(law: Distribution) -> float:
    """A frequency so low that nearly all of the variance is felt there."""
    for frequency in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        felt = 2 * _excess(law, np.array([frequency + 0j]))[0].real + 1
        if abs(felt - law.scv) < 0.02 * (1 + felt):
            break
    return frequency


def _truncated(samples: _LoewnerSystem, modes: int) -> MatrixExponential | None:
    rates, starts, exits = (
        samples.rates[:modes, :modes],
        samples.starts[:modes],
        samples.exits[:modes],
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
    basis *= np.sqrt(np.abs(np.linalg.solve(basis, exits) / (starts @ basis)))  # like in, like out
    start, exits = np.r_[1.0, starts @ basis], np.r_[1.0, np.linalg.solve(basis, exits)]
    generator = -np.outer(exits, start)
    generator[1:, 1:] += np.linalg.solve(basis, rates @ basis)
    if np.linalg.eigvals(generator).real.max() >= 0:
        return None
    return MatrixExponential(start, generator, np.eye(modes + 1)[0])
