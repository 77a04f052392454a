"""Compiling what a set of methods needs, once and before any worker or timer starts."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lvsim.families import FAMILIES
from lvsim.families.flat import FLAT
from lvsim.kernels.compiler.jit import address_of
from lvsim.kernels.compiler.notice import announcing
from lvsim.kernels.linalg.scaling import all_below
from lvsim.kernels.sampler.force import fill_force, new_force
from lvsim.model.arm_fit import Form
from lvsim.model.choice.structure import Structure
from lvsim.model.inference.estimation import Estimation
from lvsim.model.inference.posterior.chains import Effort, Workers, run_chains
from lvsim.model.inference.posterior.joint import Joint
from lvsim.model.mixture.arm import to_caller
from lvsim.model.mixture.problem import as_responsibilities
from lvsim.model.mixture.solvers import run_briefly
from lvsim.model.mixture.starts import groups_of
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.options import Options
from lvsim.model.plan import CausalModel, Plan
from lvsim.model.sample import Covariates, Sample
from lvsim.model.search import agree
from lvsim.model.stable import settle

_ROWS, _ONE_DRAW = 80, Effort(1, 1, (1,))


def compile_for(
    options: Iterable[Options],
    announce: Callable[[str], None],
    chooses: bool = False,
    any_rows: bool = False,
) -> None:
    """Fit a toy data set with each method. `announce` is called only if the cache falls short.

    With `chooses`, an option that is left open is one that the verdict will choose. With
    `any_rows`, the data may have weights, sites or recorded versions.
    """
    with announcing(announce):
        for each in options:
            solver = "em" if callable(each.solver) else each.solver
            init = "random" if callable(each.init) else each.init
            quick = replace(each, solver=solver, init=init, starts=1, max_iter=2, control=None)
            quick = replace(quick, floor=None, ceiling=None, horizon=None)
            for form in _forms(each, chooses):
                # The toy's outcomes need not suit a family of the user's. Its real fits will say.
                faults = () if form.family in (*FAMILIES.values(), FLAT) else (Exception,)
                with suppress(*faults), np.errstate(all="ignore"):
                    model = Plan((0, 1), 2, quick, Structure((form, form))).fit(_toy(form), 0)
                    toy, _ = model.arms[0], Estimation(model).influences
                    to_caller(toy.arm, *toy.parts)
                    if each.method.penalised:  # Two versions never regroup.
                        run_briefly(Workspace(toy.arm, 2), 0)
                    if each.se and each.intervals != "sandwich" and 0 in model.with_errors:
                        _sample(model)
        # A toy fit may pass these by.
        if any_rows:
            recorded = replace(_toy(Form(FAMILIES["normal"])), known_version=np.arange(_ROWS) // 40)
            Plan((0, 1), 2, Options("algorithm1", max_iter=1, se=False)).fit(recorded, 0)
        groups = groups_of(np.arange(2.0), 2)
        agree(groups, groups)
        as_responsibilities(np.ones((1, 1)), 1, 1)
        all_below(np.ones(1), 1.0)


def compile_sampler() -> None:
    """What `compile_for` comes to last, for a second process to compile meanwhile."""
    zeros = np.zeros((1, 1))
    address_of(fill_force, new_force(zeros, zeros, zeros[0], zeros[0], 1), zeros[0], zeros[0])
    sample, options = _toy(Form(FAMILIES["normal"])), Options("algorithm1", max_iter=1, se=False)
    toy = Plan((0, 1), 2, options).fit(sample, 0).arms[0]
    run_chains(toy, _ONE_DRAW, 0, Workers())
    settle(Workspace(toy.arm, 2), toy.resp)


def _sample(model: CausalModel) -> None:
    joint = Joint(Estimation(model), [0], _ONE_DRAW, 0, Workers())
    joint.estimands(np.zeros(1, int), np.zeros(1, int))


def _forms(options: Options, chooses: bool) -> list[Form]:
    """A spike changes the formula of a discrete family, so it may need that form too."""
    asked = options.family or ("auto" if chooses else "normal")
    if asked == "auto":
        families = [*(each for each in FAMILIES.values() if each.name != "weibull"), FLAT]
    else:
        families = [FAMILIES[asked] if isinstance(asked, str) else asked]
    forms = [Form(family) for family in families]
    spike = 0.0 if options.spike == "auto" or (chooses and options.spike is None) else options.spike
    if isinstance(spike, float):
        forms += [Form(each, spike) for each in families if each.discrete or each is families[0]]
    # One formula serves a floor, a ceiling and times. Those of times compile when they are used.
    if chooses or {options.floor, options.ceiling} - {None, "none"}:
        cut = [each for each in families if each.compiled_tail]
        forms += [Form(each, floor=5.0) for each in cut if each.link == "identity" or not chooses]
    return forms


def _toy(form: Form) -> Sample:
    """Two arms of two versions, whose counts suit every built-in family."""
    rng, rows = np.random.default_rng(0), np.arange(_ROWS)
    covariates = Covariates(rng.normal(size=(1, _ROWS)), ("x",))
    arm, version = rows % 2, rows * 2 // _ROWS
    outcome = 5.0 + 8 * version + rng.integers(4, size=_ROWS)
    if form.spike is not None:
        outcome[::5] = form.spike
    trials = np.full(_ROWS, 20.0) if form.family.link == "logit" else None
    return Sample(covariates, covariates, (0, 1), outcome, arm, None, version, trials)
