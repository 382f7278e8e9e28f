"""Exact values of a derived model, for solvers that hand their work on to the other solvers."""

from collections import Counter

from qcli.analytic.selector import solve
from qcli.measures.figure import Figure
from qcli.model.plain import Model

_MOST_ONE_BY_ONE = 4  # classes asked for one measure, before it is solved for all of them


class ExactValues:
    """Each call of `solve` takes time in proportion to the number of classes.

    A call for each class would thus take quadratic time, so a measure that is asked of several
    classes is solved for all of them in one call.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._known: dict[Figure, float | None] = {}
        self._classes_asked = Counter[Figure]()

    def value(self, figure: Figure) -> float | None:
        """The exact value, or None if no solver has one."""
        if figure not in self._known:
            answers = solve(self.model, self._to_solve_with(figure), exact_only=True)
            self._known.update((each, answer.value) for each, answer in answers.items())
        return self._known[figure]

    def _to_solve_with(self, figure: Figure) -> list[Figure]:
        if figure.task_class is None:
            return [figure]
        of_any_class = figure._replace(task_class=None)
        self._classes_asked[of_any_class] += 1
        if self._classes_asked[of_any_class] <= _MOST_ONE_BY_ONE:
            return [figure]
        each_class = (figure._replace(task_class=tasks.name) for tasks in self.model.classes)
        return [figure, *(each for each in each_class if each not in self._known)]
