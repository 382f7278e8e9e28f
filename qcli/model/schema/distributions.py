"""Distributions in the model file, and the short forms that stand for them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Annotated, Any

from qcli import limits
from qcli.model import families, signed
from qcli.model.core import Count, PerSize, Service
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Exponential,
    Frechet,
    Normal,
    Pareto,
    Triangular,
    Uniform,
)
from qcli.model.schema.base import SCALAR, ReadContext, Spec, ValueType, any_of, spec_ref
from qcli.model.schema.changes import changeable, changed_count
from qcli.model.schema.values import NUMBER, SHARE, TIME, list_of, one_of, positive, whole_number
from qcli.model.signed import SignedChange, SignedValue
from qcli.model.validation import error_at
from qcli.text import quantities

_MEAN_AND_SPREAD = (("mean", "cv"), ("mean", "sd"))
# The sets of parameters that each family takes.
PARAMETERS: dict[str, tuple[tuple[str, ...], ...]] = {
    "exponential": (("mean",), ("rate",)),
    "deterministic": (("mean",),),
    "erlang": (("mean", "k"),),
    "gamma": _MEAN_AND_SPREAD,
    "lognormal": _MEAN_AND_SPREAD,
    "weibull": _MEAN_AND_SPREAD,
    "hyperexponential": _MEAN_AND_SPREAD,
    "uniform": (("min", "max"),),
    "triangular": (("min", "mode", "max"),),
    "normal": _MEAN_AND_SPREAD[::-1],
    "pareto": (("shape", "scale"),),
    "frechet": (("shape", "scale"),),
    "mixture": (("parts",),),
    "empirical": (("values",), ("values", "weights")),
}
_BY_MEAN_AND_CV = {
    "gamma": families.gamma,
    "lognormal": families.lognormal,
    "weibull": families.weibull,
    "hyperexponential": families.hyperexponential,
}
_MIN_CV = 1e-6
SUM_TOLERANCE = 1e-6

_AMOUNT = changeable(ValueType(lambda value, context: context.amount(value)))


def _rate(value: Any, context: ReadContext) -> float:
    """Read the rate of an exponential, which has a unit only in a distribution of times."""
    return (
        context.reader.rate(value)
        if context.amount == context.reader.time
        else context.amount(value)
    )


def _mixture_part(value: Any, context: ReadContext) -> tuple[float, Distribution]:
    if context.depth >= limits.ROUTE_DEPTH + 8:
        raise ValueError("mixtures are nested too deep. Put their parts in one list")
    spec = MixturePartSpec.read(value, replace(context, depth=context.depth + 1))
    return spec.p, spec.distribution(context)


class DistributionSpec(Spec, title="Law"):
    """A distribution. Its mean, sd and cv are those of the quantity, never of its logarithm."""

    dist: Annotated[str, one_of(*PARAMETERS).described("The family; gamma if left out")] = "gamma"
    mean: Annotated[float, _AMOUNT] = 0.0
    cv: Annotated[float, NUMBER.described("Standard deviation divided by mean")] = 0.0
    sd: Annotated[float, _AMOUNT.described("Standard deviation")] = 0.0
    rate: Annotated[
        float, positive(changeable(ValueType(_rate))).described("Of an exponential: 1 / mean")
    ] = 0.0
    k: Annotated[
        int, whole_number(1, limits.COUNT).described("Of an Erlang: the number of phases")
    ] = 1
    min: Annotated[float, _AMOUNT] = 0.0
    mode: Annotated[float, _AMOUNT] = 0.0
    max: Annotated[float, _AMOUNT] = 0.0
    shape: Annotated[
        float, positive(NUMBER).described("Of a Pareto or Frechet: the tail index")
    ] = 1.0
    scale: Annotated[float, positive(_AMOUNT)] = 1.0
    parts: Annotated[Any, list_of(ValueType(_mixture_part, spec_ref("MixturePart")))] = ()
    values: Annotated[Any, list_of(_AMOUNT)] = ()
    weights: Annotated[Any, list_of(NUMBER).described("One for each value; equal if left out")] = ()

    def conflicts(self) -> Iterator[tuple[str, str]]:
        given = self.model_fields_set - {"dist", "p"}
        accepted = PARAMETERS[self.dist]
        if given not in map(set, accepted):
            takes = ", or ".join(" and ".join(names) for names in accepted)
            spare = sorted(given.difference(*accepted))
            family = (
                self.dist
                if "dist" in self.model_fields_set
                else "without dist this is gamma, which"
            )
            yield spare[0] if spare else "dist", f"{family} takes {takes}"
        elif "mean" in given and self.mean == 0 and self.dist != "deterministic":
            yield "mean", "must be more than 0"
        elif "max" in given and self.min > self.max:
            yield "max", "is less than min. Swap them"
        elif "mode" in given and not self.min <= self.mode <= self.max:
            yield "mode", "must lie between min and max"
        elif "weights" in given and (
            len(self.weights) != len(self.values) or not any(self.weights)
        ):
            yield (
                "weights",
                f"needs one weight for each of the {len(self.values)} values, not all 0",
            )
        elif "parts" in given and abs((total := sum(p for p, _ in self.parts)) - 1) > SUM_TOLERANCE:
            yield "parts", f"the probabilities p add up to {total:.7g}. Make them add up to 1"

    def distribution(self, context: ReadContext) -> Distribution:
        """Return the distribution in its simplest form."""
        match self.dist:
            case "exponential":
                return Exponential(self.mean or 1 / self.rate)
            case "deterministic":
                return Deterministic(self.mean)
            case "erlang":
                return families.gamma(self.mean, self.k**-0.5)
            case "uniform" | "triangular" if self.min == self.max:
                return Deterministic(self.min)
            case "uniform":
                return Uniform(self.min, self.max)
            case "triangular":
                return Triangular(self.min, self.mode, self.max)
            case "normal":
                return self._normal(context)
            case "pareto" | "frechet":
                return (Pareto if self.dist == "pareto" else Frechet)(self.shape, self.scale)
            case "mixture":
                return families.mixture(self.parts)
            case "empirical":
                return families.empirical(self.values, self.weights or [1.0] * len(self.values))
        return _BY_MEAN_AND_CV[self.dist](self.mean, self._cv())

    def _cv(self) -> float:
        """Return the coefficient of variation, from `cv` or `sd`, and check its range."""
        key, cv = ("sd", self.sd / self.mean) if self.sd else ("cv", self.cv)
        if self.dist == "hyperexponential" and cv < 1:
            raise error_at(key, "a hyperexponential has a cv of 1 or more. Use gamma for less")
        if cv and not _MIN_CV <= cv <= limits.CV:
            raise error_at(key, f"the cv is {cv:g}; it must be 0, or {_MIN_CV:g} to {limits.CV:,}")
        return cv

    def _normal(self, context: ReadContext) -> Distribution:
        if not self._cv():
            return Deterministic(self.mean)
        normal = Normal(self.mean, self.sd or self.cv * self.mean)
        if normal.mean > 1.01 * self.mean:
            context.warnings.append(
                f"The normal distribution with mean {normal.mu:g} and sd {normal.sigma:g} is cut "
                f"off at 0, which raises its mean to {normal.mean:.4g}. "
                "A gamma would keep the mean."
            )
        return normal


class MixturePartSpec(DistributionSpec, title="MixturePart"):
    """One distribution of a mixture, with its probability."""

    p: Annotated[float, SHARE]


class PerSizeSpec(Spec, title="ProportionalTime"):
    """A service time proportional to the task's size."""

    per_size: Annotated[float, positive(TIME).described("The time for one unit of size")]


DISTRIBUTION_SCHEMA = any_of(SCALAR, spec_ref("Law"))


def read_distribution(
    value: Any, context: ReadContext, amount: Callable[[object], float]
) -> Distribution:
    """Read a distribution whose values, such as its mean, are read by `amount`."""
    return DistributionSpec.read(value, replace(context, amount=amount)).distribution(context)


def read_time_distribution(
    value: Any, context: ReadContext, *, may_be_zero: bool = False
) -> Distribution:
    """Read a distribution of times. A plain time or rate means an exponential."""
    if isinstance(value, dict):
        distribution = read_distribution(value, context, context.reader.time)
    elif math.isinf(mean := context.reader.mean_time(value)):
        raise ValueError("a rate of 0 gives an infinite time. It must be more than 0")
    else:
        distribution = Exponential(mean) if mean else Deterministic(0.0)
    if distribution.mean == 0 and not may_be_zero:
        raise ValueError("must be more than 0")
    return distribution


def _service(value: Any, context: ReadContext) -> Service:
    if isinstance(value, dict) and "per_size" in value:
        return PerSize(PerSizeSpec.read(value, context).per_size)
    return read_time_distribution(value, context)


def _size(value: Any, context: ReadContext) -> Distribution:
    if isinstance(value, dict):
        return read_distribution(value, context, context.reader.size)
    return Deterministic(context.reader.size(value))


def count(least: int) -> ValueType[Count]:
    """Return the type of a count, or of a distribution whose draws are rounded to counts."""

    def read(value: Any, context: ReadContext) -> Distribution:
        if isinstance(value, dict):
            return read_distribution(value, context, quantities.number)
        return Deterministic(quantities.whole_number(value, least, limits.COUNT))

    def apply(
        distribution: Distribution, change: SignedChange, context: ReadContext
    ) -> Distribution:
        if isinstance(distribution, Deterministic):
            return Deterministic(
                changed_count(distribution.value, change, context, least, limits.COUNT)
            )
        if change.is_share:
            scaled: Distribution = signed.scaled(distribution, change)
            return scaled
        atoms = families.rounded(distribution, least).atoms()
        counts = [changed_count(n, change, context, least, limits.COUNT) for n in atoms]
        return families.empirical(counts, atoms.values())

    unrounded = changeable(ValueType(read), apply)
    return ValueType(
        lambda value, context: families.rounded(unrounded.read(value, context), least),
        DISTRIBUTION_SCHEMA,
    )


def duration(kind: ValueType[Any]) -> ValueType[Any]:
    """Return a type that a percentage scales as a time, even if it is written as a rate."""
    scalable = changeable(kind)

    def read(value: Any, context: ReadContext) -> Any:
        if isinstance(value, SignedValue) and quantities.is_rate(value.written):
            context.warnings.append(
                f"{value.changes[-1].path}: {value} changes the time by that share, not the rate "
                "that it is written as."
            )
        return scalable.read(value, context)

    return ValueType(read, kind.shape)


TIME_DISTRIBUTION = duration(ValueType(read_time_distribution, DISTRIBUTION_SCHEMA))
SERVICE = duration(
    ValueType(_service, any_of(SCALAR, spec_ref("Law"), spec_ref("ProportionalTime")))
)
SIZE = changeable(ValueType(_size, DISTRIBUTION_SCHEMA))
