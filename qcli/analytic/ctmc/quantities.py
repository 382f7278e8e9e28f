"""The things that are added up over a chain, and numbers that carry their own error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qcli.analytic.ctmc.budget import TooLargeError
from qcli.numerics.accuracy import Approximate

_ROUGHEST = 1e-3


class Quantity(NamedTuple):
    """A function of the state: a count, or the rate of some event.

    Counts are `number`, `queue`, `busy` and `duty`; `speed` is that of the station's profile.
    Events at a station are `arrived`, `offered` (weighed by service time), `admitted`, `dropped`,
    `waited`, `abandoned`, `finished`, `left_started` (lost after reaching service) and `released`
    (from being blocked). The whole system, whose station is None, has `arrived`, `finished`, and
    `admitted` and `dropped` at the first station. An endless queue has `joined` and `drawn`.
    `edge` is a move beyond the truncation.
    """

    name: str
    station: int | None = None
    task_class: int | None = None  # None: all
    part: int | None = None  # a server group, a priority or a gauge; None: all

    def covers(self, other: "Quantity") -> bool:
        return (
            (self.name, self.station) == (other.name, other.station)
            and self.task_class in (None, other.task_class)
            and self.part in (None, other.part)
        )


@dataclass(frozen=True, slots=True)
class Amount:
    value: float
    error: float = 0.0

    def __add__(self, other: "Amount") -> "Amount":
        return Amount(self.value + other.value, self.error + other.error)

    def __sub__(self, other: "Amount") -> "Amount":
        return Amount(self.value - other.value, self.error + other.error)

    def __mul__(self, factor: float) -> "Amount":
        return Amount(self.value * factor, self.error * factor) if factor else Amount(0.0)

    def over(self, other: "Amount") -> "Amount":
        """NaN where there is nothing to divide by."""
        if other.value <= 0:
            return Amount(math.nan)
        ratio = self.value / other.value
        if math.isinf(ratio):
            return Amount(ratio)
        return Amount(ratio, (self.error + abs(ratio) * other.error) / other.value)

    def root(self) -> "Amount":
        value = math.sqrt(max(self.value, 0.0))
        return Amount(value, math.sqrt(value**2 + self.error) - value if self.error else 0.0)

    def judged(self, scale: float) -> float:
        """The value: plain if it is exact, rough if not. One that is too rough is refused.

        An error may be small beside the value, or beside `scale`, a usual size in the same unit.
        """
        if not math.isfinite(self.value) or self.error <= max(1e-6 * abs(self.value), 1e-9 * scale):
            return float(self.value)
        if self.error > max(_ROUGHEST * abs(self.value), 1e-6 * scale):
            raise TooLargeError("the chain that would give this figure accurately is too large")
        return Approximate(self.value, f"its numerical error is about {self.error:.0e}")
