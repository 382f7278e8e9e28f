"""The `analyze` command: the measures of each scenario, by analytic methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from qcli.analytic.selector import solve
from qcli.measures.policy import PolicyEntry, PolicyReport, RuleReward
from qcli.measures.query import Quality
from qcli.measures.result import OPTIONAL, Result, Row, warnings_of
from qcli.measures.selection import Selection, select_queries, selection_warnings
from qcli.model.core import Model
from qcli.model.io.loading import ModelSource, as_model_file


@dataclass(frozen=True, slots=True)
class FlowLimit:
    """The greatest rate of one flow of a message net, if the other flows stay as they are."""

    task_class: str
    rate: float
    max_rate: float | None


@dataclass(frozen=True, slots=True)
class Bottleneck:
    """The station of a network that saturates first as the load rises."""

    scenario: str
    station: str
    load: float | None  # the factor on the load at which it saturates; None in a closed model
    quality: Quality
    flows: tuple[FlowLimit, ...]


@dataclass(frozen=True, kw_only=True)
class AnalyzeResult(Result[Row]):
    """The result of `analyze`: its rows, with network bottlenecks and scheduling policies."""

    bottlenecks: tuple[Bottleneck, ...] = field(default=(), metadata=OPTIONAL)
    policy: tuple[PolicyEntry, ...] = field(default=(), metadata=OPTIONAL)
    rules: tuple[RuleReward, ...] = field(default=(), metadata=OPTIONAL)


def analyze(
    model: ModelSource,
    measures: Sequence[str] = (),
    *,
    stations: Sequence[str] = (),
    classes: Sequence[str] = (),
    method: str | None = None,
) -> AnalyzeResult:
    """Compute the measures of every scenario by analytic methods, without simulation.

    Each measure comes from the first exact method that applies, or else from an approximation.

    Parameters
    ----------
    model : path, mapping or ModelFile
        A model file, its contents as a mapping, or the result of `qcli.load`.
    measures : sequence of str, optional
        Measures such as ``"mean_wait"`` or ``"wait_within(20 s)"``. By default, the usual ones.
    stations, classes : sequence of str, optional
        Report only these stations and classes.
    method : str, optional
        Use only this method, such as ``"markov-chain"``.

    Returns
    -------
    Result
        One row in ``results`` for each scenario, measure, station and class. A value that no method
        gives is None, and the row's ``note`` says why. For a network, ``bottlenecks`` names the
        station that saturates first.

    Raises
    ------
    InputError
        If the model, a measure or another argument is not valid.

    Examples
    --------
    The M/M/1 queue at a utilization of 50%:

    >>> import qcli
    >>> model = {"classes": {"calls": {"arrivals": 0.5, "service": 1}}}
    >>> row = qcli.analyze(model, ["mean_response"]).results[0]
    >>> round(row.value, 6), row.quality
    (2.0, 'exact')
    """
    file, selection = as_model_file(model), Selection.of(measures, stations, classes)
    rows: list[Row] = []
    reports: list[PolicyReport] = []
    bottlenecks: list[Bottleneck] = []
    for scenario in file.models():
        queries = select_queries(scenario, selection)
        answers = solve(scenario, queries, method=method)
        rows += (Row.of(scenario, query, answers[query]) for query in queries)
        reports += _policy_report(scenario)
        bottlenecks += _bottleneck(scenario)  # while the scenario's solution is still cached
    return AnalyzeResult(
        command="analyze",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(rows),
        warnings=warnings_of(
            file.models(), [selection_warnings(m, selection) for m in file.models()]
        ),
        bottlenecks=tuple(bottlenecks),
        policy=tuple(entry for report in reports for entry in report.entries),
        rules=tuple(rule for report in reports for rule in report.rules),
    )


def _policy_report(model: Model) -> Iterator[PolicyReport]:
    if model.stations[0].discipline in ("myopic", "optimal"):
        from qcli.analytic.policy_report import policy_report

        yield policy_report(model)


def _bottleneck(model: Model) -> Iterator[Bottleneck]:
    if len(model.stations) == 1 and not model.net:
        return
    from qcli.analytic.network.bottleneck import saturation

    if found := saturation(model, quick=False):
        flows = tuple(
            FlowLimit(name, model.classes[model.class_index[name]].arrival_rate, rate)
            for name, rate in found.flows.items()
        )
        quality: Quality = "exact" if found.exact else "approximate"
        yield Bottleneck(model.scenario, found.station, found.load, quality, flows)
