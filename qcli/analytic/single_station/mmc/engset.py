"""The multi-class Engset loss model: finite populations and Poisson classes that never wait.

With unlimited capacity the classes would be independent, each binomial or Poisson. With a capacity,
their joint distribution is that product form, truncated at the capacity (Kelly 1979).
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
    negligible_distance,
)
from qcli.analytic.single_station.number_in_system import ThinnedNumber
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.single_station.streams import NoWaitStream
from qcli.analytic.station import StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.numerics import poisson
from qcli.numerics.roots import find_root

_MAX_WORK = 2e10  # multiplications in all the convolutions
_ZERO = TabulatedCounts(0, np.ones(1))


class _EngsetClass(NamedTuple):
    """A finite population, or a Poisson class if `population` is None."""

    population: int | None
    load: float  # of the class, or of each of its idle sources

    def mean(self, tilt: float) -> float:
        """Return the mean of `marginal`."""
        load = self.load * tilt
        return load if self.population is None else self.population * load / (1 + load)

    def marginal(self, tilt: float, without: int = 0) -> TabulatedCounts:
        """Return the distribution of the class's number in system with unlimited capacity.

        The load is multiplied by `tilt`, and `without` sources are removed from the population.
        """
        mean, load = self.mean(tilt), self.load * tilt
        max_present = math.inf if self.population is None else self.population - without
        if load == 0 or max_present == 0:
            return _ZERO
        first = max(int(mean) - negligible_distance(mean), 0)
        n = np.arange(
            first, min(int(mean) + negligible_distance(mean), max_present) + 1, dtype=float
        )
        if self.population is None:
            return TabulatedCounts(first, np.exp(poisson.log_pmf(n, mean)))
        return TabulatedCounts(
            first, np.exp(log_binomial(n, max_present, load / (1 + load), 1 / (1 + load)))
        )


def _convolve(first: TabulatedCounts, second: TabulatedCounts) -> TabulatedCounts:
    """Return the distribution of the sum of two independent counts, without negligible tails."""
    probabilities = np.convolve(first.probabilities, second.probabilities)
    kept = np.flatnonzero(probabilities > 1e-200)
    mean = first.offset + second.offset
    low = max(kept[0], int(mean) - negligible_distance(first.variance + second.variance))
    high = min(kept[-1], int(mean) + negligible_distance(first.variance + second.variance))
    return TabulatedCounts(first.start + second.start + int(low), probabilities[low : high + 1])


class _TruncatedProductForm:
    """The joint distribution of the classes, computed by convolution.

    To avoid underflow, the loads are scaled down by `tilt` (exponential tilting) until the mean
    total is at most the capacity. `truncate` undoes the tilt.
    """

    def __init__(self, sources: list[_EngsetClass], capacity: float) -> None:
        def excess(log_tilt: float) -> float:
            return math.fsum(source.mean(math.exp(log_tilt)) for source in sources) - capacity

        self.capacity = capacity
        self.tilt_exponent = -find_root(excess, -400.0, 0.0) if excess(0.0) > 0 else 0.0
        self.tilt = math.exp(-self.tilt_exponent)
        mean = math.fsum(source.mean(self.tilt) for source in sources)
        if 4 * len(sources) * (2 * negligible_distance(mean)) ** 2 > _MAX_WORK:
            raise NotApplicableError("there are too many classes for so many servers")
        self.marginals = [source.marginal(self.tilt) for source in sources]
        self.before = list(accumulate(self.marginals, _convolve, initial=_ZERO))

    @cached_property
    def after(self) -> list[TabulatedCounts]:
        """The distribution of the total of classes i and later, for each i."""
        return list(accumulate(reversed(self.marginals), _convolve, initial=_ZERO))[::-1]

    def others(self, index: int) -> TabulatedCounts:
        """Return the distribution of the total of all classes except one."""
        return _convolve(self.before[index], self.after[index + 1])

    def truncate(self, own: TabulatedCounts, others: TabulatedCounts = _ZERO) -> CountMixture:
        """Return the untilted distribution of `own`, given that own + others <= capacity."""
        n = np.arange(own.start, own.last + 1, dtype=float)
        fits = (
            others.discounted_cdf(self.capacity - n, self.tilt_exponent)
            if self.capacity < math.inf
            else 1.0
        )
        return CountMixture([(0.0, TabulatedCounts(own.start, own.probabilities * fits))])


def solve_engset(station: StationModel) -> StationSolution:
    """Solve a station with several classes, some with finite populations, where none waits."""
    classes = station.model.classes
    if any(task_class.balk for task_class in classes):
        raise NotApplicableError("it does not support balking with several populations")
    if any(task_class.think and not 0 < task_class.think.mean < math.inf for task_class in classes):
        raise NotApplicableError("a mean think time is 0 or infinite")
    sources = [
        _EngsetClass(
            task_class.population,
            service.mean / task_class.think.mean if task_class.think else rate * service.mean,
        )
        for task_class, service, rate in zip(classes, station.services, station.rates, strict=True)
    ]
    product_form = _TruncatedProductForm(sources, station.capacity)
    streams = [
        _stream(station, index, source, product_form) for index, source in enumerate(sources)
    ]
    return StationSolution(
        station.model, streams, ThinnedNumber(product_form.truncate(product_form.before[-1]))
    )


def _stream(
    station: StationModel, index: int, source: _EngsetClass, product_form: _TruncatedProductForm
) -> Stream:
    """Return one class's stream. By the arrival theorem, a source does not see itself."""
    service, think, others = (
        station.services[index],
        station.model.classes[index].think,
        product_form.others(index),
    )
    seen = product_form.truncate(
        _convolve(others, source.marginal(product_form.tilt, without=1))
    ).parts[0][1]
    assert isinstance(seen, TabulatedCounts)
    below_capacity = int(min(station.capacity - seen.start, len(seen.probabilities)))
    admitted, lost = (
        float(seen.probabilities[:below_capacity].sum()),
        float(seen.probabilities[below_capacity:].sum()),
    )
    rate = station.rates[index]
    if source.population is not None and think is not None:
        rate = source.population / (think.mean + admitted * service.mean)
    return NoWaitStream(
        rate,
        service,
        admitted,
        lost,
        ThinnedNumber(product_form.truncate(product_form.marginals[index], others)),
    )
