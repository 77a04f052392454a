"""Seeding the generators that a user's code may draw from in place of `rng`."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# The objects behind the functions of `numpy.random` and of `random`.
_GLOBAL: dict[str, Any] = {
    name: module.random.__self__ for name, module in {"numpy": np.random, "python": random}.items()
}
# Streams 0 and 1 of a replication are those of `harness/keys.py`.
_FIRST_STREAM = 2


def global_generator(name: str) -> Any:
    """This process's global generator: "numpy" or "python"."""
    return _GLOBAL[name]


def is_global(value: Any) -> str | None:
    """The name of the global generator that `value` is, if it is one."""
    return next((name for name, generator in _GLOBAL.items() if value is generator), None)


def seed_all(own: Sequence[Any], stream: int, replication: int, part: int) -> None:
    """Seed the global generators, and a function's `own`, for one part of one replication."""
    # Whole keys, since 32-bit seeds would collide within a large run.
    key = (stream << 32 | replication) << 2 | part << 1
    _GLOBAL["python"].seed(key)
    _seed_numpy(_GLOBAL["numpy"], np.frombuffer((key | 1).to_bytes(24, "little"), "<u4"))
    for at, generator in enumerate(own):
        seed = np.random.SeedSequence(stream, spawn_key=(replication, _FIRST_STREAM + part, at))
        if isinstance(generator, random.Random):
            generator.seed(seed.generate_state(4).tobytes())
        elif isinstance(generator, np.random.RandomState):
            _seed_numpy(generator, seed.generate_state(4))
        else:
            bits = getattr(generator, "bit_generator", generator)
            bits.state = type(bits)(seed).state


def next_draws() -> tuple[float, ...]:
    """A draw from each global generator, which tells what state it was in."""
    return tuple(generator.random() for generator in _GLOBAL.values())


@contextmanager
def globals_restored() -> Iterator[None]:
    """A block that leaves the global generators as it found them."""
    states = _GLOBAL["numpy"].get_state(legacy=False), _GLOBAL["python"].getstate()
    try:
        yield
    finally:
        with suppress(ValueError):  # The user's code has put another bit generator under it.
            _GLOBAL["numpy"].set_state(states[0])
        _GLOBAL["python"].setstate(states[1])


def _seed_numpy(generator: np.random.RandomState, key: np.ndarray) -> None:
    try:
        generator.seed(key)
    except TypeError:  # It runs on another bit generator than the Mersenne Twister.
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(np.random.RandomState(kind(key)).get_state(legacy=False))
