"""Checks of the exact methods against each other, and against rearrangements of the model."""

from qcli.analytic.catalogue import solvers
from qcli.analytic.selector import solve
from tests.crosscheck.answers import Key, Problem, describe, disagreements, figures_of, in_minutes
from tests.crosscheck.formulas import mg1_with_breakdowns

TIME_UNITS = ("us", "ms", "s", "h", "day", "year")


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
    problems = list(changes(f"everything reversed, in {unit}", exact, rearranged))
    if problems:  # find which rearrangement is the cause
        each = {
            "order of measures": exact_answers(case, arrange=reversed),
            "order of classes": exact_answers(other_classes),
            "order of stations": exact_answers(case.reorder_stations()),
            f"time unit {unit}": exact_answers(case.in_unit(unit)),
        }
        problems = [p for name in each for p in changes(name, exact, each[name])] or problems
    for key in _figures_to_ask_alone(exact, rng):
        counts["compared: figures asked for alone"] += 1
        problems += changes("asked for alone", exact, exact_answer_alone(case, key))
    return problems


def policy_may_tie(model):
    """Whether a policy may rank two classes equally. It then serves the one listed first."""
    ranks_classes = model.stations[0].discipline in ("myopic", "optimal")
    return ranks_classes and len({tasks.patience for tasks in model.classes}) < len(model.classes)


def exact_answer_alone(case, key):
    """The answer to one figure, when no other is asked for."""
    return exact_answers(case, arrange=lambda figures: [f for f in figures if Key.of(f) == key])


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
