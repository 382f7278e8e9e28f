"""Scaling a model's arrival rates (`load`) and service speeds (`pace`)."""

from dataclasses import replace

from qcli.model.core import MessageNet, Model, Station, TaskClass


def scaled(model: Model, load: float = 1.0, pace: float = 1.0) -> Model:
    """Multiply arrival rates by `load`, divide `think` by it, and multiply speeds by `pace`."""
    if load == 1 and pace == 1:
        return model
    if net := model.net:  # expanded again, because optimal routing depends on both
        links = tuple(replace(link, capacity=link.capacity * pace) for link in net.links)
        flows = tuple(replace(flow, tasks=_with_load(flow.tasks, load)) for flow in net.flows)
        handling = tuple(_with_pace(station, pace) for station in net.handling)
        return expanded_net(model, replace(net, links=links, flows=flows, handling=handling))
    return replace(
        model,
        stations=tuple(_with_pace(station, pace) for station in model.stations),
        classes=tuple(_with_load(tasks, load) for tasks in model.classes),
    )


def expanded_net(model: Model, net: MessageNet) -> Model:
    """Return the model with the stations and classes that a message net expands to."""
    from qcli.model.message_net.expansion import expand

    parts = expand(net)
    return replace(
        model, net=net, stations=parts.stations, classes=parts.classes, nodes=parts.nodes
    )


def _with_pace(station: Station, pace: float) -> Station:
    return station if pace == 1 else replace(station, speed=station.speed * pace)


def _with_load(tasks: TaskClass, load: float) -> TaskClass:
    if load == 1:
        return tasks
    return replace(
        tasks,
        arrivals=tasks.arrivals.scaled(1 / load) if tasks.arrivals else None,
        arrival_profile=tasks.arrival_profile.scaled(load) if tasks.arrival_profile else None,
        think=tasks.think.scaled(1 / load) if tasks.think else None,
    )
