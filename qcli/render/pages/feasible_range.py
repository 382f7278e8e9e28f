"""The sentence in which `standards-check` gives a scenario's feasible range of load and pace."""

import math

from qcli.decide.check.check import ScenarioVerdict
from qcli.decide.check.feasible_range import FACTORS, Factor
from qcli.decide.core.overrides import round_significant
from qcli.decide.search.boundary import Boundary
from qcli.decide.search.factor import FeasibleInterval

_WIDE_ERROR = 0.25  # with a larger relative error, a boundary is shown by its confidence interval
# For each factor: the phrase for an amount, its words for a fall and a rise, and for no limit.
_WORDS = {
    "load": ("{} arrivals", "fewer", "more", "at any arrival rate"),
    "pace": ("service {}", "slower", "faster", "at any speed of service"),
}


def feasible_range_text(scenario: ScenarioVerdict) -> str | None:
    """Such as "The standards would hold with 9.3% fewer arrivals, or with service 9.7% faster."."""
    found = scenario.feasible_range
    intervals = {factor: found.nearest(factor) for factor in FACTORS}
    phrases = [_phrase(factor, interval) for factor, interval in intervals.items() if interval]
    infeasible = [factor for factor in found.ranges if not intervals[factor]]
    if not phrases:
        if len(infeasible) < len(FACTORS):
            return None
        tried = " that was tried" if scenario.searched else ""
        return f"No change{tried} in arrivals alone, or in speed alone, meets all the standards."
    verb = "still hold" if scenario.verdict == "compatible" else "would hold"
    how = " (by simulation)" if scenario.range_quality == "simulated" else ""
    text = f"The standards {verb} {', or '.join(phrases)}{how}."
    if "pace" not in infeasible:
        return text
    tried = " that was tried" if found.ranges["pace"].scan else " alone"
    return f"{text} No change of speed{tried} meets them all."


def _phrase(factor: Factor, interval: FeasibleInterval) -> str:
    """Such as `with 19.7% to 63.5% fewer arrivals`, or `with service up to 12.0% slower`."""
    template, fall, rise, unlimited = _WORDS[factor]
    if math.isclose(interval.low.value, interval.high.value, rel_tol=1e-7):
        return f"at a {factor} of exactly {interval.low.value:.8g}"
    ends = [end for end in interval if 0 < end.value < math.inf]
    if not ends:
        return unlimited
    amounts = [_percentage(end, interval) for end in ends]
    # An end at exactly 1 takes the word of the side on which the interval lies.
    words = [
        rise if end.value > 1 or (end.value == 1 and end is interval.low) else fall for end in ends
    ]
    if len(ends) == 1:
        is_allowance = (words[0] == rise) == (ends[0] is interval.high)
        amount = f"{'up to ' if is_allowance else ''}{amounts[0]} {words[0]}"
    elif words[0] != words[1]:
        amount = f"between {amounts[0]} {fall} and {amounts[1]} {rise}"
    else:
        smaller, larger = amounts if words[0] == rise else reversed(amounts)
        amount = f"{smaller} to {larger} {words[0]}"
    remarks = [remark for end in ends if (remark := _remark(factor, end))]
    return f"with {template.format(amount)}" + (f" ({'; '.join(remarks)})" if remarks else "")


def _percentage(end: Boundary, interval: FeasibleInterval) -> str:
    """The change from a factor of 1. An exact one is rounded into the interval, to be usable."""
    change = 100 * (end.value - 1)
    if end.cause and end.error is not None:
        if _is_vague(end):
            return f"about {abs(change):,.0f}%"
        error = round_significant(100 * max(end.error, end.value / 1000), 1, math.inf)
        decimals = max(-math.floor(math.log10(error)), 0)
        return f"{abs(change):,.{decimals}f} ± {error:,.{decimals}f}%"
    inwards = math.ceil if end is interval.low else math.floor
    for decimals in range(0 if change >= 100 else 1, 9):
        rounded = inwards(round(change * 10**decimals, 6)) / 10**decimals
        tolerance = min(end.value / 100, (interval.high.value - interval.low.value) / 2)
        if abs(rounded - change) / 100 <= tolerance and (rounded or not change):
            break
    return f"{abs(rounded):,.{decimals}f}".removesuffix(".0") + "%"


def _is_vague(end: Boundary) -> bool:
    return bool(end.confidence_interval) and (end.error or 0.0) > _WIDE_ERROR * end.value


def _remark(factor: Factor, end: Boundary) -> str | None:
    if end.cause is None:
        return f"saturation is at a {factor} of {end.value:.4g}"
    if end.confidence_interval and _is_vague(end):
        low, high = end.confidence_interval
        return f"the limit is at a {factor} between {low:.2g} and {high:.2g}"
    return None
