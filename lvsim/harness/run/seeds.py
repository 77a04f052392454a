"""The seeds of `keys.data_rng` and `keys.fit_seed`, worked out for a whole task at once.

NumPy takes longer to hash one SeedSequence than a quick method takes to run. The hash is fixed by
NumPy's promise of stable streams, so it is repeated here on arrays, with the same bits.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

_POOL_HASH, _STATE_HASH = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)  # start, multiplier
_MIX_LEFT, _MIX_RIGHT = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL_SIZE = 4
_HASHES_OF_THE_STREAM = _POOL_SIZE**2


def generator_states(stream: int, replications: Sequence[int], purpose: int) -> np.ndarray:
    """For each replication, the four words with which its SeedSequence would seed a PCG64."""
    pool = np.array(np.random.SeedSequence(stream).pool, np.uint32)
    spawn_key = np.array(replications, np.uint32)[:, None], np.array([[purpose]], np.uint32)
    for at, word in enumerate(spawn_key):
        hashed = _hash(word, _POOL_HASH, _HASHES_OF_THE_STREAM + at * _POOL_SIZE, _POOL_SIZE)
        pool = _MIX_LEFT * pool - _MIX_RIGHT * hashed
        pool ^= pool >> 16
    words = _hash(np.tile(pool, 2), _STATE_HASH, 0, 2 * _POOL_SIZE)
    return words.astype("<u4").view("<u8").astype(np.uint64)


def _hash(words: np.ndarray, constants: tuple[int, int], first: int, count: int) -> np.ndarray:
    start, multiplier = constants
    steps = range(first, first + count + 1)
    keys = np.array([start * multiplier**step % 2**32 for step in steps], np.uint32)
    hashed = (words ^ keys[:-1]) * keys[1:]
    return hashed ^ hashed >> 16


class ReadySeed(np.random.SeedSequence):
    """A SeedSequence that knows its PCG64 `state`, and builds the real one only for other uses."""

    def __init__(self, stream: int, spawn_key: tuple[int, int], state: np.ndarray) -> None:
        self._parts = stream, spawn_key, state

    @cached_property
    def _real(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._parts[0], spawn_key=self._parts[1])

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if n_words == 4 and dtype is np.uint64:
            return self._parts[2].copy()
        return self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._real.spawn(n_children)

    def __reduce__(self) -> Any:
        return self._real.__reduce__()

    entropy: Any = property(lambda self: self._parts[0])
    spawn_key: Any = property(lambda self: self._parts[1])
    pool: Any = property(lambda self: self._real.pool)
    pool_size: Any = property(lambda self: self._real.pool_size)
    state: Any = property(lambda self: self._real.state)
    n_children_spawned: Any = property(lambda self: self._real.n_children_spawned)
