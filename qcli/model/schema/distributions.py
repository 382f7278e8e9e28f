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
from qcli.model.schema.base import (
    NUMBER,
    SCALAR,
    SHARE,
    TIME,
    Scope,
    Spec,
    Value,
    any_of,
    changeable,
    changed_count,
    list_of,
    positive,
    use,
    whole,
    word,
)
from qcli.model.signed import Change, Signed
from qcli.model.validation import error_at
from qcli.text import quantities

_SPREAD = (("mean", "cv"), ("mean", "sd"))
# The sets of parameters that each family takes.
PARAMETERS: dict[str, tuple[tuple[str, ...], ...]] = {
    "exponential": (("mean",), ("rate",)),
    "deterministic": (("mean",),),
    "erlang": (("mean", "k"),),
    "gamma": _SPREAD,
    "lognormal": _SPREAD,
    "weibull": _SPREAD,
    "hyperexponential": _SPREAD,
    "uniform": (("min", "max"),),
    "triangular": (("min", "mode", "max"),),
    "normal": _SPREAD[::-1],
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
_LEAST_CV = 1e-6
SUM_TOLERANCE = 1e-6

_AMOUNT = changeable(Value(lambda value, scope: scope.amount(value)))


def _rate(value: Any, scope: Scope) -> float:
    return scope.reader.rate(value) if scope.amount == scope.reader.time else scope.amount(value)


def _part(value: Any, scope: Scope) -> tuple[float, Distribution]:
    if scope.depth >= limits.ROUTE_DEPTH + 8:
        raise ValueError("mixtures are nested too deep. Put their parts in one list")
    spec = MixturePart.read(value, replace(scope, depth=scope.depth + 1))
    return spec.p, spec.law(scope)


class Law(Spec):
    """A distribution. Its mean, sd and cv are those of the quantity, never of its logarithm."""

    dist: Annotated[str, word(*PARAMETERS).about("The family; gamma if left out")] = "gamma"
    mean: Annotated[float, _AMOUNT] = 0.0
    cv: Annotated[float, NUMBER.about("Standard deviation divided by mean")] = 0.0
    sd: Annotated[float, _AMOUNT.about("Standard deviation")] = 0.0
    rate: Annotated[
        float, positive(changeable(Value(_rate))).about("Of an exponential: 1 / mean")
    ] = 0.0
    k: Annotated[int, whole(1, limits.COUNT).about("Of an Erlang: the number of phases")] = 1
    min: Annotated[float, _AMOUNT] = 0.0
    mode: Annotated[float, _AMOUNT] = 0.0
    max: Annotated[float, _AMOUNT] = 0.0
    shape: Annotated[float, positive(NUMBER).about("Of a Pareto or Frechet: the tail index")] = 1.0
    scale: Annotated[float, positive(_AMOUNT)] = 1.0
    parts: Annotated[Any, list_of(Value(_part, use("MixturePart")))] = ()
    values: Annotated[Any, list_of(_AMOUNT)] = ()
    weights: Annotated[Any, list_of(NUMBER).about("One for each value; equal if left out")] = ()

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
            yield "parts", f"the chances p add up to {total:.7g}. Make them add up to 1"

    def law(self, scope: Scope) -> Distribution:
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
                return self._normal(scope)
            case "pareto" | "frechet":
                return (Pareto if self.dist == "pareto" else Frechet)(self.shape, self.scale)
            case "mixture":
                return families.mixture(self.parts)
            case "empirical":
                return families.empirical(self.values, self.weights or [1.0] * len(self.values))
        return _BY_MEAN_AND_CV[self.dist](self.mean, self._cv())

    def _cv(self) -> float:
        key, cv = ("sd", self.sd / self.mean) if self.sd else ("cv", self.cv)
        if self.dist == "hyperexponential" and cv < 1:
            raise error_at(key, "a hyperexponential has a cv of 1 or more. Use gamma for less")
        if cv and not _LEAST_CV <= cv <= limits.CV:
            raise error_at(
                key, f"the cv is {cv:g}; it must be 0, or {_LEAST_CV:g} to {limits.CV:,}"
            )
        return cv

    def _normal(self, scope: Scope) -> Distribution:
        if not self._cv():
            return Deterministic(self.mean)
        law = Normal(self.mean, self.sd or self.cv * self.mean)
        if law.mean > 1.01 * self.mean:
            scope.warnings.append(
                f"The normal distribution with mean {law.mu:g} and sd {law.sigma:g} is cut off "
                f"at 0, which raises its mean to {law.mean:.4g}. A gamma would keep the mean."
            )
        return law


class MixturePart(Law):
    """One distribution of a mixture, with its chance."""

    p: Annotated[float, SHARE]


class ProportionalTime(Spec):
    """A service time proportional to the task's size."""

    per_size: Annotated[float, positive(TIME).about("The time for one unit of size")]


LAW = any_of(SCALAR, use("Law"))


def read_law(value: Any, scope: Scope, amount: Callable[[object], float]) -> Distribution:
    return Law.read(value, replace(scope, amount=amount)).law(scope)


def read_time_law(value: Any, scope: Scope, *, may_be_zero: bool = False) -> Distribution:
    """A distribution of times; a plain time or rate means an exponential."""
    if isinstance(value, dict):
        law = read_law(value, scope, scope.reader.time)
    elif math.isinf(mean := scope.reader.mean_time(value)):
        raise ValueError("a rate of 0 would take for ever. It must be more than 0")
    else:
        law = Exponential(mean) if mean else Deterministic(0.0)
    if law.mean == 0 and not may_be_zero:
        raise ValueError("must be more than 0")
    return law


def _service(value: Any, scope: Scope) -> Service:
    if isinstance(value, dict) and "per_size" in value:
        return PerSize(ProportionalTime.read(value, scope).per_size)
    return read_time_law(value, scope)


def _size(value: Any, scope: Scope) -> Distribution:
    if isinstance(value, dict):
        return read_law(value, scope, scope.reader.size)
    return Deterministic(scope.reader.size(value))


def count(least: int) -> Value[Count]:
    """A count, or a distribution whose draws are rounded to counts."""

    def read(value: Any, scope: Scope) -> Distribution:
        if isinstance(value, dict):
            return read_law(value, scope, quantities.number)
        return Deterministic(quantities.whole_number(value, least, limits.COUNT))

    def apply(law: Distribution, change: Change, scope: Scope) -> Distribution:
        if isinstance(law, Deterministic):
            return Deterministic(changed_count(law.value, change, scope, least, limits.COUNT))
        if change.is_share:
            scaled: Distribution = signed.scaled(law, change)
            return scaled
        atoms = families.rounded(law, least).atoms()
        counts = [changed_count(n, change, scope, least, limits.COUNT) for n in atoms]
        return families.empirical(counts, atoms.values())

    unrounded = changeable(Value(read), apply)
    return Value(lambda value, scope: families.rounded(unrounded.read(value, scope), least), LAW)


def duration(kind: Value[Any]) -> Value[Any]:
    """A kind of time that a percentage scales as a time, even if it is written as a rate."""
    scalable = changeable(kind)

    def read(value: Any, scope: Scope) -> Any:
        if isinstance(value, Signed) and quantities.is_rate(value.written):
            scope.warnings.append(
                f"{value.changes[-1].path}: {value} changes the time by that share, not the rate "
                "that it is written as."
            )
        return scalable.read(value, scope)

    return Value(read, kind.shape)


TIME_LAW = duration(Value(read_time_law, LAW))
SERVICE = duration(Value(_service, any_of(SCALAR, use("Law"), use("ProportionalTime"))))
SIZE = changeable(Value(_size, LAW))
