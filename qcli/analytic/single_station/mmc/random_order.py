"""M/M/c served in random order, and M/M/1 under processor sharing, which has the same law."""

import math
from collections.abc import Callable

import numpy as np

from qcli.analytic.single_station.mmc.erlang import MMcMeans
from qcli.numerics.arrays import Floats
from qcli.numerics.inversion import label_probability
from qcli.numerics.quadrature import integrate


def _over_rates(stream: MMcMeans, f: Callable[[Floats], Floats], share: float) -> float:
    """`share` times E[f(rate)]: a wait in random order is exponential, at a rate whose law is
    Pollaczek's (1946), in the form of Flatto (1997)."""
    load = stream.utilization
    root, pooled_rate = math.sqrt(load), stream.number.servers / stream.mean_service
    near = (1 - load) / (1 + root)

    def integrand(angle: Floats) -> Floats:
        sine, versine = np.sin(angle), 2 * np.sin(angle / 2) ** 2
        rate = near**2 + 2 * root * versine
        turn = 2 * np.arctan2(sine, near - versine) - angle
        cotangent = np.cos(angle) / sine
        weight = np.exp(turn * cotangent - np.logaddexp(math.pi * cotangent, 0))
        return np.asarray(2 * (1 - load) * weight * sine / rate**2 * f(rate * pooled_rate))

    edges = np.geomspace(math.sqrt(near) / 16, math.pi, 12)
    value, error = integrate(integrand, [0.0, *edges.tolist()])
    return label_probability(share * value, share * error)


class MMcRandomOrder(MMcMeans):
    def wait_second_moment(self) -> float:
        return 4 * self.delayed * self.backlog**2 / (2 - self.utilization)

    def response_variance(self) -> float:
        return self.wait_second_moment() - self.mean_wait() ** 2 + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        if t == 0:
            return self.delayed
        return _over_rates(self, lambda rate: np.exp(-rate * t), self.delayed)

    def response_tail(self, t: float) -> float:
        serving = t / self.mean_service

        def tail(rate: Floats) -> Floats:
            apart = np.maximum(np.abs(rate * t - serving), 1e-300)
            blend = np.exp(-np.minimum(rate * t, serving)) * -np.expm1(-apart) / apart
            return np.asarray(math.exp(-serving) + self.delayed * serving * blend)

        return _over_rates(self, tail, 1.0) if t else 1.0


class MM1ProcessorSharing(MMcMeans):
    """The response is as the wait, in random order, of one who waits (Borst et al. 2003)."""

    def response_second_moment(self) -> float:
        return 4 * self.backlog**2 / (2 - self.utilization)

    def response_tail(self, t: float) -> float:
        return _over_rates(self, lambda rate: np.exp(-rate * t), 1.0) if t else 1.0
