"""For each figure, the best solver that applies: the first exact answer, else the first of any."""

import math
from collections.abc import Iterable

from qcli.analytic.catalogue import solvers
from qcli.analytic.solver import Solution, Solver
from qcli.errors import InputError, NotApplicableError
from qcli.measures.query import Answer, Query
from qcli.measures.selection import require_long_run, trivial_answers
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.accuracy import Approximate
from qcli.text.wording import choices, quoted

ADVICE = "use qcli simulate"
_NO_METHOD = "no analytic method gives this measure for this model"
_TOO_EXTREME = "the model's numbers are too extreme for the method that applies"
_ROUNDING = 1e-3  # a figure further outside its range than this is no figure


def solve(
    model: Model, queries: Iterable[Query], *, method: str | None = None, exact_only: bool = False
) -> dict[Query, Answer]:
    """An answer for every figure. Where there is no method, it has no value and a note on why.

    With `exact_only`, no time is spent on approximations and none is returned.
    """
    return SolverSelector(model, method=method, exact_only=exact_only).answers(queries)


class SolverSelector:
    """As `solve`, for a caller that asks several times: each solver keeps the work it has done."""

    def __init__(
        self, model: Model, *, method: str | None = None, exact_only: bool = False
    ) -> None:
        require_long_run(model)
        self._model, self._method, self._exact_only = model, method, exact_only
        self._solutions: dict[Solver, Solution] = {}

    def answers(self, queries: Iterable[Query]) -> dict[Query, Answer]:
        """An answer for every figure, in the order given."""
        method, exact_only, features = self._method, self._exact_only, features_of(self._model)
        wanted = list(dict.fromkeys(queries))
        answers = trivial_answers(self._model, wanted)
        unsettled = sorted((query for query in wanted if query not in answers), key=_rank)
        reasons: dict[Query | None, str] = {}
        for solver in _candidates(method) if unsettled else ():
            if solver.quality == "approximate":
                asked = [] if exact_only else [f for f in unsettled if f not in answers]
            else:
                asked = unsettled
            if mismatch := _mismatch(solver, features):
                if method:
                    reasons[None] = mismatch
            elif asked and (solution := self._solution(solver, reasons)) is not None:
                for query, answer in _ask(solver, solution, asked, reasons).items():
                    if answer.quality == "exact" or not (exact_only or query in answers):
                        answers[query] = answer
                unsettled = [
                    f for f in unsettled if f not in answers or answers[f].quality != "exact"
                ]
                if not unsettled:
                    break
        general = reasons.get(None) or _no_method(method, features, solved=bool(answers))
        return {
            query: answers.get(query)
            or Answer(None, note=f"{reasons.get(query, general)}; {ADVICE}")
            for query in wanted
        }

    def _solution(self, solver: Solver, reasons: dict[Query | None, str]) -> Solution | None:
        if solver not in self._solutions:
            try:
                self._solutions[solver] = solver.solve(self._model)
            except NotApplicableError as refusal:
                reasons[None] = f"{solver.name} does not apply: {refusal}"
            except ArithmeticError:
                reasons[None] = _TOO_EXTREME
        return self._solutions.get(solver)


def _rank(query: Query) -> tuple[bool, str, float, str, str, tuple[float, ...]]:
    """A fixed order, costly measures last, for the solvers whose figures share a work limit."""
    measure, place = query.measure, (query.station or "", query.task_class or "")
    is_costly = measure.kind.endswith("_percentile")
    return is_costly, measure.kind, measure.argument, *place, query.window or ()


def _mismatch(solver: Solver, features: frozenset[str]) -> str | None:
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
    answers = {}
    for query in queries:
        try:
            value = solution.value(query)
        except NotApplicableError as refusal:
            reasons.setdefault(query, str(refusal))
            continue
        except ArithmeticError:
            value = math.nan
        most = 1.0 if query.measure.dimension == "share" else math.inf
        if value is None or not -_ROUNDING <= value <= most + _ROUNDING:
            reasons.setdefault(query, _NO_METHOD if value is None else _TOO_EXTREME)
            continue
        rough = value.note if isinstance(value, Approximate) else None
        value = min(max(float(value), 0.0), most)
        quality = "approximate" if rough else solver.quality
        answers[query] = Answer(value, quality, solver.name, note=rough or solver.note)
    return answers


def _no_method(method: str | None, features: frozenset[str], *, solved: bool) -> str:
    if method or solved:
        return _NO_METHOD
    return f"no analytic method covers this combination ({', '.join(sorted(features))})"
