"""Supplying a scheduling policy's action when the kernel reaches a state that it has not seen."""

from functools import lru_cache

from qcli.policy.rule import Action, SchedulingRule, rule_for
from qcli.simulation.kernel.world import World
from qcli.simulation.lowering.plan import SimulationPlan


@lru_cache(maxsize=2**17)
def _action(rule: SchedulingRule, waiting: tuple[int, ...], oldest: int) -> Action:
    return rule.choose(waiting, oldest)


def fill_action(plan: SimulationPlan, world: World) -> None:
    """Compute the action for the current state, and store it in the kernel's table of actions."""
    station, classes = world.stations[0], plan.model.classes
    waiting = tuple(world.queues[k].line.count for k in range(len(classes)))
    by_age = plan.model.stations[0].discipline == "smart_fcfs"
    oldest = station.ending if by_age else next(k for k, count in enumerate(waiting) if count)
    k, option, allot = _action(rule_for(plan.model), waiting, oldest)
    entry = world.actions[station.scratch]
    entry.index, entry.distribution = k, plan.option_distributions[k][option]
    entry.allot, entry.success_probability = allot, classes[k].options[option].success
