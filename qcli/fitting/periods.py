"""The period of a log that has no calendar, from the peak of its spectrum."""

import math

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.tables.arrays import DAY, HOUR, MINUTE, WEEK

_MOST_BINS = 1 << 18
_PADDING = 4
_LEAST_CYCLES = 3
_BAND = 512
_ROUND_SPANS = (
    *(digit * 10.0**power for power in range(-9, 0) for digit in (1, 2, 5)),
    *(count * size for size in (1.0, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(DAY * 10.0**power for power in range(8)),
)


def round_span_below(limit: float) -> float:
    return max((span for span in _ROUND_SPANS if span <= limit), default=limit)


def step_for(period: float) -> float:
    """A round step that cuts the period into 16 to 60 parts, if there is one."""
    for step in reversed(_ROUND_SPANS):
        parts = period / step
        if 16 <= parts <= 60 and math.isclose(parts, round(parts)):
            return step
    return period / 24


def strongest_period(times: Floats) -> float | None:
    """The roundest period within the width of the highest peak, if any stands out of the noise."""
    if len(times) < 200 or not np.ptp(times):
        return None
    span = float(np.ptp(times))
    bins = min(1 << int(math.log2(len(times))), _MOST_BINS)
    counts = np.histogram(times, bins)[0]
    spectrum = np.fft.rfft(counts - counts.mean(), _PADDING * bins)
    power = np.abs(spectrum[: _PADDING * bins // 2]) ** 2
    # Bursts raise the noise at low frequencies, so each band has its own level.
    bands = np.median(power.reshape(-1, min(_BAND, len(power))), axis=1) / math.log(2)
    noise = np.repeat(np.maximum(bands, len(times)), len(power) // len(bands))
    peaks = np.where(power > 1.5 * (math.log(bins) + 7) * noise, power, 0.0)
    peaks[_PADDING * len(times) // 4 :] = 0  # that would be the rhythm of single arrivals
    top = int(peaks[:-1].argmax())
    if top < _LEAST_CYCLES * _PADDING:
        return None
    before, at, after = power[top - 1 : top + 2]
    cycles = (top + (after - before) / (2 * (2 * at - before - after) or 1.0)) / _PADDING
    return _roundest(span / cycles, 0.25 / cycles)


def _roundest(seconds: float, tolerance: float) -> float:
    for digits in range(1, 10):
        for size in (WEEK, DAY, HOUR, MINUTE, 1.0):
            amount = float(f"{seconds / size:.{digits}g}")
            whole = amount == round(amount) or size == 1
            if whole and abs(amount * size / seconds - 1) <= tolerance:
                return amount * size
    return seconds
