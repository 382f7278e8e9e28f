"""The answers that a decision may rest on: exact or simulated, but never approximate.

The simulator is imported only when it is needed.
"""

from collections.abc import Iterable
from typing import NamedTuple

from qcli.analytic.selector import solve
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import trivial_answers
from qcli.model.core import Model


class Evidence(NamedTuple):
    """Answers, with the simulation run that produced any of them and its warnings."""

    answers: dict[Query, Answer]
    run: Run | None = None  # None if nothing was simulated
    warnings: tuple[str, ...] = ()


def exact_answers(
    model: Model, queries: Iterable[Query]
) -> tuple[dict[Query, Answer], list[Query]]:
    """Solve the queries exactly. Also return those that only simulation can answer."""
    answers = solve(model, queries, exact_only=True)
    empty = [query for query, answer in answers.items() if answer.value is None]
    meaningless = trivial_answers(model, empty)
    return answers, [query for query in empty if query not in meaningless]
