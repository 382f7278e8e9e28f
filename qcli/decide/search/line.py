"""Models that differ in one factor, such as the load or the pace, and spans of that factor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.monotonicity import Lever, known_trend
from qcli.decide.core.trials import Models, Trials
from qcli.decide.search.boundary import Edge, Probe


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
        judge: Evaluator,
        models_at: Callable[[float], Models],
        lever: Lever,
        *,
        trusts_trends: bool = True,
    ) -> None:
        super().__init__(judge, models_at)
        self.lever, self.trusts_trends = lever, trusts_trends

    def known_trend(self, bound: Constraint, factor: float) -> int:
        """The trend of a bound's figure along this line, from the model at one factor."""
        model = self.models_at(factor)[bound.scenario]
        return known_trend(model, bound.query, self.lever) if self.trusts_trends else 0

    def scanned(self) -> Scan:
        """The factors at which some figure has been worked out."""
        tried = [factor for factor, answers in self.answers.items() if any(answers.values())]
        return Scan(len(tried), min(tried), max(tried))

    def probe(self, bounds: Sequence[Constraint]) -> Probe:
        return partial(self.sample, bounds)
