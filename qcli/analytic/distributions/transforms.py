"""Laplace transforms and expectations of any distribution: by formula, or else from a fit."""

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
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.quadrature import Integral

_BIN_TERMS, _BIN_REACH = 30, 3.0  # 3^30 / 30! is below rounding
_PROBE = np.ones(1, dtype=complex)


def one_minus_lst(law: Distribution, s: Complexes) -> Complexes:
    """1 - E[exp(-sX)] for an array of s with Re s >= 0, without cancellation at small s."""
    s = np.asarray(s, dtype=complex)
    if isinstance(law, Mixture):
        return np.asarray(sum(weight * _gap_of(part, s) for weight, part in _pooled(law)))
    return _gap_of(law, s)


def transform_error(law: Distribution) -> float:
    """The relative error of `one_minus_lst`: the area between the true and the transformed tail,
    over the area under the tail. It is 0 for a closed form, and otherwise about 1e-14."""
    return max(fit_tail(part).error if _is_fitted(part) else 0.0 for _, part in _pooled(law))


def transform_cost(law: Distribution) -> float:
    """Roughly the microseconds that `one_minus_lst` takes for each s."""
    return sum(_cost_of(part) for _, part in _pooled(law))


def _cost_of(law: Distribution) -> float:
    if isinstance(law, Uniform | Triangular):
        return 0.5
    return 8.0 if _is_fitted(law) else 0.1 * min(len(law.atoms()) or 1, 300)


def expectation(
    law: Distribution, f: Callable[[Floats], Floats], kinks: Iterable[float] = ()
) -> Integral:
    """E[f(X)] for a vectorised `f` that is smooth between `kinks`."""
    if isinstance(law, Mixture):
        kinks = tuple(kinks)
        value, error = np.array(law.weights) @ [
            tuple(expectation(part, f, kinks)) for part in law.parts
        ]
        return Integral(float(value), float(error))
    if isinstance(law, Deterministic | Empirical):
        values, chances = quadrature_rule(law)
        return Integral(float(chances @ f(values)), 0.0)
    return fit_tail(law).expectation(f, kinks)


def excess_moment(law: Distribution, start: float, order: int, cap: float = math.inf) -> float:
    """E[max(min(X, cap) - start, 0)^order], which is precise for the rare parts of a mixture."""
    if cap <= start:
        return 0.0
    if math.isinf(cap) and math.isinf(law.moment(order)):
        return math.inf
    excess = expectation(law, lambda x: (np.clip(x, start, cap) - start) ** order, (start, cap))
    return max(excess.value, 0.0)


def quadrature_rule(law: Distribution) -> tuple[Floats, Floats]:
    """Nodes and weights for the expectations of many slowly varying functions at once."""
    if isinstance(law, Mixture):
        rules = [quadrature_rule(part) for part in law.parts]
        weights = [share * rule[1] for share, rule in zip(law.weights, rules, strict=True)]
        return np.concatenate([rule[0] for rule in rules]), np.concatenate(weights)
    if isinstance(law, Deterministic | Empirical):
        values, chances = np.array(list(law.atoms().items()), dtype=float).T
        return values, chances
    return fit_tail(law).rule()


def limited_mean(law: Distribution, x: Floats) -> Floats:
    """E[min(X, x)], which is the area under the tail up to x."""
    x = np.asarray(x, dtype=float)
    parts = _pooled(law, every_smooth_part=True)
    return np.asarray(sum(weight * _area_of(part, x) for weight, part in parts))


def _area_of(law: Distribution, x: Floats) -> Floats:
    if isinstance(law, Deterministic | Empirical):
        edges = np.array(sorted({0.0, *law.atoms()}))
        areas = np.cumsum(np.r_[0.0, np.diff(edges) * law.tail(edges[:-1])])
        return np.asarray(np.interp(x, edges, areas))
    return fit_tail(law).area(x)


def partial_mean(law: Distribution) -> Callable[[Floats], Floats]:
    """The function x -> E[X; X <= x]. It stays quick for a mixture of thousands of parts."""
    discrete: list[tuple[float, Distribution]] = []
    fits = []
    for weight, part in _pooled(law, every_smooth_part=True):
        if isinstance(part, Deterministic | Empirical):
            discrete.append((weight, part))
        else:
            fits.append((weight, fit_tail(part)))
    atoms = sorted((x, w * chance) for w, part in discrete for x, chance in part.atoms().items())
    places = np.array([x for x, _ in atoms])
    sums = np.cumsum([0.0, *(x * chance for x, chance in atoms)])

    def up_to(x: Floats) -> Floats:
        smooth = sum(weight * (panels.area(x) - x * panels.tail(x)) for weight, panels in fits)
        return np.asarray(smooth + sums[np.searchsorted(places, x, side="right")])

    return up_to


def panel_edges(law: Distribution) -> list[float]:
    """Points from 0 to the far tail, between which the law has no fine detail."""
    if isinstance(law, Mixture):
        edge_sets = [np.array(panel_edges(part)) for part in law.parts]
        return list(common_edges(edge_sets, law.kinks()).tolist())
    if isinstance(law, Deterministic | Empirical):
        return sorted({0.0, *law.atoms()})
    return list(fit_tail(law).edges.tolist())


def atoms_one_minus_lst(places: Floats, chances: Floats, s: Complexes) -> Complexes:
    """The sum of chance times 1 - exp(-s place). Atoms that lie too close together for any s to
    tell them apart share one power series, so that thousands cost little more than dozens."""
    width = _BIN_REACH / max(np.abs(s).max(), 1e-200)
    starts, bins = np.unique(np.floor(places / width), return_inverse=True)
    terms = _BIN_TERMS if 2 * len(starts) < len(places) else 1
    if terms == 1:
        starts, bins = places / width, np.arange(len(places))
    moments, powers = np.empty((terms, len(starts))), np.vander(-width * s, terms, increasing=True)
    weights, offsets = chances, places / width - starts[bins]
    for k in range(terms):
        moments[k] = np.bincount(bins, weights, len(starts))
        weights = weights * offsets / (k + 1)
    total = np.zeros_like(s)
    step = max(1, 300_000 // len(s))
    for first in range(0, len(starts), step):
        block = moments[:, first : first + step]
        lost = -np.expm1(-np.outer(s, width * starts[first : first + step]))
        total += lost @ block[0] - ((1 - lost) * (powers[:, 1:] @ block[1:])).sum(axis=1)
    return total


def merged_atoms(places: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Flat and in order, with the places that differ only by rounding made one."""
    order = np.argsort(places, axis=None)
    places, chances = places.ravel()[order], chances.ravel()[order]
    firsts = np.flatnonzero(np.r_[True, np.diff(places) > 1e-13 * places[1:]])
    return places[firsts], np.add.reduceat(chances, firsts)


def _gap_of(law: Distribution, s: Complexes) -> Complexes:
    if isinstance(law, Empirical) and len(law.values) > 2 * _BIN_TERMS and s.size > 1:
        return atoms_one_minus_lst(np.array(law.values), np.array(law.weights), s.ravel()).reshape(
            s.shape
        )
    closed = law.one_minus_lst(s)
    return fit_tail(law).one_minus_lst(s.ravel()).reshape(s.shape) if closed is None else closed


def _is_fitted(law: Distribution) -> bool:
    return law.one_minus_lst(_PROBE) is None


@lru_cache(maxsize=256)
def _pooled(law: Distribution, every_smooth_part: bool = False) -> list[tuple[float, Distribution]]:
    """The parts of a law. Those that are broad, smooth and in need of a fit share a single one."""
    if not isinstance(law, Mixture):
        return [(1.0, law)]
    pool: list[tuple[float, Distribution]] = []
    apart: list[tuple[float, Distribution]] = []
    for weight, part in zip(law.weights, law.parts, strict=True):
        if isinstance(part, Mixture):
            apart += [(weight * share, inner) for share, inner in _pooled(part, every_smooth_part)]
        else:
            smooth = (
                (every_smooth_part or _is_fitted(part)) and not part.kinks() and part.scv > 0.01
            )
            (pool if smooth else apart).append((weight, part))
    return [*apart, (math.fsum(weight for weight, _ in pool), mixture(pool))] if pool else apart
