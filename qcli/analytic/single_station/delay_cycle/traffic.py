"""The work that a set of Poisson classes brings to one server, and its busy period."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_cost, transform_error
from qcli.analytic.single_station.station_model import StationModel
from qcli.errors import NotApplicableError
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Mixture,
)
from qcli.model.families import mixture
from qcli.numerics.arrays import Complexes

_MAX_STEPS = 500
_STALLED_AFTER = 30  # steps; the secant method needs far fewer unless rounding stops it
_CLOSED_FORM = Exponential | Deterministic | Gamma | Empirical  # the LST has a formula


def mixture_components(distribution: Distribution) -> list[tuple[float, Distribution]]:
    """Return the (weight, distribution) pairs of a mixture, or one pair for a non-mixture."""
    if isinstance(distribution, Mixture):
        return list(zip(distribution.weights, distribution.parts, strict=True))
    return [(1.0, distribution)]


class PoissonTraffic:
    """A superposition of Poisson classes, given as (arrival rate, service time) pairs.

    Addition takes constant time, so that each of thousands of levels can hold the sum of those
    above it.
    """

    def __init__(self, classes: Iterable[tuple[float, Distribution]] = ()) -> None:
        self._classes = [(rate, service) for rate, service in classes if rate > 0]
        self._terms: tuple[PoissonTraffic, ...] = ()
        self.count = len(self._classes)
        self._fitted = sum(
            not isinstance(service, _CLOSED_FORM)
            for service in {service for _, service in self._classes}
        )
        # The sums over the classes of rate * E[S^k], for k = 0 to 3.
        self.rate, self.load, self.second, self.third = (
            math.fsum(rate * (service.moment(k) if k else 1.0) for rate, service in self._classes)
            for k in range(4)
        )

    def __add__(self, other: "PoissonTraffic") -> "PoissonTraffic":
        if not (self.count and other.count):
            return self if self.count else other
        total = PoissonTraffic()
        total._terms, total.count = (self, other), self.count + other.count
        total.rate, total.load = self.rate + other.rate, self.load + other.load
        total._fitted = self._fitted + other._fitted
        total.second, total.third = self.second + other.second, self.third + other.third
        return total

    @cached_property
    def service(self) -> Distribution:
        """The service time of a randomly chosen task. The traffic must not be empty."""
        classes, pending = [], [self]
        while pending:
            traffic = pending.pop()
            classes += traffic._classes
            pending += traffic._terms
        return mixture(classes)

    def components(self) -> list[tuple[float, Distribution]]:
        """Return the (weight, distribution) pairs that make up `service`; none if it is empty."""
        return mixture_components(self.service) if self.count else []

    @property
    def setup_cost(self) -> float:
        """A heuristic estimate of the microseconds needed to set up the transforms."""
        return 30 * self.count + 2000 * self._fitted

    @cached_property
    def cost(self) -> float:
        """The estimated microseconds per evaluation of the service time's transform."""
        return transform_cost(self.service) if self.count else 0.0

    @cached_property
    def error(self) -> float:
        """The estimated error of the service time's transform."""
        return transform_error(self.service) if self.count else 0.0

    def laplace_exponent(self, s: Complexes) -> Complexes:
        """Return rate * (1 - E[exp(-sS)]), the Laplace exponent of the arriving work."""
        return self.rate * one_minus_lst(self.service, s) if self.count else np.zeros_like(s)

    def busy_period_exponent(self, s: Complexes) -> Complexes:
        """Return rate * (1 - E[exp(-sY)]) for the busy period Y.

        It is the root g of the Kendall-Takács equation, g = laplace_exponent(s + g).
        """
        if not self.count:
            return np.zeros_like(s)
        if isinstance(self.service, Exponential):
            return self.rate * mm1_busy_period_one_minus_lst(self.rate, 1 / self.service.mean, s)
        return self._solve_busy_period(s)

    def _solve_busy_period(self, s: Complexes) -> Complexes:
        """Solve the Kendall-Takács equation by the secant method, with a fixed-point fallback.

        The root is unique in the right half-plane. A fixed-point step never leaves that half-plane,
        but converges slowly near a load of 1.
        """
        roots, active = np.empty_like(s), np.arange(len(s))
        previous = np.full_like(s, self.rate)
        guess = self.laplace_exponent(s + previous)
        previous_residual = guess - previous
        for step in range(_MAX_STEPS):
            residual = self.laplace_exponent(s[active] + guess) - guess
            change = residual - previous_residual
            with np.errstate(all="ignore"):  # a step that is not finite is rejected below
                secant = guess - residual * (guess - previous) / change
            trusted = (secant.real > 0) & (np.abs(secant) <= 2 * self.rate)
            next_guess = np.where(trusted, secant, guess + residual)
            scale = np.abs(guess)
            if step >= _STALLED_AFTER:
                # Rounding s + g changes the residual by up to load * |s| * epsilon.
                scale = np.maximum(scale, self.load * np.abs(s[active]) / 16)
            unconverged = np.abs(residual) > 2e-15 * (1 + step // 4) * scale
            roots[active] = guess + residual
            if not unconverged.any():
                return np.asarray(np.maximum(roots.real, 0) + 1j * roots.imag)
            active, previous = active[unconverged], guess[unconverged]
            previous_residual, guess = residual[unconverged], next_guess[unconverged]
        raise NotApplicableError("the transform of the busy period did not converge")


def mm1_busy_period_one_minus_lst(arrivals: float, service: float, s: Complexes) -> Complexes:
    """Return 1 - E[exp(-sY)] for the busy period Y of M/M/1 with these two rates."""
    outer = (math.sqrt(service) + math.sqrt(arrivals)) ** 2
    inner = (service - arrivals) ** 2 / outer
    return np.asarray(2 * s / (service - arrivals + s + np.sqrt(s + inner) * np.sqrt(s + outer)))


def traffic_of(station: StationModel, members: list[int], share: float = 1.0) -> PoissonTraffic:
    """Return the traffic of the given classes, with their arrival rates multiplied by `share`."""
    return PoissonTraffic((station.rates[i] * share, station.services[i]) for i in members)
