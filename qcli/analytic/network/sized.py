"""One station whose tasks have sizes, reduced to the same station without sizes."""

from dataclasses import replace
from functools import cached_property

from qcli.analytic.network.solvers import FEATURES
from qcli.analytic.percentiles import number_percentile
from qcli.analytic.solver import ExactAnswers, Solver, SubmodelSolver, WithSubmodels
from qcli.measures.query import Query
from qcli.model.core import Model, PerSize, TaskClass
from qcli.model.distributions import Deterministic
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import derived


class _SizedStation:
    """With a single visit, a service time proportional to size is an ordinary distribution.

    If all tasks have one fixed size, the storage is that size times the number present.
    """

    def __init__(self, model: Model, solve: SubmodelSolver) -> None:
        self.model, self._solve = model, solve

    def value(self, query: Query) -> float | None:
        if query.station in self.model.nodes:
            return None
        if query.measure.dimension != "size":
            return self._exact_value(query) if self._per_size else None
        chosen = self.model.classes
        if query.task_class is not None:
            chosen = (chosen[self.model.class_index[query.task_class]],)
        size, *others = {tasks.size for tasks in chosen}
        if others or not isinstance(size, Deterministic):
            return None
        if query.measure.kind == "mean_storage":
            count = self._exact_value(query._replace(measure=Measure("mean_number")))
        elif query.measure.kind == "storage_percentile":
            count = number_percentile(
                lambda n: self._exact_value(query._replace(measure=Measure("number_over", n))),
                query.measure.argument,
            )
        else:
            return None
        if count is None:
            return None
        return derived(count * size.value if size.value else 0.0, count)

    def _exact_value(self, query: Query) -> float | None:
        return self._without_sizes.answers([query])[query].value

    @cached_property
    def _per_size(self) -> bool:
        return "per_size" in features_of(self.model)

    @cached_property
    def _without_sizes(self) -> ExactAnswers:
        model = self.model
        station = replace(model.stations[0], service=None)
        classes = tuple(map(self._without_size, model.classes))
        return self._solve(
            replace(model, stations=(station,), classes=classes, inactive_classes=())
        )

    def _without_size(self, tasks: TaskClass) -> TaskClass:
        service = self.model.service(tasks, 0)
        if isinstance(service, PerSize):
            assert tasks.size is not None
            service = tasks.size.scaled(service.time)
        return replace(tasks, service=service, service_at=None, size=None, redraws_size=False)


SOLVER = Solver(
    "sized-tasks",
    "exact",
    "the exact solution of the same station without sizes",
    FEATURES - {"network"}
    | {"capacity", "sections", "balk", "patience", "general_patience", "breakdowns"}
    | {"discipline:sjf", "preemption:restart", "expires:in_service"},
    WithSubmodels(_SizedStation),
    needs=frozenset({"size"}),
    covers="one station with `per_size` service, or the storage of tasks of one size",
    page="networks.md",
)
