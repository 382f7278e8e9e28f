"""The comparison models in SimPy."""

import random

import simpy

from benchmarks.peers import parameters


def _plain(env, resource, waits):
    arrival = env.now
    with resource.request() as request:
        yield request
        waits.append(env.now - arrival)
        yield env.timeout(random.expovariate(1))


def _preemptive(env, resource, waits, priority):
    arrival, work = env.now, random.expovariate(1)
    left = work
    while left:
        with resource.request(priority=(priority, arrival)) as request:
            began = None
            try:
                yield request
                began = env.now
                yield env.timeout(left)
                left = 0
            except simpy.Interrupt:
                left -= 0 if began is None else env.now - began
    waits.append(env.now - arrival - work)


def _impatient(env, resource, waits):
    arrival = env.now
    with resource.request() as request:
        outcome = yield request | env.timeout(random.expovariate(1 / parameters.PATIENCE))
        waits.append(env.now - arrival)
        if request in outcome:
            yield env.timeout(random.expovariate(1))


def _routed(env, resources, waits):
    station, wait = 0, 0.0
    while station < len(resources):
        arrival = env.now
        with resources[station].request() as request:
            yield request
            wait += env.now - arrival
            yield env.timeout(random.expovariate(1 / parameters.SERVICES[station]))
        shares, draw, station = parameters.ROUTING[station], random.random(), 0
        while station < len(resources) and (draw := draw - shares[station]) > 0:
            station += 1
    waits.append(wait)


def _source(env, rate, task, *arguments):
    while True:
        yield env.timeout(random.expovariate(rate))
        env.process(task(env, *arguments))


def run(name, time, seed):
    """Simulate the named model, and return its mean wait."""
    random.seed(seed)
    env, waits = simpy.Environment(), []
    if name == "priorities":
        resource = simpy.PreemptiveResource(env)
        for priority, rate in enumerate(parameters.PRIORITY_RATES):
            env.process(_source(env, rate, _preemptive, resource, waits, priority))
    elif name == "abandonment":
        resource = simpy.Resource(env, parameters.SERVERS)
        env.process(_source(env, parameters.CALL_RATE, _impatient, resource, waits))
    elif name == "network":
        resources = [simpy.Resource(env) for _ in parameters.SERVICES]
        env.process(_source(env, parameters.NETWORK_RATE, _routed, resources, waits))
    else:
        env.process(_source(env, parameters.RATE, _plain, simpy.Resource(env), waits))
    env.run(time)
    return sum(waits) / len(waits)
