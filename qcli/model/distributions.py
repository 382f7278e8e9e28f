"""Probability distributions of times, sizes and counts. All are on [0, infinity).

SciPy is imported only inside the few methods that need it, so that a closed form starts quickly.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Complexes, Floats

MAX_PHASES = 1000


class PhaseType(NamedTuple):
    """A phase-type distribution: the time to absorption of a CTMC.

    `start` holds the initial probabilities, and `generator` the rates among the transient states.
    """

    start: Floats
    generator: Floats


class Distribution(ABC):
    """The distribution of a non-negative random variable X."""

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def variance(self) -> float:
        second = self.moment(2)
        return math.inf if math.isinf(second) else max(second - self.mean**2, 0.0)

    @property
    def scv(self) -> float:
        """The squared coefficient of variation."""
        if math.isinf(self.variance):
            return math.inf
        return self.variance / self.mean**2 if self.mean else 0.0

    @abstractmethod
    def moment(self, order: int) -> float:
        """Return E[X^order], which may be infinite."""

    @abstractmethod
    def scaled(self, factor: float) -> "Distribution":
        """Return the distribution of factor * X."""

    @abstractmethod
    def _tail(self, t: Floats) -> Floats: ...

    def tail(self, t: float | Floats) -> Floats:
        """Return the survival function P(X > t), to full relative precision far into the tail."""
        at = np.asarray(t, dtype=float)
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(at < 0, 1.0, self._tail(np.maximum(at, 0.0)))

    def cdf(self, t: float | Floats) -> Floats:
        """Return P(X <= t)."""
        return 1.0 - self.tail(t)

    def inverse_tail(self, tail: float | Floats) -> Floats:
        """Return the least t with P(X > t) <= tail, by bisection on the bit pattern of t."""
        target = np.asarray(tail, dtype=float)
        if not target.shape:
            return self._inverse_tail_scalar(float(target))
        low = np.full(target.shape, -1, dtype=np.int64)
        high = np.full(target.shape, np.float64(1e300).view(np.int64))
        for _ in range(63):
            middle = np.asarray(low + (high - low + 1) // 2)
            beyond = self.tail(middle.view(np.float64)) > target
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return high.view(np.float64)

    def _inverse_tail_scalar(self, target: float) -> Floats:
        """Search five bits at a time, as `tail` costs about as much for 32 points as for one."""
        low, high = -1, int(np.float64(1e300).view(np.int64))
        while high - low > 1:
            tried = np.arange(1, 32) * max((high - low) // 32, 1) + low
            tried = np.append(tried[tried < high], high)
            within = ~(self.tail(tried[:-1].view(np.float64)) > target)
            first = int(np.append(within, True).argmax())
            low, high = int(tried[first - 1]) if first else low, int(tried[first])
        return np.asarray(high).view(np.float64)

    def atoms(self) -> dict[float, float]:
        """Return the values that have a positive probability, each with that probability."""
        return {}

    @property
    def is_discrete(self) -> bool:
        """Whether the atoms hold all the probability."""
        return math.fsum(self.atoms().values()) > 1 - 1e-9

    def kinks(self) -> tuple[float, ...]:
        """Return the points where the CDF jumps or is not smooth, for quadrature to split at."""
        return tuple(self.atoms())

    def one_minus_lst(self, s: Complexes) -> Complexes | None:
        """Return 1 - E[exp(-sX)], one minus the Laplace-Stieltjes transform (LST).

        This form avoids cancellation at small s. The result is None if there is no closed form.
        """
        return None

    def phase_type(self) -> PhaseType | None:
        """Return the exact phase-type representation, or None if there is none."""
        return None


@dataclass(frozen=True)
class Exponential(Distribution):
    """The exponential distribution with mean `scale`."""

    scale: float

    @property
    def mean(self) -> float:
        return self.scale

    def moment(self, order: int) -> float:
        return math.factorial(order) * self.scale**order

    def scaled(self, factor: float) -> "Exponential":
        return Exponential(self.scale * factor)

    def _tail(self, t: Floats) -> Floats:
        return np.exp(-t / self.scale)

    def one_minus_lst(self, s: Complexes) -> Complexes:
        return s * self.scale / (1 + s * self.scale)

    def phase_type(self) -> PhaseType:
        return PhaseType(np.ones(1), np.array([[-1 / self.scale]]))


@dataclass(frozen=True)
class Deterministic(Distribution):
    """A constant."""

    value: float

    def moment(self, order: int) -> float:
        return self.value**order

    def scaled(self, factor: float) -> "Deterministic":
        return Deterministic(self.value * factor)

    def _tail(self, t: Floats) -> Floats:
        return np.where(t < self.value, 1.0, 0.0)

    def atoms(self) -> dict[float, float]:
        return {self.value: 1.0}

    def one_minus_lst(self, s: Complexes) -> Complexes:
        return -np.expm1(-s * self.value)


@dataclass(frozen=True)
class Gamma(Distribution):
    """The gamma distribution, which is Erlang when the shape is a whole number."""

    shape: float
    scale: float

    def moment(self, order: int) -> float:
        return math.prod((self.shape + i) * self.scale for i in range(order))

    @property
    def variance(self) -> float:
        return self.shape * self.scale**2

    def scaled(self, factor: float) -> "Gamma":
        return Gamma(self.shape, self.scale * factor)

    def _tail(self, t: Floats) -> Floats:
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self.shape, t / self.scale))

    def one_minus_lst(self, s: Complexes) -> Complexes:
        z = s * self.scale
        # numpy's complex log1p loses the real part of a small argument.
        log = 0.5 * np.log1p(z.real * (2 + z.real) + z.imag**2) + 1j * np.angle(1 + z)
        return np.asarray(-np.expm1(-self.shape * log))

    def phase_type(self) -> PhaseType | None:
        if self.shape != round(self.shape) or self.shape > MAX_PHASES:
            return None
        phases = round(self.shape)
        return PhaseType(np.eye(phases)[0], (np.eye(phases, k=1) - np.eye(phases)) / self.scale)


@dataclass(frozen=True)
class Lognormal(Distribution):
    """The distribution of exp(mu + sigma Z), for a standard normal Z."""

    mu: float
    sigma: float

    def moment(self, order: int) -> float:
        return _exp(order * self.mu + (order * self.sigma) ** 2 / 2)

    @property
    def variance(self) -> float:
        return self.moment(2) * -math.expm1(-(self.sigma**2))

    def scaled(self, factor: float) -> "Lognormal":
        return Lognormal(self.mu + math.log(factor), self.sigma)

    def _tail(self, t: Floats) -> Floats:
        return _normal_tail((np.log(t) - self.mu) / self.sigma)


@dataclass(frozen=True)
class Weibull(Distribution):
    """The Weibull distribution: P(X > t) = exp(-(t / scale)^shape)."""

    shape: float
    scale: float

    def moment(self, order: int) -> float:
        return _exp(order * math.log(self.scale) + math.lgamma(1 + order / self.shape))

    @property
    def variance(self) -> float:
        return self.moment(2) * -math.expm1(-weibull_log_moment_ratio(self.shape))

    def scaled(self, factor: float) -> "Weibull":
        return Weibull(self.shape, self.scale * factor)

    def _tail(self, t: Floats) -> Floats:
        return np.exp(-((t / self.scale) ** self.shape))


@dataclass(frozen=True)
class Uniform(Distribution):
    """The continuous uniform distribution on [low, high]."""

    low: float
    high: float

    def moment(self, order: int) -> float:
        return sum(self.low**i * self.high ** (order - i) for i in range(order + 1)) / (order + 1)

    @property
    def variance(self) -> float:
        return (self.high - self.low) ** 2 / 12

    def scaled(self, factor: float) -> "Uniform":
        return Uniform(self.low * factor, self.high * factor)

    def _tail(self, t: Floats) -> Floats:
        return np.clip((self.high - t) / (self.high - self.low), 0.0, 1.0)

    def kinks(self) -> tuple[float, ...]:
        return (self.low, self.high)


@dataclass(frozen=True)
class Triangular(Distribution):
    """The triangular distribution on [low, high], with its peak at `mode`."""

    low: float
    mode: float
    high: float

    def moment(self, order: int) -> float:
        total = sum(
            self.low**i * self.mode**j * self.high ** (order - i - j)
            for i in range(order + 1)
            for j in range(order - i + 1)
        )
        return 2 * total / ((order + 1) * (order + 2))

    @property
    def variance(self) -> float:
        rise, fall = self.mode - self.low, self.high - self.mode
        return (rise**2 + rise * fall + fall**2) / 18

    def scaled(self, factor: float) -> "Triangular":
        return Triangular(self.low * factor, self.mode * factor, self.high * factor)

    def _tail(self, t: Floats) -> Floats:
        t = np.clip(t, self.low, self.high)
        width = self.high - self.low
        rising = 1 - (t - self.low) ** 2 / (width * (self.mode - self.low) or 1.0)
        falling = (self.high - t) ** 2 / (width * (self.high - self.mode) or 1.0)
        return np.where(t < self.mode, rising, falling)

    def kinks(self) -> tuple[float, ...]:
        return (self.low, self.mode, self.high)


@dataclass(frozen=True)
class Normal(Distribution):
    """The censored normal max(mu + sigma Z, 0). The moments are those after censoring."""

    mu: float
    sigma: float

    def moment(self, order: int) -> float:
        if order == 0:
            return 1.0
        z = self.mu / self.sigma
        before = math.erfc(-z / math.sqrt(2)) / 2
        moment = self.mu * before + self.sigma * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        for k in range(2, order + 1):
            before, moment = moment, self.mu * moment + (k - 1) * self.sigma**2 * before
        return moment

    @property
    def variance(self) -> float:
        return self.sigma**2 if self.mu > 10 * self.sigma else super().variance

    def scaled(self, factor: float) -> "Normal":
        return Normal(self.mu * factor, self.sigma * factor)

    def _tail(self, t: Floats) -> Floats:
        return _normal_tail((t - self.mu) / self.sigma)

    def atoms(self) -> dict[float, float]:
        at_zero = math.erfc(self.mu / self.sigma / math.sqrt(2)) / 2
        return {0.0: at_zero} if at_zero else {}


@dataclass(frozen=True)
class Pareto(Distribution):
    """The Pareto (type I) distribution: P(X > t) = (scale / t)^shape for t >= scale."""

    shape: float
    scale: float

    def moment(self, order: int) -> float:
        if order >= self.shape:
            return math.inf
        return self.shape * self.scale**order / (self.shape - order)

    def scaled(self, factor: float) -> "Pareto":
        return Pareto(self.shape, self.scale * factor)

    def _tail(self, t: Floats) -> Floats:
        return (self.scale / np.maximum(t, self.scale)) ** self.shape

    def kinks(self) -> tuple[float, ...]:
        return (self.scale,)


@dataclass(frozen=True)
class Frechet(Distribution):
    """The Frechet distribution: P(X <= t) = exp(-(scale / t)^shape)."""

    shape: float
    scale: float

    def moment(self, order: int) -> float:
        if order >= self.shape:
            return math.inf
        return self.scale**order * math.gamma(1 - order / self.shape)

    def scaled(self, factor: float) -> "Frechet":
        return Frechet(self.shape, self.scale * factor)

    def _tail(self, t: Floats) -> Floats:
        return -np.expm1(-((self.scale / t) ** self.shape))


@dataclass(frozen=True)
class Mixture(Distribution):
    """A mixture of `parts`, with `weights` that are positive and add up to 1."""

    weights: tuple[float, ...]
    parts: tuple[Distribution, ...]

    def _pairs(self) -> "zip[tuple[float, Distribution]]":
        return zip(self.weights, self.parts, strict=True)

    def moment(self, order: int) -> float:
        return math.fsum(weight * part.moment(order) for weight, part in self._pairs())

    @property
    def variance(self) -> float:
        mean = self.mean
        if math.isinf(mean):
            return mean
        return math.fsum(w * (part.variance + (part.mean - mean) ** 2) for w, part in self._pairs())

    def scaled(self, factor: float) -> "Mixture":
        return Mixture(self.weights, tuple(part.scaled(factor) for part in self.parts))

    def _tail(self, t: Floats) -> Floats:
        return np.asarray(sum(weight * part.tail(t) for weight, part in self._pairs()))

    def atoms(self) -> dict[float, float]:
        found: dict[float, float] = {}
        for weight, part in self._pairs():
            for value, probability in part.atoms().items():
                found[value] = found.get(value, 0.0) + weight * probability
        return found

    def kinks(self) -> tuple[float, ...]:
        return tuple(sorted({kink for part in self.parts for kink in part.kinks()}))

    def one_minus_lst(self, s: Complexes) -> Complexes | None:
        total = np.zeros(np.shape(s), dtype=complex)
        for weight, part in self._pairs():
            term = part.one_minus_lst(s)
            if term is None:
                return None
            total += weight * term
        return total

    def phase_type(self) -> PhaseType | None:
        forms = [form for part in self.parts if (form := part.phase_type())]
        phases = sum(len(form.start) for form in forms)
        if len(forms) < len(self.parts) or phases > MAX_PHASES:
            return None
        start, generator = np.zeros(phases), np.zeros((phases, phases))
        first = 0
        for weight, form in zip(self.weights, forms, strict=True):
            block = slice(first, first + len(form.start))
            start[block], generator[block, block] = weight * form.start, form.generator
            first = block.stop
        return PhaseType(start, generator)


@dataclass(frozen=True)
class Empirical(Distribution):
    """A discrete distribution: distinct ascending `values`, with positive `weights` of sum 1."""

    values: tuple[float, ...]
    weights: tuple[float, ...]

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.values, dtype=float), np.array(self.weights)

    def moment(self, order: int) -> float:
        values, weights = self._arrays
        return float(weights @ values**order)

    @property
    def variance(self) -> float:
        values, weights = self._arrays
        return float(weights @ (values - self.mean) ** 2)

    def scaled(self, factor: float) -> "Empirical":
        return Empirical(tuple(value * factor for value in self.values), self.weights)

    def _tail(self, t: Floats) -> Floats:
        values, weights = self._arrays
        beyond = np.concatenate([[1.0], np.cumsum(weights[:0:-1])[::-1], [0.0]])
        return np.asarray(beyond[np.searchsorted(values, t, side="right")])

    def atoms(self) -> dict[float, float]:
        return dict(zip(self.values, self.weights, strict=True))

    def one_minus_lst(self, s: Complexes) -> Complexes:
        values, weights = self._arrays
        total = np.zeros(np.shape(s), dtype=complex)
        step = max(1, 1_000_000 // max(np.size(s), 1))  # bounds the size of the outer product
        for first in range(0, len(values), step):
            block = slice(first, first + step)
            total -= np.expm1(-np.multiply.outer(s, values[block])) @ weights[block]
        return total


def weibull_log_moment_ratio(shape: float) -> float:
    """Return log(E[X^2] / E[X]^2), which is log(1 + cv^2), for a Weibull distribution.

    For a large shape the difference of log-gammas loses its digits, so a Taylor series is used.
    """
    x = 1 / shape
    if x > 1e-3:
        return math.lgamma(1 + 2 * x) - 2 * math.lgamma(1 + x)
    twice_zeta_3 = 2.4041138063191885
    return x * x * (math.pi**2 / 6 - x * (twice_zeta_3 - x * 3.5 * math.pi**4 / 90))


def _exp(power: float) -> float:
    """Return exp(power), or infinity where that would overflow."""
    return math.exp(power) if power < 709 else math.inf


def _normal_tail(z: Floats) -> Floats:
    scaled = np.ravel(z / math.sqrt(2))
    doubled: Floats = np.fromiter(map(math.erfc, scaled.tolist()), float, scaled.size)
    return doubled.reshape(np.shape(z)) / 2
