"""A step's one result for a data set, which reaches each method as if it had computed it alone."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

from numpy.random import SeedSequence

from lvsim.harness.contract import Accepted, BadReturn, private_copy
from lvsim.harness.keys import content_key, fit_seed
from lvsim.harness.tasks import Estimator, Method
from lvsim.harness.usercode.functions import describe_error
from lvsim.harness.usercode.generators import globals_restored
from lvsim.harness.usercode.running import METHOD, seed_for
from lvsim.machine import ChildClock, process_seconds

_children = ChildClock()


class _Done(NamedTuple):
    """What a step gave or, as a sentence, why it gave nothing."""

    value: Any
    failure: str
    warned: list[warnings.WarningMessage]
    seconds: float


class Steps:
    """The steps that `user` has `named`. `user` is a method or another step."""

    def __init__(self, user: Method, named: Collection[str]) -> None:
        self._named = named
        self._bound = {name: (step, step.bind()) for name, step in user.all_steps.items()}
        self._reseeded = user.functions if any(f.holds_generators for f in user.functions) else ()

    def results(self, drawn: Accepted, seed: SeedSequence) -> dict[str, Any]:
        """A copy of each step's result. Their time, warnings and failure become the method's."""
        drawn.steps = drawn.steps or {}
        if not drawn.in_step:
            self._complete(drawn, drawn.steps, seed.spawn_key[0])
        return {name: private_copy(drawn.steps[name].value) for name in self._named}

    def _complete(self, drawn: Accepted, done: dict[str, _Done], replication: int) -> None:
        for name, (step, estimator) in self._bound.items():
            if name in done:
                ChildClock.credited += done[name].seconds
            else:
                done[name] = _compute(name, step, estimator, drawn, replication)
            for each in done[name].warned:
                text = f"In the step {name!r}: {each.message}"
                warnings.showwarning(text, each.category, each.filename, each.lineno)
            if done[name].failure:
                raise BadReturn(f"needs the step {name!r}, which {done[name].failure}")
        # A step may have drawn from a generator that it shares with the method.
        seed_for(self._reseeded, drawn.cell.stream, replication, METHOD)


def _compute(
    name: str, step: Method, estimator: Estimator, drawn: Accepted, replication: int
) -> _Done:
    # Its own stream makes the result the same, whichever method is the first to ask.
    stream = int(content_key(drawn.cell.stream, name), 16)
    value, failure = None, ""
    with globals_restored(), warnings.catch_warnings(record=True) as warned:
        seed_for(step.functions, stream, replication, METHOD)
        started = _children.seconds() + process_seconds()
        drawn.in_step = True
        try:
            value = estimator(drawn, fit_seed(stream, replication))
        except (Exception, SystemExit) as error:
            if drawn.debugging:
                raise
            failure = (
                str(error) if isinstance(error, BadReturn) else f"raised {describe_error(error)}"
            )
        finally:
            drawn.in_step = False
        seconds = process_seconds() + _children.seconds() - started
    return _Done(value, failure, warned, max(seconds, 0.0))
