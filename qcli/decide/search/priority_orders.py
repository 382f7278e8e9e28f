"""Alternative priority orders of the classes, starting with the nearest to the present one."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations

Ranks = tuple[int, ...]  # for each class; 1 is the most urgent

_ALL_ORDERS_UP_TO = 4  # classes
_MAX_LEVELS = 12  # at which one class is tried


def other_orders(present: Ranks, favoured: Sequence[int]) -> list[Ranks]:
    """The orders in which some `favoured` class overtakes another, or becomes equal to it."""
    found = dict.fromkeys(map(dense_ranks, _candidates(present, favoured)))
    useful = [order for order in found if any(_gains(present, order, c) for c in favoured)]
    return sorted(useful, key=lambda order: _distance(present, order))


def _candidates(present: Ranks, favoured: Sequence[int]) -> Iterator[Sequence[float]]:
    """Each move of one favoured class, equal priorities, and every order of a few classes."""
    levels = sorted(set(present))[:_MAX_LEVELS]
    places = [level + shift for level in levels for shift in (-0.5, 0.0)]
    for index in favoured:
        yield from ((*present[:index], place, *present[index + 1 :]) for place in places)
    yield [1] * len(present)
    if len(present) <= _ALL_ORDERS_UP_TO:
        yield from permutations(range(len(present)))


def dense_ranks(ranks: Sequence[float]) -> Ranks:
    """The same order with the ranks 1, 2, 3 and so on."""
    levels = {level: rank for rank, level in enumerate(sorted(set(ranks)), 1)}
    return tuple(levels[rank] for rank in ranks)


def _compare(ranks: Ranks, one: int, other: int) -> int:
    """1 if class `one` has the higher priority, -1 if `other` has, and 0 if they are equal."""
    return (ranks[one] < ranks[other]) - (ranks[one] > ranks[other])


def _gains(present: Ranks, order: Ranks, index: int) -> bool:
    others = range(len(present))
    return any(_compare(order, index, other) > _compare(present, index, other) for other in others)


def _distance(present: Ranks, order: Ranks) -> int:
    """The Kemeny distance between two orders: the pairs that differ, with a tie counting half."""
    pairs = combinations(range(len(present)), 2)
    return sum(abs(_compare(present, *pair) - _compare(order, *pair)) for pair in pairs)
