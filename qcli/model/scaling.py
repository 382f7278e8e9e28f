"""A model under more or less load, or at another pace."""

from dataclasses import replace

from qcli.model.core import MessageNet, Model, Station, TaskClass


def scaled(model: Model, load: float = 1.0, pace: float = 1.0) -> Model:
    """`load` multiplies every arrival rate and divides `think`; `pace` multiplies every speed."""
    if load == 1 and pace == 1:
        return model
    if net := model.net:  # expanded afresh, because the best routing depends on both
        links = tuple(replace(link, capacity=link.capacity * pace) for link in net.links)
        flows = tuple(replace(flow, tasks=_loaded(flow.tasks, load)) for flow in net.flows)
        handling = tuple(_paced(station, pace) for station in net.handling)
        return expanded_net(model, replace(net, links=links, flows=flows, handling=handling))
    return replace(
        model,
        stations=tuple(_paced(station, pace) for station in model.stations),
        classes=tuple(_loaded(tasks, load) for tasks in model.classes),
    )


def expanded_net(model: Model, net: MessageNet) -> Model:
    """The model with the stations and classes that this net stands for."""
    from qcli.model.message_net.expansion import expand

    parts = expand(net)
    return replace(
        model, net=net, stations=parts.stations, classes=parts.classes, nodes=parts.nodes
    )


def _paced(station: Station, pace: float) -> Station:
    return station if pace == 1 else replace(station, speed=station.speed * pace)


def _loaded(tasks: TaskClass, load: float) -> TaskClass:
    if load == 1:
        return tasks
    return replace(
        tasks,
        arrivals=tasks.arrivals and tasks.arrivals.scaled(1 / load),
        arrival_profile=tasks.arrival_profile and tasks.arrival_profile.scaled(load),
        think=tasks.think and tasks.think.scaled(1 / load),
    )
