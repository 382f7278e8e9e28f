"""Uniformization (Jensen's method): row vectors times exp(G t), for a constant generator G.

All terms are nonnegative, so there is no cancellation. If the chain is small and the time long, the
transition matrix of a short step is repeatedly squared into that of a long step.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.numerics import poisson
from qcli.numerics.arrays import Floats

_MAX_DENSE = 1_500
_SHORT_STEP_JUMPS = 4.0  # mean jumps of the uniformized chain in the step that is squared
_MIN_RATE = 1e-45  # the uniformization rate of a chain that never moves
_MAX_JUMPS = 1e9  # each adds a rounding error of 1e-16
_BLOCK = 200_000  # numbers held at once
_UNDERFLOW = 1e-100  # smaller entries go to 0, since denormal products are very slow


class Uniformization(ABC):
    """A propagator: it multiplies row vectors by exp(G t), and integrates them over time.

    `rate` is the uniformization rate, and `entries` the number of operations in one step.
    """

    def __init__(self, size: int, rate: float, entries: int, budget: ChainBudget) -> None:
        self.size, self.rate, self._entries, self._budget = size, rate or _MIN_RATE, entries, budget
        self._long_step: tuple[float, Floats] | None = None
        self._uses = 0

    @abstractmethod
    def _step(self, rows: Floats) -> Floats:
        """One jump of the uniformized chain: rows times (I + G / rate)."""

    def advance(self, rows: Floats, time: float) -> tuple[Floats, Floats]:
        """The rows after `time`, and their integral up to then."""
        if self.rate * time > _MAX_JUMPS:
            raise TooLargeError("the time is too long for rounding to be kept small")
        self._uses += 1
        count = rows.size // self.size
        _, squarings = self._plan(time, count)
        if squarings is not None:
            self._long_step = self._build_long_step(time, squarings)
        if self._long_step is None or time < self._long_step[0] * (1 - 1e-12):
            return self._after(rows, time)
        length, matrix = self._long_step
        long_steps = int(time / length * (1 + 1e-12))
        self._budget.spend(long_steps * self._product_cost(count))
        passed = np.zeros(rows.shape)
        for index in range(long_steps):
            passed += rows
            rows = rows @ matrix
            if index % 4 == 0:
                rows[rows < _UNDERFLOW] = 0.0
        rest = time - long_steps * length
        end, more = self._after(rows, rest) if rest > 1e-12 * time else (rows, 0.0)
        return end, self._after(passed, length)[1] + more

    def advance_with_source(self, row: Floats, source: Floats, time: float) -> Floats:
        """The solution x(time) of x' = x G + source, with x(0) = row."""
        if self.size <= _MAX_DENSE:
            moved, gained = self.advance(np.array([row, source]), time)
            return np.asarray(moved[0] + gained[1])
        self._budget.spend(self._series_cost(time, 1))
        found, source = np.zeros(self.size), source / self.rate
        # In a chain that hardly moves, the first step has a tiny weight but carries all the gain.
        negligible = 1e-18 * min(self.rate * time, 1.0)
        for weight in poisson.weights(np.array([self.rate * time]))[0].tolist():
            if weight > negligible:
                found += weight * row
            row = self._step(row) + source
        return found

    def cost(self, time: float) -> float:
        """The nominal seconds that advancing one row by `time` would take."""
        return self._plan(time, 1)[0]

    def at(self, row: Floats, times: Floats) -> tuple[Floats, Floats]:
        """One row after each of several times, and its integral up to each."""
        self._budget.require(self._series_cost(float(times.max()), len(times)))
        weights = poisson.weights(self.rate * times)
        found = self._series(
            row, np.concatenate([weights, poisson.tail_probabilities(weights) / self.rate])
        )
        return found[: len(times)], found[len(times) :]

    def advance_each(self, rows: Floats, times: Floats) -> Floats:
        """Each row after the corresponding entry of `times`."""
        self._budget.spend(1.3 * self._series_cost(float(times.max()), len(rows)))
        found = np.zeros(rows.shape)
        for weights in poisson.weights(self.rate * times).T:
            found += weights[:, None] * rows
            rows = self._step(rows)
        return found

    def _after(self, rows: Floats, time: float) -> tuple[Floats, Floats]:
        """As `advance`, by the Poisson series alone."""
        self._budget.require(self._series_cost(time, rows.size // self.size))
        weights = poisson.weights(np.array([self.rate * time]))[0]
        end, integral = self._series(
            rows, np.array([weights, poisson.tail_probabilities(weights) / self.rate])
        )
        return end, integral

    def _series(self, rows: Floats, weights: Floats) -> Floats:
        """For each row of weights, the weighted sum of the rows after 0, 1, 2, ... steps."""
        steps = weights.shape[1]
        self._budget.spend(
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
        return self._series_cost(_SHORT_STEP_JUMPS / self.rate, self.size)

    def _plan(self, time: float, count: int) -> tuple[float, int | None]:
        """The least cost, and the number of squarings if it needs a new long step, or else None."""

        def long_step_cost(length: float) -> float:
            return time / length * self._product_cost(count) + self._series_cost(length, count)

        plans: list[tuple[float, int | None]] = [(self._series_cost(time, count), None)]
        if self._long_step and self._long_step[0] <= time * (1 + 1e-12):
            plans = [(long_step_cost(self._long_step[0]), None)]
        short_steps = self._short_steps(time)
        if self.size <= _MAX_DENSE and short_steps > 1:
            for squarings in range(int(math.log2(short_steps)) + 2):
                # Heuristic: amortize over as many future uses as there have been past ones.
                building = self._building_cost(squarings) / max(self._uses, 1)
                length = min(_SHORT_STEP_JUMPS * 2**squarings / self.rate, time)
                plans.append((building + long_step_cost(length), squarings))
        return min(plans, key=lambda plan: plan[0])

    def _short_steps(self, time: float) -> float:
        """The number of short steps in `time`, reduced so that rounding cannot add a whole one."""
        return self.rate * time / _SHORT_STEP_JUMPS * (1 - 1e-13)

    def _building_cost(self, squarings: int) -> float:
        return self._short_cost() + squarings * self._product_cost(self.size)

    def _build_long_step(self, time: float, squarings: int) -> tuple[float, Floats]:
        """The length of a step that divides `time`, and its dense transition matrix."""
        self._budget.spend(squarings * self._product_cost(self.size))
        length = time / math.ceil(self._short_steps(time) / 2**squarings)
        matrix = self._short_step(length / 2**squarings)
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix[matrix < _UNDERFLOW] = 0.0
        return length, matrix

    def _short_step(self, time: float) -> Floats:
        return self._series(np.eye(self.size), poisson.weights(np.array([self.rate * time])))[0]  # type: ignore[no-any-return]


class SparseUniformization(Uniformization):
    """Uniformization of a general sparse generator."""

    def __init__(self, generator: Any, budget: ChainBudget) -> None:
        from scipy import sparse

        size, rate = generator.shape[0], float(-generator.diagonal().min(initial=0.0))
        super().__init__(size, rate, generator.nnz + 2 * size, budget)
        self._jump_matrix = (sparse.eye_array(size) + generator.T / self.rate).tocsr()

    def _step(self, rows: Floats) -> Floats:
        return np.asarray(self._jump_matrix @ rows.T).T


class TridiagonalUniformization(Uniformization):
    """Uniformization of a birth-death chain with rates `up` and `down`, and exit rates `out`."""

    def __init__(self, up: Floats, down: Floats, out: Floats, budget: ChainBudget) -> None:
        super().__init__(len(out), float(out.max()), 3 * len(out), budget)
        self._up, self._down, self._stay = up / self.rate, down / self.rate, 1 - out / self.rate

    def _step(self, rows: Floats) -> Floats:
        found = rows * self._stay
        found[..., 1:] += rows[..., :-1] * self._up
        found[..., :-1] += rows[..., 1:] * self._down
        return found

    def _short_cost(self) -> float:
        width = min(2 * poisson.term_count(_SHORT_STEP_JUMPS), self.size)
        return self._series_cost(_SHORT_STEP_JUMPS / self.rate, width)

    def _short_step(self, time: float) -> Floats:
        """The matrix of a short step. It is banded, so distant rows are computed in one vector."""
        weights = poisson.weights(np.array([self.rate * time]))
        far = weights.shape[1] - 1
        if 2 * far + 1 >= self.size:
            return super()._short_step(time)
        states = np.arange(self.size)
        shared = states % (2 * far + 1)
        stepped = self._series(np.eye(2 * far + 1)[:, shared], weights)[0]
        return np.asarray(np.triu(np.tril(stepped[shared], far), -far))
