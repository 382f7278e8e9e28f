"""Finding the period of a log without a calendar from its periodogram, and choosing round steps."""

import math

import numpy as np

from qcli.numerics.arrays import Floats
from qcli.tables.time_units import DAY, HOUR, MINUTE, WEEK

_MAX_BINS = 1 << 18
_PADDING = 4  # zero padding, which interpolates the periodogram
_MIN_CYCLES = 3
_BAND_SIZE = 512  # frequencies that share one estimate of the noise
_ROUND_DURATIONS = (
    *(digit * 10.0**power for power in range(-9, 0) for digit in (1, 2, 5)),
    *(count * size for size in (1.0, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(DAY * 10.0**power for power in range(8)),
)


def round_duration_below(limit: float) -> float:
    """Return the longest round duration, such as 15 min or 6 h, that is at most `limit`."""
    return max((span for span in _ROUND_DURATIONS if span <= limit), default=limit)


def step_for(period: float) -> float:
    """Return a round step that divides the period into 16 to 60 parts, or else a 24th of it."""
    for step in reversed(_ROUND_DURATIONS):
        parts = period / step
        if 16 <= parts <= 60 and math.isclose(parts, round(parts)):
            return step
    return period / 24


def strongest_period(times: Floats) -> float | None:
    """Return the period of the highest significant peak of the periodogram, or None.

    The peak is located by parabolic interpolation, and the period is rounded within the width of
    the peak. The significance threshold is a heuristic.
    """
    if len(times) < 200 or not np.ptp(times):
        return None
    span = float(np.ptp(times))
    bins = min(1 << int(math.log2(len(times))), _MAX_BINS)
    counts = np.histogram(times, bins)[0]
    spectrum = np.fft.rfft(counts - counts.mean(), _PADDING * bins)
    power = np.abs(spectrum[: _PADDING * bins // 2]) ** 2
    # Bursts raise the noise at low frequencies, so each band has its own level.
    bands = np.median(power.reshape(-1, min(_BAND_SIZE, len(power))), axis=1) / math.log(2)
    noise = np.repeat(np.maximum(bands, len(times)), len(power) // len(bands))
    peaks = np.where(power > 1.5 * (math.log(bins) + 7) * noise, power, 0.0)
    peaks[_PADDING * len(times) // 4 :] = 0  # these reflect the spacing of single arrivals
    top = int(peaks[:-1].argmax())
    if top < _MIN_CYCLES * _PADDING:
        return None
    before, at, after = power[top - 1 : top + 2]
    cycles = (top + (after - before) / (2 * (2 * at - before - after) or 1.0)) / _PADDING
    return _roundest(span / cycles, 0.25 / cycles)


def _roundest(seconds: float, tolerance: float) -> float:
    """Return the duration with the fewest digits within a relative tolerance of `seconds`."""
    for digits in range(1, 10):
        for size in (WEEK, DAY, HOUR, MINUTE, 1.0):
            amount = float(f"{seconds / size:.{digits}g}")
            whole = amount == round(amount) or size == 1
            if whole and abs(amount * size / seconds - 1) <= tolerance:
                return amount * size
    return seconds
