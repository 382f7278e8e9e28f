"""Picks a solver for each query: the first with an exact answer, else the first with any."""

import math
from collections.abc import Iterable

from qcli.analytic.catalogue import solvers
from qcli.analytic.solver import Solution, Solver, WithSubmodels
from qcli.errors import InputError, NotApplicableError
from qcli.measures.query import Answer, Query
from qcli.measures.selection import require_long_run, trivial_answers
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.accuracy import Approximate, GridOptimum
from qcli.text.wording import choices, quoted

_ADVICE = "use qcli simulate"
_NO_METHOD = "no analytic method gives this measure for this model"
_TOO_EXTREME = "the model's numbers are too extreme for the method that applies"
_ROUNDING = 1e-3  # a value further outside its range than this is rejected


def solve(
    model: Model,
    queries: Iterable[Query],
    *,
    method: str | None = None,
    exact_only: bool = False,
    advise: bool = True,
) -> dict[Query, Answer]:
    """An answer for every query. If no method applies, it has no value, and a note says why.

    `method` forces one solver. With `exact_only`, approximations are neither computed nor returned.
    With `advise`, the note on a missing value ends by suggesting simulation.
    """
    return SolverSelector(model, method=method, exact_only=exact_only).answers(
        queries, advise=advise
    )


class SolverSelector:
    """Like `solve`, for a caller that asks several times: each solver keeps its work."""

    def __init__(
        self, model: Model, *, method: str | None = None, exact_only: bool = False
    ) -> None:
        require_long_run(model)
        self._model, self._method, self._exact_only = model, method, exact_only
        self._solutions: dict[Solver, Solution] = {}

    def answers(self, queries: Iterable[Query], *, advise: bool = True) -> dict[Query, Answer]:
        """An answer for every query, in the order given."""
        method, exact_only, features = self._method, self._exact_only, features_of(self._model)
        wanted = list(dict.fromkeys(queries))
        answers = trivial_answers(self._model, wanted)
        not_exact = sorted(
            (query for query in wanted if query not in answers), key=_evaluation_order
        )
        reasons: dict[Query | None, str] = {}  # why there is no answer; None: to any query
        for solver in _candidates(method) if not_exact else ():
            if solver.quality == "approximate":
                asked = [] if exact_only else [query for query in not_exact if query not in answers]
            else:
                asked = not_exact
            if mismatch := _mismatch(solver, features):
                if method:
                    reasons[None] = mismatch
            elif asked and (solution := self._solution(solver, reasons)) is not None:
                for query, answer in _ask(solver, solution, asked, reasons).items():
                    if answer.quality == "exact" or not (exact_only or query in answers):
                        answers[query] = answer
                not_exact = [
                    query
                    for query in not_exact
                    if query not in answers or answers[query].quality != "exact"
                ]
                if not not_exact:
                    break
        general_reason = reasons.get(None) or _no_method(method, features, solved=bool(answers))
        advice = f"; {_ADVICE}" if advise else ""
        return {
            query: answers.get(query)
            or Answer(None, note=reasons.get(query, general_reason) + advice)
            for query in wanted
        }

    def _solution(self, solver: Solver, reasons: dict[Query | None, str]) -> Solution | None:
        """The solver's solution, or None after recording in `reasons` why there is none."""
        if solver not in self._solutions:
            try:
                if isinstance(solver.solve, WithSubmodels):
                    self._solutions[solver] = solver.solve.solve(self._model, _exact_selector)
                else:
                    self._solutions[solver] = solver.solve(self._model)
            except NotApplicableError as refusal:
                reasons[None] = f"{solver.name} does not apply: {refusal}"
            except ArithmeticError:
                reasons[None] = _TOO_EXTREME
        return self._solutions.get(solver)


def _exact_selector(model: Model) -> SolverSelector:
    return SolverSelector(model, exact_only=True)


def _evaluation_order(query: Query) -> tuple[bool, str, float, str, str, tuple[float, ...]]:
    """A fixed order with costly measures last, because queries may share a work budget."""
    measure, place = query.measure, (query.station or "", query.task_class or "")
    is_costly = measure.kind.endswith("_percentile")
    return is_costly, measure.kind, measure.argument, *place, query.window or ()


def _mismatch(solver: Solver, features: frozenset[str]) -> str | None:
    """Why the model's features rule the solver out, or None if they do not."""
    if unsupported := features - solver.features:
        return f"{solver.name} does not cover {', '.join(sorted(unsupported))}"
    if solver.needs and not solver.needs & features:
        return f"{solver.name} is for models with {' or '.join(sorted(solver.needs))}"
    return None


def _candidates(method: str | None) -> Iterable[Solver]:
    if method is None:
        return (solver for solver in solvers() if solver.by_default)
    named = [solver for solver in solvers() if solver.name == method]
    if not named:
        names = dict.fromkeys(solver.name for solver in solvers())
        raise InputError(f"--method: unknown method {quoted(method)}. {choices(method, names, 99)}")
    return named


def _ask(
    solver: Solver, solution: Solution, queries: list[Query], reasons: dict[Query | None, str]
) -> dict[Query, Answer]:
    """The answers that the solution can give. For the other queries, it adds to `reasons`."""
    answers = {}
    for query in queries:
        try:
            value = solution.value(query)
        except NotApplicableError as refusal:
            reasons.setdefault(query, str(refusal))
            continue
        except ArithmeticError:
            value = math.nan
        upper_limit = 1.0 if query.measure.dimension == "share" else math.inf
        if value is None or not -_ROUNDING <= value <= upper_limit + _ROUNDING:
            reasons.setdefault(query, _NO_METHOD if value is None else _TOO_EXTREME)
            continue
        caveat = value.note if isinstance(value, Approximate) else None
        answers[query] = Answer(
            min(max(float(value), 0.0), upper_limit),
            "approximate" if caveat else solver.quality,
            solver.name,
            note=caveat or solver.note,
            is_grid_optimum=isinstance(value, GridOptimum),
        )
    return answers


def _no_method(method: str | None, features: frozenset[str], *, solved: bool) -> str:
    if method or solved:
        return _NO_METHOD
    return f"no analytic method covers this combination ({', '.join(sorted(features))})"
