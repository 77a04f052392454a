"""Running a task that calls the user's functions: with their files importable, and reproducibly."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from lvsim.harness.usercode.functions import UserFunction
from lvsim.harness.usercode.generators import globals_restored, next_draws, seed_all

Result = TypeVar("Result")
SCENARIO, METHOD = 0, 1

# Seeding takes longer than a quick method does, but this many seedings cost a task little.
_FEW_CALLS = 200
_draw_globally: set[tuple[str, ...]] = set()


@contextmanager
def user_files(functions: Sequence[UserFunction]) -> Iterator[None]:
    """A block in which `functions` can be called as in plain Python."""
    with ExitStack() as stack:
        for function in functions:
            stack.enter_context(function.files.entered())
        if functions:
            stack.enter_context(globals_restored())
        yield


def seed_for(functions: Sequence[UserFunction], stream: int, replication: int, part: int) -> None:
    """Seed all that `functions` may draw from, before they play their `part` in a replication."""
    if functions:
        own = [each for function in functions for each in function.own_generators()]
        seed_all(own, stream, replication, part)


def seeding_if_needed(
    functions: Sequence[UserFunction], calls: int, work: Callable[[bool], Result]
) -> Result:
    """The result of `work(True)`, which seeds before each of its `calls` of `functions`.

    Many quick calls are first tried as `work(False)`, without seeding. That result is the same, and
    stands, if no global generator has moved.
    """
    if not functions:
        return work(False)
    key = tuple(function.fingerprint for function in functions)
    if calls <= _FEW_CALLS or key in _draw_globally or any(f.holds_generators for f in functions):
        return work(True)
    seed_all((), 0, 0, SCENARIO)
    untouched = next_draws()
    seed_all((), 0, 0, SCENARIO)
    result = work(False)
    if next_draws() == untouched:
        return result
    _draw_globally.add(key)
    return work(True)
