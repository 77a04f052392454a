"""Independent random streams, each named by its path from one seed."""

from typing import Any, NamedTuple

import numpy as np

from lvsim.errors import check_count


class Branch(NamedTuple):
    """What a SeedSequence is made from. Making one is slow, and many streams are never drawn."""

    entropy: Any
    spawn_key: tuple[int, ...]


Seed = int | np.random.SeedSequence | Branch
Rng = np.random.Generator
_SPAWNING = Branch, np.random.SeedSequence


def check_seed(seed: Seed) -> Seed:
    if isinstance(seed, _SPAWNING):
        return seed
    return check_count("seed", seed, least=0)


def branch(seed: Seed, *path: int) -> Branch:
    if isinstance(seed, _SPAWNING):
        return Branch(seed.entropy, (*seed.spawn_key, *path))
    return Branch(seed, path)


def child(seed: Seed, *path: int) -> np.random.SeedSequence:
    """Unlike `spawn`, this leaves `seed` as it is, so that a repeated call repeats its result."""
    entropy, spawn_key = branch(seed, *path)
    return np.random.SeedSequence(entropy, spawn_key=spawn_key)


def generator(seed: Seed, *path: int) -> Rng:
    return Rng(np.random.PCG64(child(seed, *path)))
