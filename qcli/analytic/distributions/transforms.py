"""Laplace-Stieltjes transforms (LST) and expectations of any distribution.

A closed form is used where there is one, and otherwise the fitted tail of `panels.py`.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from qcli.analytic.distributions.panel_edges import common_edges
from qcli.analytic.distributions.panels import fit_tail
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Mixture,
    Triangular,
    Uniform,
)
from qcli.model.families import mixture
from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Complexes, Floats

_BIN_TERMS, _BIN_RADIUS = 30, 3.0  # 3^30 / 30! is below rounding
_PROBE = np.ones(1, dtype=complex)


def one_minus_lst(distribution: Distribution, s: Complexes) -> Complexes:
    """1 - E[exp(-sX)] for an array of s with Re s >= 0, without cancellation at small s."""
    s = np.asarray(s, dtype=complex)
    if isinstance(distribution, Mixture):
        return np.asarray(
            sum(weight * _part_one_minus_lst(part, s) for weight, part in _pooled(distribution))
        )
    return _part_one_minus_lst(distribution, s)


def transform_error(distribution: Distribution) -> float:
    """The relative error of `one_minus_lst`: 0 for a closed form, and otherwise about 1e-14.

    It is the area between the true tail and the fitted one, over the area under the tail.
    """
    return max(
        fit_tail(part).error if _needs_fit(part) else 0.0 for _, part in _pooled(distribution)
    )


def transform_cost(distribution: Distribution) -> float:
    """A rough estimate of the microseconds that `one_minus_lst` takes for each s."""
    return sum(_part_cost(part) for _, part in _pooled(distribution))


def _part_cost(distribution: Distribution) -> float:
    if isinstance(distribution, Uniform | Triangular):
        return 0.5
    return 8.0 if _needs_fit(distribution) else 0.1 * min(len(distribution.atoms()) or 1, 300)


def expectation(
    distribution: Distribution, f: Callable[[Floats], Floats], kinks: Iterable[float] = ()
) -> ValueWithError:
    """E[f(X)] and its error, for a vectorized `f` that is smooth between `kinks`."""
    if isinstance(distribution, Mixture):
        kinks = tuple(kinks)
        value, error = np.array(distribution.weights) @ [
            tuple(expectation(part, f, kinks)) for part in distribution.parts
        ]
        return ValueWithError(float(value), float(error))
    if isinstance(distribution, Deterministic | Empirical):
        values, probabilities = quadrature_rule(distribution)
        return ValueWithError(float(probabilities @ f(values)), 0.0)
    return fit_tail(distribution).expectation(f, kinks)


def excess_moment(
    distribution: Distribution, start: float, order: int, cap: float = math.inf
) -> float:
    """E[max(min(X, cap) - start, 0)^order]. It is precise even for the rare parts of a mixture."""
    if cap <= start:
        return 0.0
    if math.isinf(cap) and math.isinf(distribution.moment(order)):
        return math.inf
    excess = expectation(
        distribution, lambda x: (np.clip(x, start, cap) - start) ** order, (start, cap)
    )
    return max(excess.value, 0.0)


def quadrature_rule(distribution: Distribution) -> tuple[Floats, Floats]:
    """Nodes and weights for the expectations of many slowly varying functions at once."""
    if isinstance(distribution, Mixture):
        rules = [quadrature_rule(part) for part in distribution.parts]
        weights = [share * rule[1] for share, rule in zip(distribution.weights, rules, strict=True)]
        return np.concatenate([rule[0] for rule in rules]), np.concatenate(weights)
    if isinstance(distribution, Deterministic | Empirical):
        values, probabilities = np.array(list(distribution.atoms().items()), dtype=float).T
        return values, probabilities
    return fit_tail(distribution).rule()


def limited_mean(distribution: Distribution, x: Floats) -> Floats:
    """E[min(X, x)], which is the area under the tail up to x."""
    x = np.asarray(x, dtype=float)
    parts = _pooled(distribution, every_smooth_part=True)
    return np.asarray(sum(weight * _part_limited_mean(part, x) for weight, part in parts))


def _part_limited_mean(distribution: Distribution, x: Floats) -> Floats:
    if isinstance(distribution, Deterministic | Empirical):
        edges = np.array(sorted({0.0, *distribution.atoms()}))
        areas = np.cumsum(np.r_[0.0, np.diff(edges) * distribution.tail(edges[:-1])])
        return np.asarray(np.interp(x, edges, areas))
    return fit_tail(distribution).area(x)


def partial_mean(distribution: Distribution) -> Callable[[Floats], Floats]:
    """The function x -> E[X; X <= x]. It is fast even for a mixture of thousands of parts."""
    discrete: list[tuple[float, Distribution]] = []
    fits = []
    for weight, part in _pooled(distribution, every_smooth_part=True):
        if isinstance(part, Deterministic | Empirical):
            discrete.append((weight, part))
        else:
            fits.append((weight, fit_tail(part)))
    atoms = sorted(
        (x, w * probability) for w, part in discrete for x, probability in part.atoms().items()
    )
    places = np.array([x for x, _ in atoms])
    sums = np.cumsum([0.0, *(x * probability for x, probability in atoms)])

    def up_to(x: Floats) -> Floats:
        smooth = sum(weight * (panels.area(x) - x * panels.tail(x)) for weight, panels in fits)
        return np.asarray(smooth + sums[np.searchsorted(places, x, side="right")])

    return up_to


def panel_edges(distribution: Distribution) -> list[float]:
    """Points from 0 to the far tail, between which the distribution is smooth."""
    if isinstance(distribution, Mixture):
        edge_sets = [np.array(panel_edges(part)) for part in distribution.parts]
        return list(common_edges(edge_sets, distribution.kinks()).tolist())
    if isinstance(distribution, Deterministic | Empirical):
        return sorted({0.0, *distribution.atoms()})
    return list(fit_tail(distribution).edges.tolist())


def atoms_one_minus_lst(places: Floats, probabilities: Floats, s: Complexes) -> Complexes:
    """The sum of probability * (1 - exp(-s place)) over the atoms of a discrete distribution.

    Atoms that are close together compared with 1 / |s| share one power series, so thousands of
    atoms cost little more than dozens.
    """
    width = _BIN_RADIUS / max(np.abs(s).max(), 1e-200)
    starts, bins = np.unique(np.floor(places / width), return_inverse=True)
    terms = _BIN_TERMS if 2 * len(starts) < len(places) else 1
    if terms == 1:
        starts, bins = places / width, np.arange(len(places))
    moments, powers = np.empty((terms, len(starts))), np.vander(-width * s, terms, increasing=True)
    weights, offsets = probabilities, places / width - starts[bins]
    for k in range(terms):
        moments[k] = np.bincount(bins, weights, len(starts))
        weights = weights * offsets / (k + 1)
    total = np.zeros_like(s)
    step = max(1, 300_000 // len(s))
    for first in range(0, len(starts), step):
        block = moments[:, first : first + step]
        complement = -np.expm1(-np.outer(s, width * starts[first : first + step]))
        total += complement @ block[0] - ((1 - complement) * (powers[:, 1:] @ block[1:])).sum(
            axis=1
        )
    return total


def merged_atoms(places: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """The atoms as sorted flat arrays, with places that differ only by rounding merged."""
    order = np.argsort(places, axis=None)
    places, probabilities = places.ravel()[order], probabilities.ravel()[order]
    firsts = np.flatnonzero(np.r_[True, np.diff(places) > 1e-13 * places[1:]])
    return places[firsts], np.add.reduceat(probabilities, firsts)


def _part_one_minus_lst(distribution: Distribution, s: Complexes) -> Complexes:
    if (
        isinstance(distribution, Empirical)
        and len(distribution.values) > 2 * _BIN_TERMS
        and s.size > 1
    ):
        return atoms_one_minus_lst(
            np.array(distribution.values), np.array(distribution.weights), s.ravel()
        ).reshape(s.shape)
    closed = distribution.one_minus_lst(s)
    return (
        fit_tail(distribution).one_minus_lst(s.ravel()).reshape(s.shape)
        if closed is None
        else closed
    )


def _needs_fit(distribution: Distribution) -> bool:
    return distribution.one_minus_lst(_PROBE) is None


@lru_cache(maxsize=256)
def _pooled(
    distribution: Distribution, *, every_smooth_part: bool = False
) -> list[tuple[float, Distribution]]:
    """The weighted parts of a distribution, with the smooth, wide parts pooled to share one fit.

    Parts with a closed-form transform stay separate, unless `every_smooth_part` is set.
    """
    if not isinstance(distribution, Mixture):
        return [(1.0, distribution)]
    pool: list[tuple[float, Distribution]] = []
    separate: list[tuple[float, Distribution]] = []
    for weight, part in zip(distribution.weights, distribution.parts, strict=True):
        if isinstance(part, Mixture):
            separate += [
                (weight * share, inner)
                for share, inner in _pooled(part, every_smooth_part=every_smooth_part)
            ]
        else:
            smooth = (
                (every_smooth_part or _needs_fit(part)) and not part.kinks() and part.scv > 0.01
            )
            (pool if smooth else separate).append((weight, part))
    return (
        [*separate, (math.fsum(weight for weight, _ in pool), mixture(pool))] if pool else separate
    )
