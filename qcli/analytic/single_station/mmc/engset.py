"""Several populations, and Poisson classes too, at a station with no room to wait.

Without the limit on room the classes would be independent, each binomial or Poisson. With it,
their joint law is the same, cut off at the limit.
"""

import math
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.counts import (
    CountMixture,
    TabulatedCounts,
    log_binomial,
    log_poisson,
    negligible_distance,
)
from qcli.analytic.single_station.number_in_system import ThinnedNumber
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.single_station.streams import NoWaitStream
from qcli.analytic.station import StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.numerics.roots import find_root

_MOST_WORK = 2e10  # multiplications in all the convolutions
_NONE = TabulatedCounts(0, np.ones(1))


class _EngsetClass(NamedTuple):
    population: int | None
    load: float  # of the class, or of each of its idle sources

    def mean(self, tilt: float) -> float:
        load = self.load * tilt
        return load if self.population is None else self.population * load / (1 + load)

    def law(self, tilt: float, without: int = 0) -> TabulatedCounts:
        """The number present were there no limit, with the load multiplied by `tilt`."""
        mean, load = self.mean(tilt), self.load * tilt
        most = math.inf if self.population is None else self.population - without
        if load == 0 or most == 0:
            return _NONE
        first = max(int(mean) - negligible_distance(mean), 0)
        n = np.arange(first, min(int(mean) + negligible_distance(mean), most) + 1, dtype=float)
        if self.population is None:
            return TabulatedCounts(first, np.exp(log_poisson(n, mean)))
        return TabulatedCounts(
            first, np.exp(log_binomial(n, most, load / (1 + load), 1 / (1 + load)))
        )


def _added(first: TabulatedCounts, second: TabulatedCounts) -> TabulatedCounts:
    probabilities = np.convolve(first.probabilities, second.probabilities)
    kept = np.flatnonzero(probabilities > 1e-200)
    mean = first.offset + second.offset
    low = max(kept[0], int(mean) - negligible_distance(first.variance + second.variance))
    high = min(kept[-1], int(mean) + negligible_distance(first.variance + second.variance))
    return TabulatedCounts(first.start + second.start + int(low), probabilities[low : high + 1])


class _TruncatedProductForm:
    """The loads are scaled down by `tilt` until the limit is in the thick of the law, so that
    nothing underflows; `cut` undoes that."""

    def __init__(self, sources: list[_EngsetClass], capacity: float) -> None:
        def excess(log_tilt: float) -> float:
            return math.fsum(source.mean(math.exp(log_tilt)) for source in sources) - capacity

        self.capacity = capacity
        self.fade = -find_root(excess, -400.0, 0.0) if excess(0.0) > 0 else 0.0
        self.tilt = math.exp(-self.fade)
        mean = math.fsum(source.mean(self.tilt) for source in sources)
        if 4 * len(sources) * (2 * negligible_distance(mean)) ** 2 > _MOST_WORK:
            raise NotApplicableError("there are too many classes for so many servers")
        self.laws = [source.law(self.tilt) for source in sources]
        self.before = list(accumulate(self.laws, _added, initial=_NONE))

    @cached_property
    def after(self) -> list[TabulatedCounts]:
        return list(accumulate(reversed(self.laws), _added, initial=_NONE))[::-1]

    def others(self, index: int) -> TabulatedCounts:
        return _added(self.before[index], self.after[index + 1])

    def cut(self, own: TabulatedCounts, others: TabulatedCounts = _NONE) -> CountMixture:
        """The true law of `own`, given that it fits into the room together with `others`."""
        n = np.arange(own.start, own.last + 1, dtype=float)
        fits = (
            others.discounted_cdf(self.capacity - n, self.fade) if self.capacity < math.inf else 1.0
        )
        return CountMixture([(0.0, TabulatedCounts(own.start, own.probabilities * fits))])


def solve_engset(stage: StationModel) -> StationSolution:
    classes = stage.model.classes
    if any(tasks.balk for tasks in classes):
        raise NotApplicableError("several populations balk")
    if any(tasks.think and not 0 < tasks.think.mean < math.inf for tasks in classes):
        raise NotApplicableError("a think time is 0 or has no mean")
    sources = [
        _EngsetClass(
            tasks.population, law.mean / tasks.think.mean if tasks.think else rate * law.mean
        )
        for tasks, law, rate in zip(classes, stage.laws, stage.rates, strict=True)
    ]
    room = _TruncatedProductForm(sources, stage.capacity)
    streams = [_stream(stage, index, source, room) for index, source in enumerate(sources)]
    return StationSolution(stage.model, streams, ThinnedNumber(room.cut(room.before[-1])))


def _stream(
    stage: StationModel, index: int, source: _EngsetClass, room: _TruncatedProductForm
) -> Stream:
    law, think, others = stage.laws[index], stage.model.classes[index].think, room.others(index)
    seen = room.cut(_added(others, source.law(room.tilt, without=1))).parts[0][1]
    assert isinstance(seen, TabulatedCounts)
    with_room = int(min(stage.capacity - seen.start, len(seen.probabilities)))
    admitted, lost = (
        float(seen.probabilities[:with_room].sum()),
        float(seen.probabilities[with_room:].sum()),
    )
    rate = stage.rates[index]
    if source.population is not None and think is not None:
        rate = source.population / (think.mean + admitted * law.mean)
    return NoWaitStream(
        rate, law, admitted, lost, ThinnedNumber(room.cut(room.laws[index], others))
    )
