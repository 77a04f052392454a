"""Random numbers inside kernels, from a state that the caller owns (SplitMix64)."""

import math

import numpy as np

from lvsim.kernels.compiler.jit import inner
from lvsim.kernels.linalg.arrays import Array


def new_stream(rng: np.random.Generator) -> Array:
    return rng.integers(2**64, size=1, dtype=np.uint64)


@inner
def uniform(stream: Array) -> float:
    """The next number in [0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@inner
def normal_pair(stream: Array) -> tuple[float, float]:
    """Two independent standard normal numbers, by Marsaglia's polar method."""
    while True:
        a, b = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = a * a + b * b
        if 0 < square < 1:
            stretch = math.sqrt(-2 * math.log(square) / square)
            return a * stretch, b * stretch


@inner
def gamma(stream: Array, shape: float) -> float:
    """A gamma number of unit scale, by the method of Marsaglia and Tsang (2000)."""
    shrink = 1.0
    if shape < 1:
        shrink, shape = (1 - uniform(stream)) ** (1 / shape), shape + 1
    mode = shape - 1 / 3
    while True:
        normal = normal_pair(stream)[0]
        root = 1 + normal / math.sqrt(9 * mode)
        if root > 0:
            cube = root * root * root
            if math.log(uniform(stream)) < normal * normal / 2 + mode * (1 - cube + math.log(cube)):
                return shrink * mode * cube
