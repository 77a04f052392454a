"""The compiled screening of guesses, against whole runs and the rule in plain Python."""

import numpy as np
import pytest

import lvsim
from lvsim.kernels.solvers.em import run_fixed
from lvsim.kernels.solvers.stable import Race, run_race
from lvsim.model.mixture.starts import SOFTNESS, groups_of, residuals
from lvsim.model.mixture.workspace import Workspace
from lvsim.model.stable import EM_STEPS, PACES, STRONG

ITERATIONS = 12


def race_and_whole_runs(keep, paces, spoilt=None):
    data = lvsim.generate("paper", n=600, p=5, snr=5, versions=(3,), seed=2)
    arm = lvsim.fit_mixture(data.X, data.outcome, 1)._fit.arm
    work, rng = Workspace(arm, 3, STRONG), np.random.default_rng(0)
    scores = residuals(arm) + rng.normal(size=(8, 6)) @ arm.design.values / 3
    cuts = np.tile([1 / 3, 2 / 3], (8, 1))
    if spoilt is not None:
        scores[spoilt], work = 0.0, Workspace(arm, 3)  # Without softness, that empties a version.
    out = np.zeros((8, work.layout.size)), np.full((8, ITERATIONS), -np.inf)
    softness = SOFTNESS if spoilt is None else 0.0
    race = Race(
        scores,
        np.sort(scores),
        cuts,
        softness,
        keep,
        *paces,
        EM_STEPS,
        work.memory.vectors[0],
        *out,
    )
    run_race(work.model, race)
    paths, reached = [], []
    for score in scores:
        work.restart(groups_of(score, 3))
        paths.append([run_fixed(work.model, 1) for _ in range(ITERATIONS)])
        reached.append(work.model.theta.copy())
    return race, np.array(paths), np.array(reached)


@pytest.mark.parametrize("keep", [1, 2, 8])
def test_a_run_is_given_up_just_when_it_is_hopeless_and_the_others_are_untouched(keep):
    race, paths, reached = race_and_whole_runs(keep, PACES)
    for index, path in enumerate(paths):
        if index >= keep:
            rival = paths[np.argsort(-paths[:index, -1], kind="stable")[keep - 1]]
            left = np.arange(ITERATIONS - 1)[::-1]
            hope = PACES[0] * np.diff(path) * left + PACES[1] * (rival[-1] - rival[1:])
            behind = np.flatnonzero(path[1:] + hope < rival[-1])
            path[behind[0] + 2 if behind.size else ITERATIONS :] = -np.inf
    np.testing.assert_array_equal(race.paths, paths)
    finished = np.isfinite(paths[:, -1])
    np.testing.assert_array_equal(race.reached[finished], reached[finished])
    assert finished.all() == (keep == 8)


def test_a_run_that_fails_is_no_rival_and_spoils_no_other():
    race, _, _ = race_and_whole_runs(1, PACES, spoilt=0)
    assert not np.isfinite(race.paths[0]).any()
    assert np.isfinite(race.paths[1]).all()


def test_a_stride_goes_further_than_em_in_about_its_direction():
    data = lvsim.generate("paper", n=600, p=5, snr=5, versions=(2,), seed=2)
    work = Workspace(lvsim.fit_mixture(data.X, data.outcome, 1)._fit.arm, 2, STRONG)
    scores, ends = residuals(work.arm)[None].copy(), []
    for strides in ([0.0] * 4, [0.0] * 5, [0, 0, 0, 0, 1.8]):
        out = np.zeros((1, work.layout.size)), np.full((1, len(strides)), -np.inf)
        steps = np.array(strides), work.memory.vectors[0]
        guess = scores, np.sort(scores), np.array([[0.5]]), SOFTNESS
        run_race(work.model, Race(*guess, 1, *PACES, *steps, *out))
        ends.append((out[0][0], out[1][0, -1]))
    (origin, _), (by_em, height), (by_stride, higher) = ends
    assert higher > height
    assert np.linalg.norm(by_stride - origin - 1.8 * (by_em - origin)) < 0.3 * np.linalg.norm(
        by_stride - origin
    )
