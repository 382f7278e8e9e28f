"""Batches of transitions. The chain's rules act on whole batches, so NumPy does the work."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcli.numerics.arrays import Bools, Floats, Ints

StateRows = NDArray[np.int32]  # one state per row


@dataclass(slots=True)
class Transitions:
    """Transitions under construction, from the states numbered `source` to the states `rows`.

    A rule that receives a batch may modify it in place. `channel` identifies the profile that
    multiplies the rates (see `Regime.factors`); 0 means none.
    """

    source: Ints
    rows: StateRows
    rate: Floats
    channel: int = 0

    def __bool__(self) -> bool:
        return len(self.source) > 0

    def at(self, index: Ints) -> "Transitions":
        """A copy of the transitions at these indices."""
        return Transitions(
            self.source[index], self.rows.take(index, 0), self.rate[index], self.channel
        )

    def none(self) -> "Transitions":
        """An empty batch on the same channel."""
        return Transitions(self.source[:0], self.rows[:0], self.rate[:0], self.channel)

    def split(self, mask: Bools) -> tuple["Transitions", "Transitions"]:
        """The transitions for which `mask` is true, and the rest."""
        chosen = mask.nonzero()[0]
        if len(chosen) == len(mask):
            return self, self.none()
        if len(chosen) == 0:
            return self.none(), self
        return self.at(chosen), self.at((~mask).nonzero()[0])

    def times(self, factor: float | NDArray[Any]) -> "Transitions":
        """A copy with the rates multiplied by `factor`, omitting those whose rate becomes 0."""
        scaled = Transitions(self.source, self.rows, self.rate * factor, self.channel)
        return scaled.at(scaled.rate.nonzero()[0])

    def join(self, parts: Iterable["Transitions"]) -> "Transitions":
        """Concatenate `parts`, which must be on this batch's channel."""
        kept = [part for part in parts if part]
        if len(kept) < 2:
            return kept[0] if kept else self.none()
        return Transitions(
            np.concatenate([part.source for part in kept]),
            np.concatenate([part.rows for part in kept]),
            np.concatenate([part.rate for part in kept]),
            self.channel,
        )

    def merged(self) -> "Transitions":
        """Combine transitions that have the same source and target, by adding their rates."""
        keys = fingerprints(self.rows) + self.source * 0x2545F4914F6CDD1D
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(keys):
            return self
        merged = self.at(first)
        merged.rate = np.bincount(inverse, self.rate).astype(float)
        return merged


def fingerprints(rows: StateRows) -> Ints:
    """A 64-bit hash of each state. A million states collide with probability about 1e-7."""
    return np.asarray(np.einsum("ij,j->i", rows, _multipliers(rows.shape[1])))  # avoids a copy


@cache
def _multipliers(columns: int) -> Ints:
    """One pseudo-random odd multiplier per column, from Vigna's SplitMix64 generator."""
    z = np.arange(1, columns + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray((z ^ (z >> np.uint64(31))) | np.uint64(1)).view(np.int64)
