"""The tail of the time that a task spends moving up a queue whose servers change phase."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.phases import MatrixExponential
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Complexes, Floats

_TERMS = 9  # of the exponential series, over a step in which the generator's norm is 1/16
_PER_OCTAVE = 4  # a table has 2^4 points between one time and twice that
_MOST_DOUBLINGS = 70
_GONE = 1e-18
MOST_TAIL_WORK = 1e10


def tail_work(places: int, states: int) -> float:
    """About the floating-point operations that a tail takes."""
    return 30.0 * places * states**2 * (2 * states if places == 1 else 8 * states + 500)


class AbsorptionTime:
    """The sum over j of left[j] u_j(t), where u_j' = rates[0] u_j + rates[1] u_(j-1) and u_j starts
    at right[j]. Here j is the number ahead in the queue.

    The whole generator is block Toeplitz, so its powers are polynomials in j, multiplied by FFT.
    It is squared again and again, so stiffness costs only its logarithm.
    """

    def __init__(self, left: Floats, rates: Floats, right: Floats) -> None:
        self._left, self._rates, self._right = left, rates[: len(left)], right
        self._step = 1 / (16 * np.abs(self._rates).sum(axis=(0, 2)).max())
        self._powers: list[Floats | Complexes] = []

    @property
    def is_cheap(self) -> bool:
        """Whether the tail can be had in a fraction of a second. Moments always can."""
        return tail_work(*self._left.shape) <= MOST_TAIL_WORK

    def moment(self, order: int) -> float:
        stay, moments = np.linalg.inv(-self._rates[0]), self._right
        for power in range(1, order + 1):
            moments = power * moments @ stay.T
            for place in range(1, len(moments)):
                moments[place] += stay @ (self._rates[1] @ moments[place - 1])
        return float(np.vdot(self._left, moments))

    def followed_by(self, service: MatrixExponential) -> "AbsorptionTime":
        """With a service time after it."""
        size, extra = self._right.shape[1], ((0, 0), (0, service.order))
        rates, right = np.pad(self._rates, (*extra, extra[1])), np.pad(self._right, extra)
        rates[0, :size, size:] = np.outer(-self._rates[0] @ self._right[0], service.start)
        rates[0, size:, size:], right[0, size:] = service.generator, service.mass
        return AbsorptionTime(np.pad(self._left, extra), rates, right)

    def tail(self, t: float) -> float:
        steps, rest = divmod(t, self._step)
        vector = self._series(self._right[:, :, None], rest)
        for doubling in range(int(steps).bit_length()):
            power = self._power(doubling)
            if power is None:
                return 0.0
            if int(steps) >> doubling & 1:
                vector = self._times(power, vector)
        value = float(np.vdot(self._left, vector))
        if (error := 2e-16 * steps * abs(value)) > 1e-7:
            return Approximate(
                value, f"the rates differ so widely that it is good to about {error:.0e}"
            )
        return value

    def tails(self, times: Floats) -> Floats:
        """Interpolated, to three or four digits."""
        known, logs = self._table
        return np.asarray(np.exp(np.interp(times, known, logs, right=-np.inf)))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        vector, steps = self._right[:, :, None], 0
        times, values = [0.0], [float(np.vdot(self._left, vector))]
        while values[-1] > 1e-12 * values[0] > 0:
            doubling = max(steps.bit_length() - 1 - _PER_OCTAVE, 0)
            if (power := self._power(doubling)) is None:
                break
            vector, steps = self._times(power, vector), steps + 2**doubling
            times.append(steps * self._step)
            values.append(float(np.vdot(self._left, vector)))
        return np.array(times), np.log(np.clip(np.minimum.accumulate(values), 1e-300, 1))

    def _power(self, doubling: int) -> Floats | Complexes | None:
        """The transform over j of exp(generator step 2^doubling); None once nothing is left."""
        if not self._powers:
            identity = np.zeros((len(self._left), *self._rates[0].shape))
            identity[0] = np.eye(len(identity[0]))
            self._powers.append(self._forward(self._series(identity, self._step)))
        while len(self._powers) <= doubling:
            last = self._powers[-1]
            if len(self._powers) > _MOST_DOUBLINGS or not _GONE < np.abs(last).max() < 1e100:
                return None
            self._powers.append(self._forward(self._back(last @ last)))
        return self._powers[doubling]

    def _series(self, start: Floats, time: float) -> Floats:
        total = start
        for order in range(_TERMS, 0, -1):
            change = self._rates[0] @ total
            if len(start) > 1:
                change[1:] += self._rates[1] @ total[:-1]
            total = start + change * (time / order)
        return total

    def _times(self, power: Floats | Complexes, vector: Floats) -> Floats:
        return self._back(power @ self._forward(vector))

    def _forward(self, blocks: Floats) -> Floats | Complexes:
        return blocks if len(blocks) == 1 else np.fft.rfft(blocks, self._length, axis=0)

    def _back(self, blocks: Floats | Complexes) -> Floats:
        if len(self._left) == 1:
            return blocks.real
        return np.fft.irfft(blocks, self._length, axis=0)[: len(self._left)]

    @cached_property
    def _length(self) -> int:
        """At least twice the places, and with small factors."""
        unit = 2 ** max(len(self._left).bit_length() - 3, 1)
        return int(unit * math.ceil(2 * len(self._left) / unit))
