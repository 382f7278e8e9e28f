"""M/M/c with service in random order (SIRO), and M/M/1 with processor sharing."""

import math
from collections.abc import Callable

import numpy as np

from qcli.analytic.single_station.mmc.erlang import MMcMeans
from qcli.numerics.arrays import Floats
from qcli.numerics.inversion import label_probability
from qcli.numerics.quadrature import integrate


def _expect_over_rates(stream: MMcMeans, f: Callable[[Floats], Floats], scale: float) -> float:
    """Return `scale` times E[f(rate)], over the random rate of a delayed task's wait.

    In random order, that wait is a mixture of exponentials. The mixing distribution is Pollaczek's
    (1946), in the form given by Flatto (1997).
    """
    load = stream.utilization
    root, pooled_rate = math.sqrt(load), stream.servers / stream.mean_service
    one_minus_root = (1 - load) / (1 + root)

    def integrand(angle: Floats) -> Floats:
        sine, versine = np.sin(angle), 2 * np.sin(angle / 2) ** 2
        rate = one_minus_root**2 + 2 * root * versine
        phase = 2 * np.arctan2(sine, one_minus_root - versine) - angle
        cotangent = np.cos(angle) / sine
        weight = np.exp(phase * cotangent - np.logaddexp(math.pi * cotangent, 0))
        return np.asarray(2 * (1 - load) * weight * sine / rate**2 * f(rate * pooled_rate))

    edges = np.geomspace(math.sqrt(one_minus_root) / 16, math.pi, 12)
    value, error = integrate(integrand, [0.0, *edges.tolist()])
    return label_probability(scale * value, scale * error)


class MMcRandomOrder(MMcMeans):
    """A class in M/M/c with service in random order."""

    def wait_second_moment(self) -> float:
        return 4 * self.delay_probability * self.conditional_wait**2 / (2 - self.utilization)

    def response_variance(self) -> float:
        return self.wait_second_moment() - self.wait**2 + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        if t == 0:
            return self.delay_probability
        return _expect_over_rates(self, lambda rate: np.exp(-rate * t), self.delay_probability)

    def response_tail(self, t: float) -> float:
        serving = t / self.mean_service

        def tail(rate: Floats) -> Floats:
            difference = np.maximum(np.abs(rate * t - serving), 1e-300)
            convolution = (
                np.exp(-np.minimum(rate * t, serving)) * -np.expm1(-difference) / difference
            )
            return np.asarray(math.exp(-serving) + self.delay_probability * serving * convolution)

        return _expect_over_rates(self, tail, 1.0) if t else 1.0


class MM1ProcessorSharing(MMcMeans):
    """A class in M/M/1 with processor sharing.

    Its response time is distributed as the wait of a delayed task in random order (Borst et al.
    2003).
    """

    def response_second_moment(self) -> float:
        return 4 * self.conditional_wait**2 / (2 - self.utilization)

    def response_tail(self, t: float) -> float:
        return _expect_over_rates(self, lambda rate: np.exp(-rate * t), 1.0) if t else 1.0
