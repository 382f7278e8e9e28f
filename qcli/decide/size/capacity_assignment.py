"""The split of a budget of capacity among links that gives the least mean delay.

Each link is taken as M/M/c. The delay is least when a last bit of capacity is worth as much on
one link as on any other. For single channels that carry as much both ways, or run one way, this is
Kleinrock's (1964) square-root assignment.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from qcli.numerics.roots import find_root


class LinkTraffic(NamedTuple):
    """What a link carries in each of its directions, in size per unit of time."""

    carried: tuple[float, ...]
    channels: int = 1

    @property
    def width(self) -> int:
        """The channels that one capacity is paid for on."""
        return self.channels * len(self.carried)

    @property
    def needed(self) -> float:
        """The capacity of a channel at which the busier direction saturates."""
        return max(self.carried) / self.channels


def saturating_budget(links: Sequence[LinkTraffic]) -> float:
    return math.fsum(link.needed * link.width for link in links)


def assign_capacities(links: Sequence[LinkTraffic], budget: float) -> list[float]:
    """The capacity of one channel of each link. All carry something, and the budget suffices."""
    spare = budget - saturating_budget(links)

    def spares(price: float) -> list[float]:
        return [_spare_at(link, price) for link in links]

    def spent(found: list[float]) -> float:
        return math.fsum(extra * link.width for extra, link in zip(found, links, strict=True))

    guess = (math.fsum(link.width * math.sqrt(link.needed) for link in links) / spare) ** 2
    found = spares(_where_falling(lambda price: spent(spares(price)), spare, guess))
    scale = spare / spent(found)
    return [link.needed + extra * scale for link, extra in zip(links, found, strict=True)]


def _spare_at(link: LinkTraffic, price: float) -> float:
    """The spare capacity at which a little more saves just what it costs."""
    square_root = math.sqrt(link.needed / price)
    if link.channels == 1 and len(set(link.carried)) == 1:
        return square_root

    def saving(spare: float) -> float:
        step = spare * 1e-4
        return (_present(link, spare - step) - _present(link, spare + step)) / (2 * step)

    return _where_falling(saving, price * link.width, square_root)


def _present(link: LinkTraffic, spare: float) -> float:
    """The mean number of messages on the link, to which their delay is proportional."""
    total, capacity = 0.0, link.needed + spare
    for carried in link.carried:
        load, lost = carried / capacity, 1.0
        for channel in range(1, link.channels + 1):
            lost = load * lost / (channel + load * lost)
        idle = (link.channels * spare + (max(link.carried) - carried)) / capacity
        total += load + load * lost * link.channels / (idle + load * lost) / idle
    return total


def _where_falling(falling: Callable[[float], float], target: float, guess: float) -> float:
    low = high = guess
    while falling(low) < target:
        low /= 4
    while falling(high) > target:
        high *= 4
    return find_root(lambda at: math.log(falling(at) / target), low, high, rtol=1e-10)
