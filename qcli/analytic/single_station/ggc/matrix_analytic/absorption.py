"""The waiting time in a QBD queue, as the time to absorption of a tagged task."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.phases import MatrixExponential
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Complexes, Floats

_TERMS = 9  # of the Taylor series, over a step in which the generator's norm is 1/16
_PER_OCTAVE = 4  # a table has 2^4 points between one time and twice that
_MAX_DOUBLINGS = 70
_NEGLIGIBLE = 1e-18
MAX_TAIL_WORK = 1e10


def tail_work(positions: int, states: int) -> float:
    """Estimate the floating-point operations needed for a tail probability."""
    return 30.0 * positions * states**2 * (2 * states if positions == 1 else 8 * states + 500)


class AbsorptionTime:
    """A time whose tail is the sum over j of left[j] u_j(t), where j is the number ahead in the
    queue.

    Here u_j' = rates[0] u_j + rates[1] u_(j-1) and u_j(0) = right[j]. The generator is block
    Toeplitz, so its powers are polynomials in j, which are multiplied by FFT. The matrix
    exponential uses scaling and squaring, so the cost grows only with the logarithm of the
    stiffness.
    """

    def __init__(self, left: Floats, rates: Floats, right: Floats) -> None:
        self._left, self._rates, self._right = left, rates[: len(left)], right
        self._step = 1 / (16 * np.abs(self._rates).sum(axis=(0, 2)).max())
        self._powers: list[Floats | Complexes] = []

    @property
    def is_cheap(self) -> bool:
        """Whether a tail takes only a fraction of a second. Moments are always cheap."""
        return tail_work(*self._left.shape) <= MAX_TAIL_WORK

    def moment(self, order: int) -> float:
        fundamental, moments = np.linalg.inv(-self._rates[0]), self._right
        for power in range(1, order + 1):
            moments = power * moments @ fundamental.T
            for position in range(1, len(moments)):
                moments[position] += fundamental @ (self._rates[1] @ moments[position - 1])
        return float(np.vdot(self._left, moments))

    def followed_by(self, service: MatrixExponential) -> "AbsorptionTime":
        """Return the distribution of this time plus an independent service time."""
        size, extra = self._right.shape[1], ((0, 0), (0, service.order))
        rates, right = np.pad(self._rates, (*extra, extra[1])), np.pad(self._right, extra)
        rates[0, :size, size:] = np.outer(-self._rates[0] @ self._right[0], service.start)
        rates[0, size:, size:], right[0, size:] = service.generator, service.mass
        return AbsorptionTime(np.pad(self._left, extra), rates, right)

    def tail(self, t: float) -> float:
        """Return P(time > t)."""
        steps, remainder = divmod(t, self._step)
        vector = self._series(self._right[:, :, None], remainder)
        for doubling in range(int(steps).bit_length()):
            power = self._power(doubling)
            if power is None:
                return 0.0
            if int(steps) >> doubling & 1:
                vector = self._multiply(power, vector)
        value = float(np.vdot(self._left, vector))
        if (error := 2e-16 * steps * abs(value)) > 1e-7:
            return Approximate(
                value, f"the rates differ so widely that the error is about {error:.0e}"
            )
        return value

    def tails(self, times: Floats) -> Floats:
        """Return the tail at each of `times`, interpolated to three or four digits."""
        known, logs = self._table
        return np.asarray(np.exp(np.interp(times, known, logs, right=-np.inf)))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Times on a roughly geometric grid, and the log of the tail at each."""
        vector, steps = self._right[:, :, None], 0
        times, values = [0.0], [float(np.vdot(self._left, vector))]
        while values[-1] > 1e-12 * values[0] > 0:
            doubling = max(steps.bit_length() - 1 - _PER_OCTAVE, 0)
            if (power := self._power(doubling)) is None:
                break
            vector, steps = self._multiply(power, vector), steps + 2**doubling
            times.append(steps * self._step)
            values.append(float(np.vdot(self._left, vector)))
        return np.array(times), np.log(np.clip(np.minimum.accumulate(values), 1e-300, 1))

    def _power(self, doubling: int) -> Floats | Complexes | None:
        """Return the FFT over j of exp(generator * step * 2^doubling), or None if negligible."""
        if not self._powers:
            identity = np.zeros((len(self._left), *self._rates[0].shape))
            identity[0] = np.eye(len(identity[0]))
            self._powers.append(self._fft(self._series(identity, self._step)))
        while len(self._powers) <= doubling:
            last = self._powers[-1]
            if len(self._powers) > _MAX_DOUBLINGS or not _NEGLIGIBLE < np.abs(last).max() < 1e100:
                return None
            self._powers.append(self._fft(self._inverse_fft(last @ last)))
        return self._powers[doubling]

    def _series(self, start: Floats, time: float) -> Floats:
        """Apply exp(generator * time) to `start`, by the Taylor series."""
        total = start
        for order in range(_TERMS, 0, -1):
            change = self._rates[0] @ total
            if len(start) > 1:
                change[1:] += self._rates[1] @ total[:-1]
            total = start + change * (time / order)
        return total

    def _multiply(self, power: Floats | Complexes, vector: Floats) -> Floats:
        return self._inverse_fft(power @ self._fft(vector))

    def _fft(self, blocks: Floats) -> Floats | Complexes:
        return blocks if len(blocks) == 1 else np.fft.rfft(blocks, self._fft_length, axis=0)

    def _inverse_fft(self, blocks: Floats | Complexes) -> Floats:
        if len(self._left) == 1:
            return blocks.real
        return np.fft.irfft(blocks, self._fft_length, axis=0)[: len(self._left)]

    @cached_property
    def _fft_length(self) -> int:
        """An FFT length with small prime factors that is at least twice the number of positions."""
        unit = 2 ** max(len(self._left).bit_length() - 3, 1)
        return int(unit * math.ceil(2 * len(self._left) / unit))
