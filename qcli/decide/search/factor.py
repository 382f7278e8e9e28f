"""Models that differ in one factor, such as the load or the pace, and spans of that factor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.monotonicity import Parameter, known_direction
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.search.boundary import Boundary, SlackFunction


class FeasibleInterval(NamedTuple):
    low: Boundary
    high: Boundary

    @property
    def distance(self) -> float:
        """From 1, as a ratio."""
        return max(self.low.value, 1 / self.high.value, 1.0)


class ScanExtent(NamedTuple):
    """The factors at which bounds with no known trend were tried."""

    points: int
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.points} values from {self.low:.3g} to {self.high:.3g}"


class FactorEvaluator(PointEvaluator[float]):
    """Models that differ in one factor. Without `trusts_trends`, every bound is scanned."""

    def __init__(
        self,
        judge: Evaluator,
        models_at: Callable[[float], Models],
        lever: Parameter,
        *,
        trusts_trends: bool = True,
    ) -> None:
        super().__init__(judge, models_at)
        self.lever, self.trusts_trends = lever, trusts_trends

    def known_trend(self, bound: Constraint, factor: float) -> int:
        """The trend of a bound's figure along this line, from the model at one factor."""
        model = self.models_at(factor)[bound.scenario]
        return known_direction(model, bound.query, self.lever) if self.trusts_trends else 0

    def scanned(self) -> ScanExtent:
        """The factors at which some figure has been worked out."""
        tried = [factor for factor, answers in self.answers.items() if any(answers.values())]
        return ScanExtent(len(tried), min(tried), max(tried))

    def probe(self, bounds: Sequence[Constraint]) -> SlackFunction:
        return partial(self.sample, bounds)
