"""Evaluating a family of models that differ in one factor, such as the load or the pace."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.monotonicity import Parameter, known_direction
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.search.boundary import Boundary, SlackFunction


class FeasibleInterval(NamedTuple):
    """An interval of the factor in which the constraints hold."""

    low: Boundary
    high: Boundary

    @property
    def distance(self) -> float:
        """The ratio by which the factor must move from 1 to reach the interval."""
        return max(self.low.value, 1 / self.high.value, 1.0)


class ScanExtent(NamedTuple):
    """The number and range of the factors at which non-monotone constraints were evaluated."""

    points: int
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.points} values from {self.low:.3g} to {self.high:.3g}"


class FactorEvaluator(PointEvaluator[float]):
    """Evaluates constraints at values of one factor.

    Without `assume_monotone`, no constraint has a known direction, so all of them are scanned.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        models_at: Callable[[float], Models],
        parameter: Parameter,
        *,
        assume_monotone: bool = True,
    ) -> None:
        super().__init__(evaluator, models_at)
        self.parameter, self.assume_monotone = parameter, assume_monotone

    def known_direction(self, constraint: Constraint, factor: float) -> int:
        """The known direction of the constraint's value, judged on the model at this factor."""
        model = self.models_at(factor)[constraint.scenario]
        return (
            known_direction(model, constraint.query, self.parameter) if self.assume_monotone else 0
        )

    def scanned(self) -> ScanExtent:
        """The extent of the factors that have been evaluated so far."""
        tried = [factor for factor, answers in self.answers.items() if any(answers.values())]
        return ScanExtent(len(tried), min(tried), max(tried))

    def slack_function(self, constraints: Sequence[Constraint]) -> SlackFunction:
        return partial(self.try_evaluate, constraints)
