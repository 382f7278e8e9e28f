"""Assigning classes to queues, by the server groups that can serve them."""

from typing import NamedTuple

from qcli.model.core import POLICIES, Model, ServerGroup, Station
from qcli.simulation.kernel import codes


class SkillQueues(NamedTuple):
    """The queues of one station.

    Classes that the same groups serve share a queue. Under a policy, each class has its own.
    """

    groups: list[tuple[int, ...]]  # the groups that serve each queue
    queue_of: dict[int, int]  # for the classes that are not in queue 0


def groups_of(station: Station) -> tuple[ServerGroup, ...]:
    """Return a station's server groups. A station that lists none has one."""
    return station.groups or (ServerGroup(int(min(station.servers, codes.UNLIMITED))),)


def skills_of(model: Model, station: Station) -> SkillQueues:
    """Return the queues of a station."""
    if station.discipline in POLICIES:
        classes = range(len(model.classes))
        return SkillQueues([(0,)] * max(len(classes), 1), {k: k for k in classes})
    groups = groups_of(station)
    queues = {tuple(g for g, group in enumerate(groups) if group.classes is None): 0}
    queue_of = {}
    for k in sorted({k for group in groups for k in group.classes or ()}):
        serving_groups = (
            g for g, group in enumerate(groups) if group.classes is None or k in group.classes
        )
        queue_of[k] = queues.setdefault(tuple(serving_groups), len(queues))
    return SkillQueues(list(queues), queue_of)
