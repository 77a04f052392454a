"""The compiled groups and their distance, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lvsim.kernels.groups import distance
from lvsim.model.mixture.assignment import indicators
from lvsim.model.mixture.starts import groups_of, soften
from lvsim.model.search import agree


@pytest.mark.parametrize("cuts", [[], [0.5], [0.1, 0.55], [0.25, 0.5, 0.75]])
@pytest.mark.parametrize("digits", [0, 8])
def test_groups_lie_between_the_quantiles_and_keep_ties_together(cuts, digits):
    score, cuts = np.random.default_rng(digits).normal(size=101).round(digits), np.array(cuts)
    edges = np.sort(score)[(cuts * len(score)).astype(int)]
    expected = soften(indicators((score >= edges[:, None]).sum(axis=0), len(cuts) + 1))
    assert_allclose(groups_of(score, len(cuts) + 1, cuts), expected, rtol=1e-15)


def test_the_distance_takes_each_version_to_its_nearest():
    first, second = np.random.default_rng(0).random((2, 3, 37))
    apart = np.abs(first[:, None] - second).sum(axis=2)
    assert distance(first, second) == pytest.approx(apart.min(axis=1).sum())


def test_agreement_ignores_the_order_of_versions_and_allows_few_rows_to_differ():
    groups = np.arange(100) % 3
    resp = np.eye(3)[:, groups]
    moved = [np.eye(3)[:, (groups + (np.arange(100) < rows)) % 3] for rows in (4, 6)]
    assert agree(resp, moved[0][::-1])
    assert not agree(resp, moved[1])
    assert not agree(resp, resp[[0, 0, 1]])
    assert not agree(resp, resp + np.nan)
