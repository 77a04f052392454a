"""Work is identified by its content, and each replication's random streams derive from that."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lvsim.errors import InputError

DATA_STREAM, FIT_STREAM = 0, 1


def content_key(*parts: Any) -> str:
    """128 bits, in hex, that depend on neither the order of keys nor on 5 against 5.0."""
    text = json.dumps(_canonical(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def data_rng(stream: int, replication: int) -> np.random.Generator:
    """The generator from which a replication's data are drawn."""
    seed = np.random.SeedSequence(stream, spawn_key=(replication, DATA_STREAM))
    return np.random.Generator(np.random.PCG64(seed))


def fit_seed(stream: int, replication: int) -> np.random.SeedSequence:
    """The seed of a replication's fit, the same for every method."""
    return np.random.SeedSequence(stream, spawn_key=(replication, FIT_STREAM))


def plain(name: str, value: Any) -> Any:
    """`value` in JSON's types, with tuples for lists."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return tuple(plain(name, item) for item in value)
    if isinstance(value, Mapping):
        if len(set(map(str, value))) < len(value):
            raise InputError(f"{name} has keys that read alike, in {list(value)}. Rename one.")
        return {str(key): plain(name, item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value}.")
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(f"{name} takes numbers, strings, booleans and lists of them, not {value!r}.")


def _canonical(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value
