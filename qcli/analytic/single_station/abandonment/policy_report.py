"""What a policy does in each situation, and how far the simple rules fall short of the best."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import permutations

import numpy as np

from qcli.analytic.selector import solve
from qcli.analytic.single_station.abandonment.policy_chain import steady_of
from qcli.errors import InputError, NotApplicableError
from qcli.measures.policy import PolicyEntry, PolicyReport, RuleReward
from qcli.measures.query import Answer, Query
from qcli.model.core import Discipline, Model
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Ints
from qcli.policy.desk import Desk
from qcli.policy.index import Index
from qcli.policy.rule import rule_for
from qcli.policy.steady import Steady

_RARE = 1e-6  # counts that fewer decisions reach are not listed
_LISTED_BLINDLY = 1_000  # states, where their chances are not known
_MOST_LISTED = 100  # classes
_MOST_ORDERED = 4  # classes, of which every priority order is tried
_MOST_STATES_UNASKED = 6_000  # the optimum of a larger model is sought only under `optimal`
_REWARD = Query(Measure("reward_share"))


def policy_report(model: Model) -> PolicyReport:
    """For a model under `myopic` or `optimal`. Raises InputError if the latter is out of reach."""
    model = replace(model, horizon=None)
    if len(model.classes) > _MOST_LISTED:
        return PolicyReport((), ())
    steady = None
    with suppress(NotApplicableError):
        steady = steady_of(model)
    return PolicyReport(tuple(_entries(model, steady)), tuple(_comparison(model, steady)))


def _entries(model: Model, steady: Steady | None) -> Iterator[PolicyEntry]:
    counts, shares = _likely_counts(steady) if steady else _small_counts(len(model.classes))
    plan = rule_for(model).plan(counts, counts.argmax(axis=1))
    for waiting, share, index, option, allot in zip(counts.tolist(), shares, *plan, strict=True):
        tasks = model.classes[index]
        yield PolicyEntry(
            scenario=model.scenario,
            waiting=dict(zip(model.class_index, waiting, strict=True)),
            task_class=tasks.name,
            option=tasks.options[option].name or None,
            allot=float(allot) if allot < math.inf else None,
            share=share,
        )


def _likely_counts(steady: Steady) -> tuple[Ints, list[float | None]]:
    counts, shares = steady.chain.counts[1:], np.maximum(steady.chances[1:], 0.0)
    shares /= shares.sum()
    reached = (np.cumsum(np.bincount(column, shares)[::-1]) > _RARE for column in counts.T)
    listed = (counts <= [max(int(some.sum()) - 1, 2) for some in reached]).all(axis=1)
    return counts[listed], shares[listed].tolist()


def _small_counts(classes: int) -> tuple[Ints, list[float | None]]:
    side = min(int(_LISTED_BLINDLY ** (1 / classes)), 30)
    if side < 2:
        counts = np.eye(classes, dtype=np.int64)
    else:
        counts = np.indices((side,) * classes).reshape(classes, -1).T[1:]
    return counts, [None] * len(counts)


def _comparison(model: Model, steady: Steady | None) -> Iterator[RuleReward]:
    if steady is None or not any(tasks.reward for tasks in model.classes):
        return
    plain = _without_policy(model)
    found = {"fcfs": _reward(plain)}
    if 1 < len(model.classes) <= _MOST_ORDERED:
        orders = {
            order: _reward(_ranked(plain, order)) for order in permutations(model.class_index)
        }
        order = max(orders, key=lambda order: orders[order].value or 0.0)
        found[f"priority: {', '.join(order)}"] = orders[order]
    found["myopic"] = _reward(_under(model, "myopic"))
    best = found["optimal"] = _optimum(model, steady)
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


def _optimum(model: Model, steady: Steady) -> Answer:
    if model.stations[0].discipline != "optimal" and steady.chain.size > _MOST_STATES_UNASKED:
        return Answer(None, note="it would take long; ask for it with discipline: optimal")
    try:
        return _reward(_under(model, "optimal"))
    except InputError:
        return Answer(None, note="its chain of waiting counts cannot be solved")


def _under(model: Model, discipline: Discipline) -> Model:
    return replace(model, stations=(replace(model.stations[0], discipline=discipline),))


def _without_policy(model: Model) -> Model:
    """As `discipline: fcfs` reads the file: each class's first option, and no cut-off unless given.

    A class whose completion goes unnoticed must have one. It gets that of a task that waits alone.
    """
    first = tuple(replace(tasks, options=tasks.options[:1]) for tasks in model.classes)
    alone = Index(Desk.of(replace(model, classes=first))).plan(np.eye(len(first), dtype=np.int64))
    classes = []
    for tasks, needed in zip(first, alone.allot.tolist(), strict=True):
        (option,) = tasks.options
        allot = needed if tasks.completion == "unnoticed" else option.allot
        allot = None if allot == math.inf else allot
        classes.append(replace(tasks, options=(), allot=allot, success=option.success, priority=1))
    return replace(_under(model, "fcfs"), classes=tuple(classes))


def _ranked(model: Model, order: tuple[str, ...]) -> Model:
    ranked = (replace(tasks, priority=order.index(tasks.name) + 1) for tasks in model.classes)
    return replace(model, classes=tuple(ranked))
