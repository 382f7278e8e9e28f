"""Random variate generation.

Each draw consumes exactly one 64-bit word of its stream, so that scenarios stay synchronized
(common random numbers). A method that needs more words derives them from the first.
"""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.primitives import inline, mix, noinline
from qcli.simulation.kernel.records import DistributionRecord, Task
from qcli.simulation.kernel.world import World

RNG_INCREMENT = 0x9E3779B97F4A7C15 - 2**64  # SplitMix64's increment
_FRACTION = 2**52 - 1
_ULP = 2.0**-52
GUIDED = 8  # choices with at least this many outcomes use a guide table
LAYERS, TAIL_START = 256, 7.697117470131487


@inline
def uniform(word: int) -> float:
    """Convert a random word to a uniform number strictly between 0 and 1."""
    return ((word >> 12 & _FRACTION) + 0.5) * _ULP


@inline
def exponential(w: World, word: int) -> float:
    """Draw a unit exponential by the ziggurat method (Marsaglia and Tsang 2000)."""
    layer = w.layers[word & (LAYERS - 1)]
    x = uniform(word) * layer.width
    return x if x < layer.inner_width else _exponential_at_edge(w, word, x)


@noinline
def _exponential_at_edge(w: World, word: int, x: float) -> float:
    """Handle the 2% of ziggurat draws that fall in the tail or near the curve."""
    index, layer = word & (LAYERS - 1), w.layers[word & (LAYERS - 1)]
    word = mix(word + RNG_INCREMENT)
    if index == 0:
        return TAIL_START - math.log(uniform(word))
    bottom, top = math.exp(-layer.width), math.exp(-layer.inner_width)
    if bottom + uniform(word) * (top - bottom) < math.exp(-x):
        return x
    return -math.log(uniform(mix(word + RNG_INCREMENT)))


@inline
def next_task_word(task: Task) -> int:
    """Return the next word of the stream for a task's route, sizes and service times."""
    task.task_rng += RNG_INCREMENT
    return mix(task.task_rng)


@inline
def next_state_word(task: Task) -> int:
    """Return the next word of the stream for a task's state-dependent draws."""
    task.state_rng += RNG_INCREMENT
    return mix(task.state_rng)


@inline
def locate(w: World, first: int, count: int, value: float) -> int:
    """Return how many of these edges have a bound below `value`, by binary search."""
    low = 0
    while count > 0:
        half = count >> 1
        below = w.edges[first + low + half].bound < value
        low += below * (half + 1)
        count = count - half - 1 if below else half
    return low


@inline
def pick(w: World, first: int, count: int, word: int) -> int:
    """Draw one of these edges by its probability, with a guide table (Chen and Asau 1974)."""
    u = uniform(word)
    if count < GUIDED:
        return first + locate(w, first, count - 1, u)
    edge = w.edges[first + int(u * count)].guide
    while w.edges[edge].bound < u and edge < first + count - 1:
        edge += 1
    return edge


@inline
def draw(w: World, index: int, word: int) -> float:
    """Draw from the distribution with this index."""
    distribution = w.distributions[index]
    if distribution.kind == codes.EXPONENTIAL:
        return distribution.a * exponential(w, word)
    return _draw_other(w, distribution, word)


@noinline
def _draw_other(w: World, distribution: DistributionRecord, word: int) -> float:
    while distribution.kind == codes.MIXTURE:
        distribution = w.distributions[
            w.edges[pick(w, distribution.first, distribution.count, word)].target
        ]
        word = mix(word + RNG_INCREMENT)
    kind = distribution.kind
    if kind == codes.CONSTANT:
        return distribution.a
    if kind == codes.LOGNORMAL:
        return math.exp(distribution.a + distribution.b * _normal(word))
    if kind == codes.GAMMA:
        return distribution.b * _gamma(distribution.a, word)
    if kind == codes.EMPIRICAL:
        return w.edges[pick(w, distribution.first, distribution.count, word)].value
    if kind == codes.NORMAL:
        return max(distribution.a + distribution.b * _normal(word), 0.0)
    if kind == codes.UNIFORM:
        return distribution.a + (distribution.b - distribution.a) * uniform(word)
    if kind == codes.TRIANGULAR:
        return _triangular(distribution.a, distribution.b, distribution.c, uniform(word))
    unit = exponential(w, word)
    if kind == codes.EXPONENTIAL:
        return distribution.a * unit
    if kind == codes.PARETO:
        return distribution.b * math.exp(unit / distribution.a)
    power = math.log(unit) / distribution.a
    return distribution.b * math.exp(power if kind == codes.WEIBULL else -power)


def _normal(word: int) -> float:
    """Draw a standard normal by Marsaglia's polar method."""
    while True:
        x = 2 * uniform(word) - 1
        word = mix(word + RNG_INCREMENT)
        y = 2 * uniform(word) - 1
        radius = x * x + y * y
        if radius < 1:
            return x * math.sqrt(-2 * math.log(radius) / radius)
        word = mix(word + RNG_INCREMENT)


def _gamma(shape: float, word: int) -> float:
    """Draw a gamma variate of scale 1 by the method of Marsaglia and Tsang (2000)."""
    factor = 1.0
    if shape < 1:
        factor = math.exp(math.log(uniform(word)) / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        word += RNG_INCREMENT
        z = _normal(mix(word))
        word += RNG_INCREMENT
        root = 1 + c * z
        if root > 0:
            v, u, square = root * root * root, uniform(mix(word)), z * z
            if u < 1 - 0.0331 * square * square:
                return factor * d * v
            if math.log(u) < square / 2 + d * (1 - v + math.log(v)):
                return factor * d * v


def _triangular(low: float, mode: float, high: float, u: float) -> float:
    """Invert the triangular distribution function at `u`."""
    width = high - low
    if u * width < mode - low:
        return low + math.sqrt(u * width * (mode - low))
    return high - math.sqrt((1 - u) * width * (high - mode))
