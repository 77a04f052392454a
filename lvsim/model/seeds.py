"""Independent random streams, each named by its path from one seed."""

import numpy as np

from lvsim.errors import check_count

Seed = int | np.random.SeedSequence
Rng = np.random.Generator


def check_seed(seed: Seed) -> Seed:
    return seed if isinstance(seed, np.random.SeedSequence) else check_count("seed", seed, least=0)


def child(seed: Seed, *path: int) -> np.random.SeedSequence:
    """Unlike `spawn`, this leaves `seed` as it is, so that a repeated call repeats its result."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *path))
    return np.random.SeedSequence(seed, spawn_key=path)


def generator(seed: Seed, *path: int) -> np.random.Generator:
    return np.random.default_rng(child(seed, *path))
