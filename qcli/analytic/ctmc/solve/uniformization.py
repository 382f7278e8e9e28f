"""The forward equations under a constant generator G: rows times exp(G t), by uniformization.

Every term is a sum of products of numbers that are not negative, so nothing cancels. Where the
chain is small and the time long, the matrix of a short step is squared into that of a long one.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.numerics import poisson
from qcli.numerics.arrays import Floats

_LARGEST_DENSE = 1_500
_FIRST_LEAP = 4.0  # moves of the uniformized chain in the step that is squared
_AT_REST = 1e-45  # the rate of uniformization of a chain that never moves
_MOST_MOVES = 1e9  # each adds a rounding error of 1e-16
_BLOCK = 200_000  # numbers held at once
_UNDERFLOW = 1e-100  # smaller entries go to 0, since denormal products are very slow


class Uniformization(ABC):
    def __init__(self, size: int, rate: float, entries: int, effort: ChainBudget) -> None:
        self.size, self.rate, self._entries, self._effort = size, rate or _AT_REST, entries, effort
        self._leap: tuple[float, Floats] | None = None
        self._uses = 0

    @abstractmethod
    def _step(self, rows: Floats) -> Floats:
        """rows (I + G / rate)."""

    def advance(self, rows: Floats, time: float) -> tuple[Floats, Floats]:
        """The rows after `time`, and their integral up to then."""
        if self.rate * time > _MOST_MOVES:
            raise TooLargeError("the time is too long for rounding to be kept small")
        self._uses += 1
        count = rows.size // self.size
        _, squarings = self._plan(time, count)
        if squarings is not None:
            self._leap = self._build_leap(time, squarings)
        if self._leap is None or time < self._leap[0] * (1 - 1e-12):
            return self._after(rows, time)
        length, matrix = self._leap
        leaps = int(time / length * (1 + 1e-12))
        self._effort.spend(leaps * self._product_cost(count))
        passed = np.zeros(rows.shape)
        for leap in range(leaps):
            passed += rows
            rows = rows @ matrix
            if leap % 4 == 0:
                rows[rows < _UNDERFLOW] = 0.0
        rest = time - leaps * length
        end, more = self._after(rows, rest) if rest > 1e-12 * time else (rows, 0.0)
        return end, self._after(passed, length)[1] + more

    def gathering(self, row: Floats, source: Floats, time: float) -> Floats:
        """The row after `time`, while `source` flows into it."""
        if self.size <= _LARGEST_DENSE:
            moved, gained = self.advance(np.array([row, source]), time)
            return np.asarray(moved[0] + gained[1])
        self._effort.spend(self._series_cost(time, 1))
        found, source = np.zeros(self.size), source / self.rate
        # In a chain that hardly moves, the first step has a tiny weight but carries all the gain.
        negligible = 1e-18 * min(self.rate * time, 1.0)
        for weight in poisson.weights(np.array([self.rate * time]))[0].tolist():
            if weight > negligible:
                found += weight * row
            row = self._step(row) + source
        return found

    def cost(self, time: float) -> float:
        return self._plan(time, 1)[0]

    def at(self, row: Floats, times: Floats) -> tuple[Floats, Floats]:
        """One row at several times, and its integral up to each."""
        self._effort.require(self._series_cost(float(times.max()), len(times)))
        weights = poisson.weights(self.rate * times)
        found = self._series(
            row, np.concatenate([weights, poisson.tail_probabilities(weights) / self.rate])
        )
        return found[: len(times)], found[len(times) :]

    def each(self, rows: Floats, times: Floats) -> Floats:
        """Each row after its own time."""
        self._effort.spend(1.3 * self._series_cost(float(times.max()), len(rows)))
        found = np.zeros(rows.shape)
        for weights in poisson.weights(self.rate * times).T:
            found += weights[:, None] * rows
            rows = self._step(rows)
        return found

    def _after(self, rows: Floats, time: float) -> tuple[Floats, Floats]:
        self._effort.require(self._series_cost(time, rows.size // self.size))
        weights = poisson.weights(np.array([self.rate * time]))[0]
        end, integral = self._series(
            rows, np.array([weights, poisson.tail_probabilities(weights) / self.rate])
        )
        return end, integral

    def _series(self, rows: Floats, weights: Floats) -> Floats:
        """For each row of weights, the weighted sum of the rows after 0, 1, 2, ... steps."""
        steps = weights.shape[1]
        self._effort.spend(
            steps * (self._step_cost(rows.size // self.size) + 1e-10 * weights.shape[0] * rows.size)
        )
        found = np.zeros((len(weights), rows.size))
        block = np.empty((max(1, min(steps, _BLOCK // rows.size)), *rows.shape))
        for first in range(0, steps, len(block)):
            count = min(len(block), steps - first)
            for index in range(count):
                block[index] = rows
                rows = self._step(rows)
            rows[rows < _UNDERFLOW] = 0.0
            found += weights[:, first : first + count] @ block[:count].reshape(count, -1)
        return found.reshape(len(weights), *rows.shape)

    def _step_cost(self, count: int) -> float:
        return 5e-6 + 1e-9 * self._entries * count

    def _series_cost(self, time: float, count: int) -> float:
        return poisson.term_count(min(self.rate * time, 1e18)) * self._step_cost(count)

    def _product_cost(self, count: int) -> float:
        return 4e-6 + self.size**2 * (1.3e-10 + 4e-11 * count)

    def _short_cost(self) -> float:
        return self._series_cost(_FIRST_LEAP / self.rate, self.size)

    def _plan(self, time: float, count: int) -> tuple[float, int | None]:
        """The least cost, and how often to square a new short step for it, if at all."""

        def leaping(length: float) -> float:
            return time / length * self._product_cost(count) + self._series_cost(length, count)

        plans: list[tuple[float, int | None]] = [(self._series_cost(time, count), None)]
        if self._leap and self._leap[0] <= time * (1 + 1e-12):
            plans = [(leaping(self._leap[0]), None)]
        if self.size <= _LARGEST_DENSE and self.rate * time > _FIRST_LEAP:
            for squarings in range(int(math.log2(self.rate * time / _FIRST_LEAP)) + 2):
                # A flow that has often been used will be used as often again.
                building = self._building_cost(squarings) / max(self._uses, 1)
                length = min(_FIRST_LEAP * 2**squarings / self.rate, time)
                plans.append((building + leaping(length), squarings))
        return min(plans, key=lambda plan: plan[0])

    def _building_cost(self, squarings: int) -> float:
        return self._short_cost() + squarings * self._product_cost(self.size)

    def _build_leap(self, time: float, squarings: int) -> tuple[float, Floats]:
        self._effort.spend(squarings * self._product_cost(self.size))
        length = time / math.ceil(self.rate * time / (_FIRST_LEAP * 2**squarings))
        matrix = self._short_step(length / 2**squarings)
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix[matrix < _UNDERFLOW] = 0.0
        return length, matrix

    def _short_step(self, time: float) -> Floats:
        return self._series(np.eye(self.size), poisson.weights(np.array([self.rate * time])))[0]  # type: ignore[no-any-return]


class SparseUniformization(Uniformization):
    def __init__(self, generator: Any, effort: ChainBudget) -> None:
        from scipy import sparse

        size, rate = generator.shape[0], float(-generator.diagonal().min(initial=0.0))
        super().__init__(size, rate, generator.nnz + 2 * size, effort)
        self._moves = (sparse.eye_array(size) + generator.T / self.rate).tocsr()

    def _step(self, rows: Floats) -> Floats:
        return np.asarray(self._moves @ rows.T).T


class TridiagonalUniformization(Uniformization):
    """A chain that moves one state `up` or `down`, and leaves each state at the rate `out`."""

    def __init__(self, up: Floats, down: Floats, out: Floats, effort: ChainBudget) -> None:
        super().__init__(len(out), float(out.max()), 3 * len(out), effort)
        self._up, self._down, self._stay = up / self.rate, down / self.rate, 1 - out / self.rate

    def _step(self, rows: Floats) -> Floats:
        found = rows * self._stay
        found[..., 1:] += rows[..., :-1] * self._up
        found[..., :-1] += rows[..., 1:] * self._down
        return found

    def _short_cost(self) -> float:
        width = min(2 * poisson.term_count(_FIRST_LEAP), self.size)
        return self._series_cost(_FIRST_LEAP / self.rate, width)

    def _short_step(self, time: float) -> Floats:
        """Rows that lie far apart never meet in so few steps, so they are stepped as one."""
        weights = poisson.weights(np.array([self.rate * time]))
        far = weights.shape[1] - 1
        if 2 * far + 1 >= self.size:
            return super()._short_step(time)
        states = np.arange(self.size)
        shared = states % (2 * far + 1)
        stepped = self._series(np.eye(2 * far + 1)[:, shared], weights)[0]
        return np.asarray(np.triu(np.tril(stepped[shared], far), -far))
