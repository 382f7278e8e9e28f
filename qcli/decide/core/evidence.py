"""The figures that a decision may rest on: exact where there is a method, else simulated.

An approximation is never among them. The simulator is imported only when it is needed.
"""

from collections.abc import Iterable
from typing import NamedTuple

from qcli.analytic.selector import solve
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import trivial_answers
from qcli.model.core import Model
from qcli.simulation.settings import Settings


class Evidence(NamedTuple):
    answers: dict[Query, Answer]
    run: Run | None = None  # None if nothing was simulated
    warnings: tuple[str, ...] = ()


def best_answers(model: Model, queries: Iterable[Query], settings: Settings) -> Evidence:
    """Exact answers where there are some; the rest are simulated to `settings.precision`."""
    answers, unsolved = exact_answers(model, queries)
    if not unsolved:
        return Evidence(answers)
    from qcli.simulation.estimate import estimate

    found = estimate(model, unsolved, settings)
    return Evidence(answers | found.answers, found.run, tuple(found.warnings))


def exact_answers(
    model: Model, queries: Iterable[Query]
) -> tuple[dict[Query, Answer], list[Query]]:
    """An answer for every figure, and the figures that only simulation can give a value."""
    answers = solve(model, queries, exact_only=True)
    empty = [query for query, answer in answers.items() if answer.value is None]
    meaningless = trivial_answers(model, empty)
    return answers, [query for query in empty if query not in meaningless]
