"""The work that a set of Poisson classes brings to one server, and its busy periods."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_cost, transform_error
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic, Distribution, Empirical, Exponential, Gamma
from qcli.model.families import mixture
from qcli.numerics.arrays import Complexes

_MOST_STEPS = 500
_STALLED_AFTER = 30  # steps; the secant method needs far fewer unless rounding stops it
_CLOSED = Exponential | Deterministic | Gamma | Empirical  # these have a formula for a transform


class PoissonTraffic:
    """Sums take constant time, so that each of thousands of levels can have those above it."""

    def __init__(self, classes: Iterable[tuple[float, Distribution]] = ()) -> None:
        self._classes = [(rate, law) for rate, law in classes if rate > 0]
        self._terms: tuple[PoissonTraffic, ...] = ()
        self.count = len(self._classes)
        self._fitted = sum(
            not isinstance(law, _CLOSED) for law in {law for _, law in self._classes}
        )
        # The sums of rate times E[S^k]
        self.rate, self.load, self.second, self.third = (
            math.fsum(rate * (law.moment(k) if k else 1.0) for rate, law in self._classes)
            for k in range(4)
        )

    def __add__(self, other: "PoissonTraffic") -> "PoissonTraffic":
        if not (self.count and other.count):
            return self if self.count else other
        both = PoissonTraffic()
        both._terms, both.count = (self, other), self.count + other.count
        both.rate, both.load = self.rate + other.rate, self.load + other.load
        both._fitted = self._fitted + other._fitted
        both.second, both.third = self.second + other.second, self.third + other.third
        return both

    @cached_property
    def law(self) -> Distribution:
        """The service time of a task picked at random. There must be some traffic."""
        classes, pending = [], [self]
        while pending:
            traffic = pending.pop()
            classes += traffic._classes
            pending += traffic._terms
        return mixture(classes)

    @property
    def setup_cost(self) -> float:
        """Roughly the microseconds that it takes to get ready for transforms."""
        return 30 * self.count + 2000 * self._fitted

    @cached_property
    def cost(self) -> float:
        return transform_cost(self.law) if self.count else 0.0

    @cached_property
    def error(self) -> float:
        return transform_error(self.law) if self.count else 0.0

    def gap(self, s: Complexes) -> Complexes:
        """The sum of rate times 1 - E[exp(-sS)]."""
        return self.rate * one_minus_lst(self.law, s) if self.count else np.zeros_like(s)

    def busy_gap(self, s: Complexes) -> Complexes:
        """The same sum for the busy period that each task starts: the root of g = gap(s + g)."""
        if not self.count:
            return np.zeros_like(s)
        if isinstance(self.law, Exponential):
            return self.rate * mm1_busy_period_one_minus_lst(self.rate, 1 / self.law.mean, s)
        return self._solve_busy_gap(s)

    def _solve_busy_gap(self, s: Complexes) -> Complexes:
        """By secants. The root is the only one in the right half-plane, and the plain step, which
        is slow near a load of 1, never leaves that half."""
        found, open_ = np.empty_like(s), np.arange(len(s))
        before = np.full_like(s, self.rate)
        guess = self.gap(s + before)
        missed_before = guess - before
        for step in range(_MOST_STEPS):
            missed = self.gap(s[open_] + guess) - guess
            change = missed - missed_before
            with np.errstate(all="ignore"):  # a step that is not finite is rejected below
                secant = guess - missed * (guess - before) / change
            trusted = (secant.real > 0) & (np.abs(secant) <= 2 * self.rate)
            better = np.where(trusted, secant, guess + missed)
            scale = np.abs(guess)
            if step >= _STALLED_AFTER:
                # Rounding s + g changes the residual by up to load * |s| * epsilon.
                scale = np.maximum(scale, self.load * np.abs(s[open_]) / 16)
            going = np.abs(missed) > 2e-15 * (1 + step // 4) * scale
            found[open_] = guess + missed
            if not going.any():
                return np.asarray(np.maximum(found.real, 0) + 1j * found.imag)
            open_ = open_[going]
            before, missed_before, guess = guess[going], missed[going], better[going]
        raise NotApplicableError("the transform of the busy period did not converge")


def mm1_busy_period_one_minus_lst(arrivals: float, service: float, s: Complexes) -> Complexes:
    """1 - E[exp(-sY)] for the busy period Y of M/M/1 with these rates."""
    outer = (math.sqrt(service) + math.sqrt(arrivals)) ** 2
    inner = (service - arrivals) ** 2 / outer
    return np.asarray(2 * s / (service - arrivals + s + np.sqrt(s + inner) * np.sqrt(s + outer)))
