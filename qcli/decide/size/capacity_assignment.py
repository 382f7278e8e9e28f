"""The capacity assignment problem: split a budget among links to minimize the mean delay.

Each link is taken as M/M/c. At the optimum, the marginal value of capacity is the same on every
link. For single channels that are one-way, or equally loaded both ways, this is Kleinrock's (1964)
square-root assignment.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from qcli.numerics.erlang import erlang_b
from qcli.numerics.roots import find_root


class LinkTraffic(NamedTuple):
    """The traffic in each direction of a link, in size per unit of time."""

    carried: tuple[float, ...]
    channels: int = 1

    @property
    def width(self) -> int:
        """The number of channels in all directions, each of which uses up budget."""
        return self.channels * len(self.carried)

    @property
    def needed(self) -> float:
        """The capacity of a channel at which the busier direction saturates."""
        return max(self.carried) / self.channels


def saturating_budget(links: Sequence[LinkTraffic]) -> float:
    """The total capacity at which every link is exactly saturated."""
    return math.fsum(link.needed * link.width for link in links)


def assign_capacities(links: Sequence[LinkTraffic], budget: float) -> list[float]:
    """The optimal capacity of one channel of each link, found by a search on the Lagrange
    multiplier.

    Every link must carry traffic, and the budget must exceed `saturating_budget`.
    """
    spare = budget - saturating_budget(links)

    def spares(price: float) -> list[float]:
        return [_spare_at(link, price) for link in links]

    def spent(found: list[float]) -> float:
        return math.fsum(extra * link.width for extra, link in zip(found, links, strict=True))

    guess = (math.fsum(link.width * math.sqrt(link.needed) for link in links) / spare) ** 2
    found = spares(_solve_decreasing(lambda price: spent(spares(price)), spare, guess))
    scale = spare / spent(found)
    return [link.needed + extra * scale for link, extra in zip(links, found, strict=True)]


def _spare_at(link: LinkTraffic, price: float) -> float:
    """The spare capacity at which the marginal saving equals the marginal cost at this price."""
    square_root = math.sqrt(link.needed / price)
    if link.channels == 1 and len(set(link.carried)) == 1:
        return square_root

    def marginal_saving(spare: float) -> float:
        step = spare * 1e-4
        return (_mean_number(link, spare - step) - _mean_number(link, spare + step)) / (2 * step)

    return _solve_decreasing(marginal_saving, price * link.width, square_root)


def _mean_number(link: LinkTraffic, spare: float) -> float:
    """The mean number of messages on the link, by the Erlang C formula.

    By Little's law, the mean delay in the net is proportional to the sum over all links.
    """
    total, capacity = 0.0, link.needed + spare
    for carried in link.carried:
        load = carried / capacity
        blocking = erlang_b(link.channels, load)
        # servers - load, written so that a small spare capacity is not lost to rounding
        idle = (link.channels * spare + (max(link.carried) - carried)) / capacity
        total += load + load * blocking * link.channels / (idle + load * blocking) / idle
    return total


def _solve_decreasing(decreasing: Callable[[float], float], target: float, guess: float) -> float:
    """The argument at which a positive, decreasing function equals `target`."""
    low = high = guess
    while decreasing(low) < target:
        low /= 4
    while decreasing(high) > target:
        high *= 4
    return find_root(lambda at: math.log(decreasing(at) / target), low, high, rtol=1e-10)
