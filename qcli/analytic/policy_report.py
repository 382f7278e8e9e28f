"""The report on a policy: its action in each state, and how it compares with other rules."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np

from qcli.analytic.selector import solve
from qcli.analytic.single_station.abandonment.policy_chain import evaluate_policy
from qcli.errors import InputError, NotApplicableError
from qcli.measures.policy import PolicyEntry, PolicyReport, RuleReward
from qcli.measures.query import Answer, Query
from qcli.model.core import Discipline, Model
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Ints
from qcli.policy.evaluation import PolicyEvaluation
from qcli.policy.index import MyopicIndex
from qcli.policy.problem import SchedulingProblem
from qcli.policy.rule import rule_for

_MIN_LISTED_SHARE = 1e-6  # counts that a smaller share of decisions reach are not listed
_MAX_STATES_IF_UNSOLVED = 1_000  # listed when the probabilities of the states are not known
_MAX_CLASSES_LISTED = 100
_MAX_CLASSES_PERMUTED = 4  # every priority order of so many classes is tried
_MAX_STATES_TO_OPTIMIZE = 6_000  # a larger model is optimized only under `optimal`
_REWARD = Query(Measure("reward_share"))


def policy_report(model: Model) -> PolicyReport:
    """The report for a model under `myopic` or `optimal`.

    Raises `InputError` if the discipline is `optimal` and the model is too large for it.
    """
    model = replace(model, horizon=None)
    if len(model.classes) > _MAX_CLASSES_LISTED:
        return PolicyReport((), ())
    evaluation = None
    with suppress(NotApplicableError):
        evaluation = evaluate_policy(model)
    return PolicyReport(tuple(_entries(model, evaluation)), tuple(_comparison(model, evaluation)))


def _entries(model: Model, evaluation: PolicyEvaluation | None) -> Iterator[PolicyEntry]:
    counts, shares = _likely_counts(evaluation) if evaluation else _small_counts(len(model.classes))
    actions = rule_for(model).actions(counts, counts.argmax(axis=1))
    for waiting, share, index, option, allot in zip(counts.tolist(), shares, *actions, strict=True):
        tasks = model.classes[index]
        yield PolicyEntry(
            scenario=model.scenario,
            waiting=dict(zip(model.class_index, waiting, strict=True)),
            task_class=tasks.name,
            option=tasks.options[option].name or None,
            allot=float(allot) if allot < math.inf else None,
            share=share,
        )


def _likely_counts(evaluation: PolicyEvaluation) -> tuple[Ints, list[float | None]]:
    """The waiting counts that are worth listing, and the share of decisions made at each."""
    counts, shares = evaluation.chain.counts[1:], np.maximum(evaluation.probabilities[1:], 0.0)
    shares /= shares.sum()
    reached = (
        np.cumsum(np.bincount(column, shares)[::-1]) > _MIN_LISTED_SHARE for column in counts.T
    )
    listed = (counts <= [max(int(some.sum()) - 1, 2) for some in reached]).all(axis=1)
    return counts[listed], shares[listed].tolist()


def _small_counts(classes: int) -> tuple[Ints, list[float | None]]:
    """The waiting counts to list if the chain cannot be solved."""
    side = min(int(_MAX_STATES_IF_UNSOLVED ** (1 / classes)), 30)
    if side < 2:
        counts = np.eye(classes, dtype=np.int64)
    else:
        counts = np.indices((side,) * classes).reshape(classes, -1).T[1:]
    return counts, [None] * len(counts)


def _comparison(model: Model, evaluation: PolicyEvaluation | None) -> Iterator[RuleReward]:
    """The reward share under FCFS, the best priority order, `myopic` and `optimal`."""
    if evaluation is None or not any(tasks.reward for tasks in model.classes):
        return
    plain = _without_policy(model)
    found = {"fcfs": _reward(plain)}
    if 1 < len(model.classes) <= _MAX_CLASSES_PERMUTED:
        orders = {
            order: _reward(_with_priorities(plain, order))
            for order in permutations(model.class_index)
        }
        order = max(orders, key=lambda order: orders[order].value or 0.0)
        found[f"priority: {', '.join(order)}"] = orders[order]
    found["myopic"] = _reward(_with_discipline(model, "myopic"))
    best = found["optimal"] = _optimum(model, evaluation)
    for rule, answer in found.items():
        known = best.value is not None and answer.value is not None
        yield RuleReward(
            scenario=model.scenario,
            rule=rule,
            reward_share=answer.value,
            shortfall=max((best.value or 0.0) - (answer.value or 0.0), 0.0) if known else None,
            quality=answer.quality,
            method=answer.method,
            note=answer.note,
        )


def _reward(model: Model) -> Answer:
    return solve(model, [_REWARD])[_REWARD]


def _optimum(model: Model, evaluation: PolicyEvaluation) -> Answer:
    if (
        model.stations[0].discipline != "optimal"
        and evaluation.chain.size > _MAX_STATES_TO_OPTIMIZE
    ):
        return Answer(None, note="it would take long; ask for it with discipline: optimal")
    try:
        return _reward(_with_discipline(model, "optimal"))
    except InputError:
        return Answer(None, note="its chain of waiting counts cannot be solved")


def _with_discipline(model: Model, discipline: Discipline) -> Model:
    return replace(model, stations=(replace(model.stations[0], discipline=discipline),))


def _without_policy(model: Model) -> Model:
    """The model under FCFS, with each class's first option and no allotted time unless given.

    A class with `completion: unnoticed` needs one, and gets the best for a task that waits alone.
    """
    first = tuple(replace(tasks, options=tasks.options[:1]) for tasks in model.classes)
    alone = MyopicIndex(SchedulingProblem.of(replace(model, classes=first))).actions(
        np.eye(len(first), dtype=np.int64)
    )
    classes = []
    for tasks, needed in zip(first, alone.allot.tolist(), strict=True):
        (option,) = tasks.options
        allot = needed if tasks.completion == "unnoticed" else option.allot
        allot = None if allot == math.inf else allot
        classes.append(replace(tasks, options=(), allot=allot, success=option.success, priority=1))
    return replace(_with_discipline(model, "fcfs"), classes=tuple(classes))


def _with_priorities(model: Model, order: tuple[str, ...]) -> Model:
    ranked = (replace(tasks, priority=order.index(tasks.name) + 1) for tasks in model.classes)
    return replace(model, classes=tuple(ranked))
