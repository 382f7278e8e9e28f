"""Ratio estimators over independent parts, with and without control variates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Array, Floats
from qcli.simulation.statistics.student import t_value

_MIN_GAIN = 1.5  # a smaller gain may be due to noise in the residuals
_MIN_EVENNESS = 0.6  # controls are not used for events that few parts saw
_UNSEEN_CLUSTER = 2.0  # the upper bound allows for one more cluster, this many times the usual size
_IMPLAUSIBLE = 6.0  # a control this many standard errors from 0 depends on unseen events


class Regression(NamedTuple):
    """A least-squares fit on the controls, as linear maps that apply to any response."""

    weights: Floats  # these give the intercept
    residuals: Floats  # a matrix that gives each part's share in the intercept's error
    jackknife: Floats  # the same, from the change in the intercept when that part is left out
    dof: int


def regression(controls: Floats) -> Regression | None:
    """Regress on a constant and the columns of `controls`, which are in order of usefulness.

    Degenerate and redundant columns are dropped. Return None if no column is left.
    """
    parts = len(controls)
    spread = controls.std(axis=0)
    usable = np.isfinite(spread) & (spread > 0)
    usable &= np.abs(controls.mean(axis=0)) * np.sqrt(parts) < _IMPLAUSIBLE * spread
    design = np.column_stack([np.ones(parts), controls[:, usable] / spread[usable]])[:, :parts]
    independent = np.abs(np.diag(np.linalg.qr(design, mode="r"))) > 1e-5 * np.sqrt(parts)
    design = design[:, independent][:, : 1 + parts // 3]
    if design.shape[1] < 2 or parts > 2_000:
        return None
    inverse = np.linalg.pinv(design)
    dof = parts - design.shape[1]
    scale = np.sqrt(inverse[0] @ inverse[0] / dof)
    unexplained = np.eye(parts) - design @ inverse
    left_out = inverse[0] / np.maximum(np.diag(unexplained), 1e-9)
    return Regression(inverse[0], scale * unexplained, left_out[:, None] * unexplained, dof)


@dataclass
class Ratios:
    """Ratio estimates, with one entry for each query."""

    value: Floats
    influence: Floats  # by part and query; their squares add up to the variance
    dof: Array
    gain: Floats  # the variance without controls divided by this one
    evenness: Floats  # 1 if all parts saw the event equally, 1/parts if only one saw it
    is_count: Array  # no part has a negative amount, as can happen under overload
    is_share: bool

    @property
    def error(self) -> Floats:
        """The standard errors."""
        return np.asarray(np.sqrt((self.influence**2).sum(axis=0)))

    def t(self, confidence: float) -> Floats:
        """Return the critical values of Student's t."""
        degrees, which = np.unique(self.dof, return_inverse=True)
        return np.array([t_value(confidence, int(n)) for n in degrees])[which]

    def bounds(self, confidence: float) -> tuple[Floats, Floats]:
        """Return the confidence bounds.

        With controls they use Student's t. Without, they form a gamma interval (after Fay and Feuer
        1997), which is skewed when events are few and otherwise agrees with t.
        """
        t, error = self.t(confidence), self.error
        flipped = self.is_share & (self.value > 0.5)
        seen = np.where(flipped, 1 - self.value, self.value)
        events = (seen / error) ** 2
        below = seen * np.maximum(_gamma_quantile_root(events, -t), 0) ** 3
        more = events + _UNSEEN_CLUSTER
        above = (
            seen
            * more
            / events
            * _gamma_quantile_root(more**2 / (events + _UNSEEN_CLUSTER**2), t) ** 3
        )
        low, high = np.where(flipped, 1 - above, below), np.where(flipped, 1 - below, above)
        is_skewed = (self.gain == 1) & (seen > 0) & (error > 0) & self.is_count
        low = np.where(is_skewed, low, self.value - t * error)
        return low, np.where(is_skewed, high, self.value + t * error)


def _gamma_quantile_root(shape: Floats, t: Floats) -> Floats:
    """Return the cube root of a gamma quantile over its mean (Wilson and Hilferty 1931)."""
    return np.asarray(1 - 1 / (9 * shape) + t / (3 * np.sqrt(shape)))


def ratios(
    numerator: Floats,
    denominator: Floats,
    fits: list[Regression | None],
    which: Array,
    *,
    is_share: bool,
) -> Ratios:
    """Estimate sum(numerator) / sum(denominator), with delta-method errors.

    Both arrays are indexed by part and query. `which` selects each query's regression in `fits`.
    """
    parts, count = numerator.shape
    value = numerator.sum(axis=0) / denominator.sum(axis=0)
    influence = (
        (numerator - value * denominator)
        / denominator.sum(axis=0)
        * np.sqrt(parts / max(parts - 1, 1))
    )
    event = np.where(is_share & (value > 0.5), denominator - numerator, numerator)
    evenness = np.nan_to_num(event.sum(axis=0) ** 2 / (event**2).sum(axis=0) / parts)
    dof, is_count = np.full(count, parts - 1), (event + 1e-9 * denominator).min(axis=0) >= 0
    found = Ratios(value, influence, dof, np.ones(count), evenness, is_count, is_share)
    plain = found.error**2
    for index, fit in enumerate(fits):
        chosen = np.flatnonzero((which == index) & (evenness > _MIN_EVENNESS))
        if fit and len(chosen):
            _control(
                found, fit, numerator[:, chosen], denominator[:, chosen], chosen, plain[chosen]
            )
    return found


def _control(
    found: Ratios,
    fit: Regression,
    numerator: Floats,
    denominator: Floats,
    chosen: Array,
    plain: Floats,
) -> None:
    """Replace the `chosen` estimates by controlled ones, where that reduces the variance enough."""
    weight = fit.weights @ denominator
    value = fit.weights @ numerator / weight
    influence = fit.residuals @ (numerator - value * denominator) / weight
    if found.is_share:
        # A share is far from linear in the controls, and a few parts with long services dominate
        # the fit. The jackknife detects that, in its variance and in its estimate of the bias.
        changes = fit.jackknife @ (numerator - value * denominator) / weight
        usual = np.maximum((influence**2).sum(axis=0), 1e-300)
        conservative = np.maximum(usual, (changes**2).sum(axis=0)) + changes.sum(axis=0) ** 2
        influence = influence * np.sqrt(conservative / usual)
    gain = plain / np.maximum((influence**2).sum(axis=0), 1e-300)
    better = (gain > _MIN_GAIN) & (weight > 0) & (value > 0) & (plain > (1e-12 * value) ** 2)
    at = chosen[better]
    found.value[at], found.influence[:, at] = value[better], influence[:, better]
    found.gain[at], found.dof[at] = gain[better], fit.dof
