"""The index of an action: the reward that it gains over the reward that leaves meanwhile."""

from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.policy.desk import Desk, Plan, Way

_TIE = 1e-12
_STATES_AT_ONCE = 2_000
_REFINEMENTS = (1e-2, 2e-4)  # the half-widths of the parabolas, in the logarithm of the cut-off


class Index:
    def __init__(self, desk: Desk) -> None:
        self.desk = desk

    def plan(self, counts: Ints, among: Ints | None = None) -> Plan:
        """For each row of counts the action of highest index, within the class in `among`."""
        plan, highest = Plan.blank(len(counts)), np.full(len(counts), -1.0)
        for number, way in enumerate(self.desk.ways):
            open_to = counts[:, way.task_class] > 0 if among is None else among == way.task_class
            states = np.flatnonzero(open_to)
            for first in range(0, len(states), _STATES_AT_ONCE):
                rows = states[first : first + _STATES_AT_ONCE]
                others = counts[rows].astype(float)
                others[:, way.task_class] -= 1
                allots, index = self._best(number, others)
                better = index > highest[rows] * (1 + _TIE)
                plan.assign(rows[better], way, allots[better])
                highest[rows[better]] = index[better]
        return plan

    def _best(self, number: int, others: Floats) -> tuple[Floats, Floats]:
        gain, loss, loss_each = self._tables[number]
        indices = gain / (loss + others @ loss_each.T)
        longest = np.argmax(indices >= indices.max(axis=1, keepdims=True) * (1 - _TIE), axis=1)
        allots = self.desk.cut_offs[number][longest]
        index = indices[np.arange(len(others)), longest]
        rows = np.flatnonzero(np.isfinite(allots))
        if len(gain) > 1 and len(rows):
            refined, value = self._refined(self.desk.ways[number], others[rows], allots[rows])
            better = value > index[rows] * (1 + _TIE)
            allots[rows[better]], index[rows[better]] = refined[better], value[better]
        return allots, index

    def _refined(self, way: Way, others: Floats, allots: Floats) -> tuple[Floats, Floats]:
        for width in _REFINEMENTS:
            around = np.outer(np.exp([-width, 0.0, width]), allots).ravel()
            below, at, above = self._at(way, np.tile(others, (3, 1)), around).reshape(3, -1)
            bend = np.maximum(2 * at - below - above, 1e-300)
            allots = allots * np.exp(width * np.clip((above - below) / (2 * bend), -2, 2))
        return allots, self._at(way, others, allots)

    def _at(self, way: Way, others: Floats, allots: Floats) -> Floats:
        gain, loss, loss_each = self._terms(way, allots)
        return np.asarray(gain / (loss + (others * loss_each).sum(axis=1)))

    @cached_property
    def _tables(self) -> list[tuple[Floats, Floats, Floats]]:
        return list(map(self._terms, self.desk.ways, self.desk.cut_offs))

    def _terms(self, way: Way, allots: Floats) -> tuple[Floats, Floats, Floats]:
        """The gain; the loss of this task and of newcomers; the loss for each task that waits."""
        desk = self.desk
        rewards, decays = np.array(desk.rewards), np.array(desk.decays)
        held = np.minimum(way.effort.held(np.append(0.0, decays), allots), 1e200)
        newcomers = (held[:, :1] - held[:, 1:]) @ (rewards * desk.rates)
        loss = np.maximum(rewards[way.task_class] + newcomers, 1e-300)
        return desk.gain(way, allots), loss, held[:, 1:] * (rewards * decays)
