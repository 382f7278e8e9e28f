"""The keys of the `network` shorthand."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import Field

from qcli import limits
from qcli.model import core
from qcli.model.distributions import Distribution, Exponential
from qcli.model.profile import Profile
from qcli.model.schema.base import ReadContext, Spec, ValueType, nested
from qcli.model.schema.changes import changeable
from qcli.model.schema.classes import ARRIVALS, NO_ARRIVALS
from qcli.model.schema.distributions import DISTRIBUTION_SCHEMA, SERVICE, SIZE
from qcli.model.schema.routes import PRIORITY
from qcli.model.schema.values import NAME, TIME, list_of, one_of, positive, table_of, whole_number
from qcli.model.validation import KeyProblem, raise_any
from qcli.text.wording import choices, quoted


def _message_size(value: Any, context: ReadContext) -> Distribution:
    distribution = SIZE.read(value, context)
    if distribution.mean == 0:
        raise ValueError("must be more than 0")
    return distribution if isinstance(value, dict) else Exponential(distribution.mean)


_MESSAGE_SIZE = changeable(ValueType(_message_size, DISTRIBUTION_SCHEMA)).described(
    "A mean (exponential) or a distribution"
)
_CAPACITY = positive(changeable(ValueType(lambda value, context: context.reader.size_rate(value))))


class LinkSpec(Spec, title="Link"):
    """A link: both ways with `between`, one way with `from` and `to`."""

    between: Annotated[Any, list_of(NAME)] = ()
    source: Annotated[str, NAME] = Field("", alias="from")
    to: Annotated[str, NAME] = ""
    capacity: Annotated[float, _CAPACITY.described("Of each channel, such as 56 kbit/s")]
    channels: Annotated[int, whole_number(1, limits.SERVERS)] = 1
    delay: Annotated[float, TIME.described("The propagation delay, which occupies no channel")] = (
        0.0
    )

    def directions(self) -> list[tuple[str, str]]:
        """Return the (source, target) of each direction of the link."""
        return [self.between, self.between[::-1]] if self.between else [(self.source, self.to)]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        one_way = self.source and self.to and not self.between
        if not one_way and (len(self.between) != 2 or self.source or self.to):
            yield "between", "a link has either between: [A, B], or from and to"
        elif len(set(self.directions()[0])) == 1:
            yield "between" if self.between else "to", "a link must join two different nodes"


class NodeSpec(Spec, title="Node"):
    """The handling of a message inside a node."""

    service: Annotated[core.Service, SERVICE]
    servers: Annotated[int, whole_number(1, limits.SERVERS)] = 1


class FlowSpec(Spec, title="Traffic"):
    """A flow of messages from one node to another."""

    source: Annotated[str, NAME] = Field(alias="from")
    to: Annotated[str, NAME]
    arrivals: Annotated[Any, ARRIVALS]
    priority: Annotated[int | None, PRIORITY] = None
    name: Annotated[str | None, NAME.described('Its class; "A to B" if left out')] = None
    message_size: Annotated[Distribution | None, _MESSAGE_SIZE] = None

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.source == self.to:
            yield "to", "a flow must go from one node to another"


class NetworkSpec(Spec, title="Network"):
    """A message net, in place of stations and classes."""

    message_size: Annotated[Distribution, _MESSAGE_SIZE]
    links: Annotated[Any, list_of(nested(LinkSpec))]
    traffic: Annotated[Any, list_of(nested(FlowSpec))]
    lengths: Annotated[
        Any, one_of("kept", "redrawn").described("Whether a message keeps its size from hop to hop")
    ] = "kept"
    routing: Annotated[Any, one_of("shortest", "random", "optimal")] = "shortest"
    nodes: Annotated[Any, table_of(NAME, nested(NodeSpec))] = None

    def to_plain(self) -> tuple[core.MessageNet, tuple[str, ...]]:
        """Return the plain form of the net, and the names of its flows that have no arrivals."""
        raise_any(self._topology_problems())
        links = tuple(
            core.Link(source, target, link.capacity, link.channels, link.delay, index)
            for index, link in enumerate(self.links)
            for source, target in link.directions()
        )
        handling = tuple(
            core.Station(name, node.servers, service=node.service)
            for name, node in (self.nodes or {}).items()
        )
        flows = list(self._flows())
        active = tuple(flow for flow in flows if flow.tasks.arrivals != NO_ARRIVALS)
        inactive = tuple(flow.tasks.name for flow in flows if flow.tasks.arrivals == NO_ARRIVALS)
        return core.MessageNet(links, active, self.lengths, self.routing, handling), inactive

    def _flows(self) -> Iterator[core.Flow]:
        last_priority = max(flow.priority or 0 for flow in self.traffic) + 1
        taken: dict[str, int] = {}
        for index, flow in enumerate(self.traffic):
            name = flow.name or f"{flow.source} to {flow.to}"
            taken[name] = taken.get(name, 0) + 1
            varies = isinstance(flow.arrivals, Profile)
            tasks = core.TaskClass(
                name if taken[name] == 1 else f"{name} ({taken[name]})",
                priority=last_priority if flow.priority is None else flow.priority,
                arrivals=None if varies else flow.arrivals,
                arrival_profile=flow.arrivals if varies else None,
                size=flow.message_size or self.message_size,
            )
            yield core.Flow(flow.source, flow.to, tasks, index)

    def _topology_problems(self) -> Iterator[KeyProblem]:
        """Yield the errors in how links, nodes and flows fit together."""
        seen: dict[tuple[str, str], int] = {}
        for index, link in enumerate(self.links):
            if twice := [
                pair for pair in link.directions() if seen.setdefault(pair, index) != index
            ]:
                yield ("links", index), f"{'>'.join(twice[0])} is given twice. Use channels instead"
        if len(seen) > limits.STATIONS:
            yield (
                ("links",),
                f"{len(seen):,} links one way are over the limit of {limits.STATIONS:,}",
            )
        if len(self.traffic) > limits.CLASSES:
            yield (
                ("traffic",),
                f"{len(self.traffic):,} flows are over the limit of {limits.CLASSES:,}",
            )
        nodes = dict.fromkeys(node for pair in seen for node in pair)
        named: list[tuple[tuple[str | int, ...], str]] = [
            (("nodes", n), n) for n in self.nodes or ()
        ]
        for index, flow in enumerate(self.traffic):
            named += [
                (("traffic", index, "from"), flow.source),
                (("traffic", index, "to"), flow.to),
            ]
        for path, node in named:
            if node not in nodes:
                yield path, f"no link touches {quoted(node)}. {choices(node, nodes)}"
