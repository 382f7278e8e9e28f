"""Checks of the exact methods against each other, and against rearrangements of the model."""

import contextlib
from collections import Counter
from unittest import mock

from qcli.analytic.catalogue import solvers
from qcli.analytic.selector import solve
from tests.crosscheck.answers import Key, Problem, describe, disagreements, figures_of, in_minutes
from tests.crosscheck.formulas import mg1_with_breakdowns

TIME_UNITS = ("us", "ms", "s", "h", "day", "year")


@contextlib.contextmanager
def small_markov_chains(share=0.1):
    """Give the Markov chain a share of its usual work, even when it is asked for by name.

    Many small chains test more than a few large ones.
    """
    allowances = {"FOR_MEANS": 3 * share, "FOR_DISTRIBUTIONS": share}
    with (
        mock.patch.multiple("qcli.analytic.ctmc.solver", **allowances),
        mock.patch(
            "qcli.analytic.selector.solvers", lambda: (s for s in solvers() if s.by_default)
        ),
    ):
        yield


def exact_answers(case, *, arrange=list):
    """The exact answers by `Key`. `arrange` may reorder the figures, or select some of them."""
    model = case.model()
    return in_minutes(model, solve(model, arrange(figures_of(model)), exact_only=True))


def check_other_methods(case, exact, counts):
    """Wherever two exact methods apply, they agree."""
    model = case.model()
    figures = {Key.of(figure): figure for figure in figures_of(model)}
    others = [mg1_with_breakdowns(model)]
    for name in dict.fromkeys(solver.name for solver in solvers() if solver.quality == "exact"):
        asked = [figures[key] for key, answer in exact.items() if answer.method not in (name, None)]
        answers = solve(model, asked, method=name, exact_only=True)
        others.append(in_minutes(model, {f: a for f, a in answers.items() if a.method == name}))
    problems = [p for other in others for p in disagreements("two exact methods", exact, other)]
    confirmed = {key for other in others for key in other if exact[key].value is not None}
    counts["compared: exact figures with a second exact method"] += len(confirmed)
    counts["skipped: exact figures that no second exact method gives"] += sum(
        answer.value is not None for answer in exact.values()
    ) - len(confirmed)
    return problems


def check_invariance(case, exact, rng, counts):
    """No exact figure changes, appears or disappears when the question is rearranged."""
    unit = rng.choice(TIME_UNITS)
    other_classes = case.reorder_classes()
    if policy_may_tie(case.model()):
        counts["skipped: orders of classes, where a policy breaks ties by that order"] += 1
        other_classes = case
    everything = other_classes.in_unit(unit).reorder_stations()
    rearranged = exact_answers(everything, arrange=reversed)
    counts["compared: figures of the rearranged model"] += len(rearranged)
    problems = []
    if any(changes("", exact, rearranged)):  # find which rearrangement is the cause
        problems += changes("order of measures", exact, exact_answers(case, arrange=reversed))
        problems += changes(f"time unit {unit}", exact, exact_answers(case.in_unit(unit)))
        reordered = {"classes": other_classes, "stations": case.reorder_stations()}
        for name, other in reordered.items():
            problems += _order_changes(f"order of {name}", case, other, exact, counts)
        if not problems:
            check = f"everything reversed, in {unit}"
            problems += _order_changes(check, case, everything, exact, Counter(), rearranged)
    for key in _figures_to_ask_alone(exact, rng):
        counts["compared: figures asked for alone"] += 1
        problems += changes("asked for alone", exact, _answers_to(case, {key}))
    return problems


def _order_changes(check, case, other, exact, counts, answers=None):
    """The changes that another order of classes or stations makes.

    The chain's work depends a little on how its states are numbered. So a figure at the very limit
    of the allowance may have a value in one order only. It is compared again with twice as much.
    """
    answers = answers or exact_answers(other)
    one_way = {key for key in exact if (exact[key].value is None) != (answers[key].value is None)}
    problems = list(disagreements(check, exact, answers))
    if one_way:
        counts["figures that have a value in one order only, and get more work"] += len(one_way)
        with small_markov_chains(0.2):
            problems += changes(check, *(_answers_to(each, one_way) for each in (case, other)))
    return problems


def policy_may_tie(model):
    """Whether a policy may rank two classes equally. It then serves the one listed first."""
    ranks_classes = model.stations[0].discipline in ("myopic", "optimal")
    return ranks_classes and len({tasks.patience for tasks in model.classes}) < len(model.classes)


def _answers_to(case, keys):
    return exact_answers(case, arrange=lambda figures: [f for f in figures if Key.of(f) in keys])


def _figures_to_ask_alone(exact, rng):
    """A figure with a value and one without: either may depend on the figures asked before it."""
    with_value = [key for key, answer in exact.items() if answer.value is not None]
    without = [key for key, answer in exact.items() if answer.value is None]
    return [rng.choice(keys) for keys in (with_value, without) if keys]


def changes(check, exact, others):
    """A problem for each figure of `others` that differs in its value, or in having one."""
    for key, other in others.items():
        if (exact[key].value is None) != (other.value is None):
            detail = f"{describe(exact[key])} against {describe(other)}"
            yield Problem(f"{check}, exact one way only", key, detail)
    yield from disagreements(check, exact, others)
