"""Brute-force Markov chains, written state by state, against which the formulas are checked."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from tests.support import model_of

DONE = "done"


def one_station(*classes, **station):
    """A model of one station whose classes are named a, b, c, ..."""
    return model_of(
        {"stations": {"desk": station}, "classes": dict(zip("abcdefgh", classes, strict=False))}
    )


def fixed(mean):
    return {"dist": "deterministic", "mean": mean}


def _generator(starts, moves):
    states = list(starts)
    index = {state: i for i, state in enumerate(states)}
    entries = []
    for i, state in enumerate(states):
        for target, rate in moves(state):
            if rate > 0:
                entries.append((i, i, -rate))
                if target == DONE:
                    continue
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((i, index[target], rate))
    rows, columns, rates = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)


def stationary(start, moves):
    """{state: probability}, where `moves(state)` yields (next state, rate)."""
    states, generator = _generator([start], moves)
    rest = spsolve(generator[1:, 1:].T.tocsc(), -generator[[0], 1:].toarray().ravel())
    probabilities = np.r_[1.0, rest]
    return dict(zip(states, probabilities / probabilities.sum(), strict=True))


def mean_of(distribution, value):
    return sum(probability * value(state) for state, probability in distribution.items())


class Passage:
    """The time to reach DONE from the distribution `starts`, which may include DONE."""

    def __init__(self, starts, moves):
        starts = {state: probability for state, probability in starts.items() if state != DONE}
        states, self.generator = _generator(starts, moves)
        self.start = np.array([starts.get(state, 0.0) for state in states])
        means = spsolve(-self.generator, np.ones(len(states)))
        self.mean = self.start @ means
        self.sd = np.sqrt(2 * self.start @ spsolve(-self.generator, means) - self.mean**2)

    def tail(self, t):
        return expm_multiply(self.generator.T * t, self.start).sum()


def regrouped(distribution, key):
    found = {}
    for state, probability in distribution.items():
        found[key(state)] = found.get(key(state), 0.0) + probability
    return found
