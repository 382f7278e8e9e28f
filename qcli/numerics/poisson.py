"""The weights of uniformization."""

import math

import numpy as np

from qcli.numerics.arrays import Floats


def term_count(mean: float) -> int:
    """So many terms leave out less than 1e-17."""
    return math.ceil(mean + 8.6 * math.sqrt(mean) + 13) if mean else 1


def weights(means: Floats) -> Floats:
    """A row of Poisson chances for each mean."""
    counts = np.arange(1, term_count(float(means.max())))
    with np.errstate(divide="ignore"):
        logs = np.cumsum(np.log(np.maximum(means, 0.0)[:, None] / counts), axis=1)
    logs = np.concatenate([np.zeros((len(means), 1)), logs], axis=1)
    logs -= logs.max(axis=1, keepdims=True)
    weights = np.exp(logs, where=logs > -200, out=np.zeros(logs.shape))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def tail_probabilities(weights: Floats) -> Floats:
    """From the chance of each count, the chance of a larger one."""
    found = np.zeros(weights.shape)
    found[..., :-1] = np.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1]
    return found
