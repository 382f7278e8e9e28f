"""Step functions of time, for arrival rates, shifts and speeds."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise


@dataclass(frozen=True, slots=True)
class Profile:
    """A step function of time: `values[i]` holds from `starts[i]` on. The first start is 0."""

    starts: tuple[float, ...]
    values: tuple[float, ...]
    period: float | None = None  # None: the last value holds from then on

    def at(self, time: float) -> float:
        """Return the value at a time."""
        phase = time % self.period if self.period else time
        return self.values[bisect_right(self.starts, phase) - 1]

    def changes(self, until: float) -> Iterator[float]:
        """Yield the times in [0, until) at which a step begins."""
        for cycle in range(math.ceil(until / self.period) if self.period else 1):
            offset = cycle * (self.period or 0.0)
            yield from (offset + start for start in self.starts if offset + start < until)

    @property
    def mean(self) -> float:
        """The long-run average."""
        if self.period is None:
            return self.values[-1]
        steps = zip(self.starts, (*self.starts[1:], self.period), self.values, strict=True)
        return math.fsum((end - start) * value for start, end, value in steps) / self.period

    def average(self, start: float, end: float) -> float:
        """Return the average over a window of time, or the long-run average for an empty one."""
        if end <= start:
            return self.mean
        margin = 1e-9 * (end - start)  # a step and a window that meet may differ by rounding
        cuts = [start, *(at for at in self.changes(end - margin) if at > start + margin), end]
        return math.fsum((b - a) * self.at((a + b) / 2) for a, b in pairwise(cuts)) / (end - start)

    def scaled(self, factor: float) -> "Profile":
        """Return the profile with every value multiplied by a factor."""
        return replace(self, values=tuple(value * factor for value in self.values))
