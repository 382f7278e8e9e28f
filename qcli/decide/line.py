"""Models that differ in one factor, such as the load or the pace, and spans of that factor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qcli.decide.bounds import Bound
from qcli.decide.edges import Edge, Probe
from qcli.decide.judge import Judge
from qcli.decide.trends import Lever, known_trend
from qcli.decide.trials import Models, Trials


class Span(NamedTuple):
    low: Edge
    high: Edge

    @property
    def distance(self) -> float:
        """From 1, as a ratio."""
        return max(self.low.value, 1 / self.high.value, 1.0)


class Scan(NamedTuple):
    """The factors at which bounds with no known trend were tried."""

    points: int
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.points} values from {self.low:.3g} to {self.high:.3g}"


class Line(Trials[float]):
    """Models that differ in one factor. Without `trusts_trends`, every bound is scanned."""

    def __init__(
        self,
        judge: Judge,
        models_at: Callable[[float], Models],
        lever: Lever,
        *,
        trusts_trends: bool = True,
    ) -> None:
        super().__init__(judge, models_at)
        self.lever, self.trusts_trends = lever, trusts_trends

    def known_trend(self, bound: Bound, factor: float) -> int:
        """The trend of a bound's figure along this line, from the model at one factor."""
        model = self.models_at(factor)[bound.scenario]
        return known_trend(model, bound.figure, self.lever) if self.trusts_trends else 0

    def scanned(self) -> Scan:
        """The factors at which some figure has been worked out."""
        tried = [factor for factor, answers in self.answers.items() if any(answers.values())]
        return Scan(len(tried), min(tried), max(tried))

    def probe(self, bounds: Sequence[Bound]) -> Probe:
        return partial(self.sample, bounds)
