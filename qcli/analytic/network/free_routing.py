"""The capacity of a message network whose messages may take any path (`routing: optimal`).

The model's stations are the links, followed by the nodes that have a handling time.
"""

import math
from collections import defaultdict, deque

import numpy as np

from qcli.errors import NotApplicableError
from qcli.model.core import Model, PerSize, TaskClass
from qcli.numerics.arrays import Floats


def max_load(model: Model) -> tuple[float, int]:
    """Return the largest factor on all traffic that some routing carries, and the bottleneck.

    This is the maximum concurrent flow problem, solved as a linear program for the least peak
    utilization. The flows with one source and one mean length form one commodity. The variables are
    the commodities' rates on the links, followed by the peak.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack, kron

    net = model.net
    assert net is not None
    ends = [(link.source, link.target) for link in net.links]
    nodes = {node: index for index, node in enumerate(dict.fromkeys(np.ravel(ends).tolist()))}
    leaving, entering = (
        np.eye(len(nodes))[:, [nodes[pair[end]] for pair in ends]] for end in (0, 1)
    )
    handled = [nodes[node.name] for node in net.handling]
    visits = np.vstack([np.eye(len(ends)), entering[handled]])  # station by link: 1 if visited
    unit = max(flow.tasks.arrival_rate for flow in net.flows)
    net_inflow: dict[tuple[str, float], Floats] = defaultdict(lambda: np.zeros(len(nodes)))
    usage: dict[tuple[str, float], Floats] = {}
    at_sources = np.zeros(len(visits))
    for flow in net.flows:
        key = flow.source, flow.tasks.size.mean if flow.tasks.size else 0.0
        if key not in usage:
            usage[key] = _unit_utilizations(model, flow.tasks) * unit
        rate = flow.tasks.arrival_rate / unit
        net_inflow[key][[nodes[flow.source], nodes[flow.target]]] += [-rate, rate]
        at_sources[len(ends) :] += (
            rate * usage[key][len(ends) :] * np.equal(handled, nodes[flow.source])
        )
    scale = max(each.max() for each in usage.values())
    loads = [csr_array(each[:, None] * visits / scale) for each in usage.values()]
    balance = kron(eye_array(len(usage)), csr_array(entering - leaving))
    solved = linprog(
        np.append(np.zeros(balance.shape[1]), 1.0),
        A_ub=hstack([*loads, csr_array(-np.ones((len(visits), 1)))]),
        b_ub=-at_sources / scale,
        A_eq=hstack([balance, csr_array((balance.shape[0], 1))]),
        b_eq=np.concatenate(list(net_inflow.values())),
    )
    if not (solved.success and solved.fun > 0):
        raise NotApplicableError("the maximum load could not be computed")
    return float(1 / (solved.fun * scale)), int(solved.ineqlin.marginals.argmin())


def max_flow_rate(model: Model, index: int, free: Floats) -> float:
    """Return the highest rate of one flow, given the `free` fraction of each station."""
    net = model.net
    assert net is not None
    usage = _unit_utilizations(model, model.classes[index]).tolist()
    capacity = [
        share / each if each else math.inf
        for share, each in zip(free.tolist(), usage, strict=False)
    ]
    handled = {node.name: capacity[len(net.links) + at] for at, node in enumerate(net.handling)}
    residual: _ResidualGraph = defaultdict(lambda: defaultdict(float))
    for station, link in enumerate(net.links):
        residual[link.source, "out"][link.target, "in"] = capacity[station]
        for node in (link.source, link.target):
            residual[node, "in"][node, "out"] = handled.get(node, math.inf)
    flow = net.flows[index]
    return _maximum_flow(residual, (flow.source, "in"), (flow.target, "out"))


def _unit_utilizations(model: Model, tasks: TaskClass) -> Floats:
    """Return the utilization of each link and node per unit of message rate."""
    assert model.net is not None
    queues = len(model.net.links) + len(model.net.handling)
    size, shares = tasks.size.mean if tasks.size else 0.0, []
    for index, station in enumerate(model.stations[:queues]):
        service = model.service(tasks, index)
        time = size * service.time if isinstance(service, PerSize) else service.mean
        shares.append(time / station.speed / station.servers)
    return np.array(shares)


_Vertex = tuple[str, str]
_ResidualGraph = dict[_Vertex, dict[_Vertex, float]]


def _maximum_flow(residual: _ResidualGraph, source: _Vertex, sink: _Vertex) -> float:
    """Return the maximum flow by the Edmonds-Karp algorithm, which uses up `residual`."""
    total = 0.0
    while True:
        came_from, frontier = {source: source}, deque([source])
        while frontier and sink not in came_from:
            here = frontier.popleft()
            unvisited = [
                there
                for there, capacity in residual[here].items()
                if capacity > 0 and there not in came_from
            ]
            came_from.update(dict.fromkeys(unvisited, here))
            frontier += unvisited
        if sink not in came_from:
            return total
        path, there = [], sink
        while there != source:
            path.append((came_from[there], there))
            there = came_from[there]
        increment = min(residual[here][there] for here, there in path)
        total += increment
        if math.isinf(total):
            return total
        for here, there in path:
            residual[here][there] -= increment
            residual[there][here] += increment
