"""Other orders of priority, the nearest to the present one first."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

Ranks = tuple[int, ...]  # for each class; 1 is the most urgent

_ALL_ORDERS_UP_TO = 4  # classes
_MOST_LEVELS = 12  # that one class is tried at


def other_orders(present: Ranks, favoured: Sequence[int]) -> list[Ranks]:
    """Orders in which some `favoured` class passes, or draws level with, another."""
    found = dict.fromkeys(map(_dense, _candidates(present, favoured)))
    useful = [order for order in found if any(_gains(present, order, c) for c in favoured)]
    return sorted(useful, key=lambda order: _distance(present, order))


def _candidates(present: Ranks, favoured: Sequence[int]) -> Iterator[Sequence[float]]:
    levels = sorted(set(present))[:_MOST_LEVELS]
    places = [level + shift for level in levels for shift in (-0.5, 0.0)]
    for index in favoured:
        yield from ((*present[:index], place, *present[index + 1 :]) for place in places)
    yield [1] * len(present)
    if len(present) <= _ALL_ORDERS_UP_TO:
        yield from permutations(range(len(present)))


def _dense(ranks: Sequence[float]) -> Ranks:
    levels = {level: rank for rank, level in enumerate(sorted(set(ranks)), 1)}
    return tuple(levels[rank] for rank in ranks)


def _order(ranks: Ranks, one: int, other: int) -> int:
    return (ranks[one] < ranks[other]) - (ranks[one] > ranks[other])


def _gains(present: Ranks, order: Ranks, index: int) -> bool:
    others = range(len(present))
    return any(_order(order, index, other) > _order(present, index, other) for other in others)


def _distance(present: Ranks, order: Ranks) -> int:
    pairs = combinations(range(len(present)), 2)
    return sum(abs(_order(present, *pair) - _order(order, *pair)) for pair in pairs)
