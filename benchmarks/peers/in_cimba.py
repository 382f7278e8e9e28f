"""The comparison models in Cimba.

Where counts are enough, tasks are counted and not represented individually, which is Cimba's
fastest style.
"""

import cimba as cb

from benchmarks.peers.parameters import (
    CALL_RATE,
    NETWORK_RATE,
    PATIENCE,
    PRIORITY_RATES,
    RATE,
    ROUTING,
    SERVERS,
    SERVICES,
)

TO_SECOND, TO_THIRD, BACK = ROUTING[0][1], ROUTING[0][2], ROUTING[1][0]
ALL_PRIORITIES = sum(PRIORITY_RATES)


class Plain(cb.Model):
    """M/M/1. The mean wait comes from the mean queue length by Little's law."""

    queue: cb.Container
    wait: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / RATE))
            self.queue.put(1)

    @cb.process
    def server(self):
        while True:
            self.queue.get(1)
            cb.hold(cb.random.exponential(1.0))

    @cb.on_end
    def measure(self):
        self.wait = self.queue.mean_level() / RATE


class Network(cb.Model):
    """The Jackson network of three stations."""

    first: cb.Container
    second: cb.Container
    third: cb.Container
    wait: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / NETWORK_RATE))
            self.first.put(1)

    @cb.process
    def serve_first(self):
        while True:
            self.first.get(1)
            cb.hold(cb.random.exponential(SERVICES[0]))
            draw = cb.random.uniform()
            if draw < TO_SECOND:
                self.second.put(1)
            elif draw < TO_SECOND + TO_THIRD:
                self.third.put(1)

    @cb.process
    def serve_second(self):
        while True:
            self.second.get(1)
            cb.hold(cb.random.exponential(SERVICES[1]))
            if cb.random.uniform() < BACK:
                self.first.put(1)

    @cb.process
    def serve_third(self):
        while True:
            self.third.get(1)
            cb.hold(cb.random.exponential(SERVICES[2]))

    @cb.on_end
    def measure(self):
        waiting = self.first.mean_level() + self.second.mean_level() + self.third.mean_level()
        self.wait = waiting / NETWORK_RATE


class Desk(cb.Model):
    """The base of the models in which each task is a process."""

    servers: cb.Resource
    waits: cb.Dataset


class Caller(cb.Model):
    """A task that abandons when its patience runs out."""

    desk: cb.Ref[Desk]

    @cb.process
    def call(self):
        came = cb.now()
        cb.this_process().timer_set(cb.random.exponential(PATIENCE), 1)
        is_served = self.desk.servers.acquire() == 0
        self.desk.waits.record(cb.now() - came)
        if is_served:
            cb.this_process().timers_clear()
            cb.hold(cb.random.exponential(1.0))
            self.desk.servers.release()
        cb.release(self)


class Urgent(cb.Model):
    """A task with a preemptive priority."""

    desk: cb.Ref[Desk]
    rank: int

    @cb.process
    def work(self):
        came, work = cb.now(), cb.random.exponential(1.0)
        cb.this_process().priority_set(self.rank)
        left = work
        while left > 0:
            if self.desk.servers.preempt() == 0:
                began = cb.now()
                if cb.hold(left) == 0:
                    self.desk.servers.release()
                    break
                left -= cb.now() - began
        self.desk.waits.record(cb.now() - came - work)
        cb.release(self)


class Abandonment(Desk):
    """Fifty servers with abandonment."""

    wait: cb.Output[float]

    def __init__(self):
        self.servers = cb.Resource(capacity=SERVERS)

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / CALL_RATE))
            cb.spawn(Caller, desk=self)

    @cb.on_end
    def measure(self):
        self.wait = self.waits.sample_mean()


class Priorities(Desk):
    """One server with three preemptive priorities."""

    wait: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / ALL_PRIORITIES))
            draw = cb.random.uniform() * ALL_PRIORITIES
            rank = int(draw < PRIORITY_RATES[0]) + int(draw < PRIORITY_RATES[0] + PRIORITY_RATES[1])
            cb.spawn(Urgent, desk=self, rank=rank)

    @cb.on_end
    def measure(self):
        self.wait = self.waits.sample_mean()


_MODELS = {"plain": Plain, "priorities": Priorities, "abandonment": Abandonment, "network": Network}


def run(name, time, seed):
    """Simulate the named model, and return its mean wait."""
    model, window = _MODELS[name](), cb.Window(warmup=0, duration=time)
    results = cb.Experiment(model, replications=1, window=window, seed=seed).run(workers=1)
    return float(results[model].wait.values.mean())
