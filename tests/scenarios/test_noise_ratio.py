import numpy as np
import pytest

import lvsim
from lvsim.errors import InputError
from lvsim.scenarios.paper import truth


def test_the_ratio_spreads_the_versions_noise_and_keeps_the_snr():
    data = lvsim.generate("paper", n=60_000, p=6, snr=4, versions=(2, 3), noise_ratio=4, seed=1)
    true = truth(6, (2, 3), 2.0, 0.2, 1.0)
    signal = true.levels[data.treatment, data.version]
    signal = signal + (data.X * true.slopes[data.version]).sum(axis=1)
    noise = data.outcome - signal
    sds = np.array([noise[(data.treatment == t) & (data.version == v)].std() for t, v in data.psi])
    assert sds / sds[0] == pytest.approx([1, 4, 1, 2, 4], rel=0.04)
    assert signal.std() / noise.std() == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("given", [{"noise_ratio": 0}, {"noise_ratio": 2, "family": "poisson"}])
def test_an_impossible_ratio_is_refused(given):
    with pytest.raises(InputError, match="noise_ratio"):
        lvsim.generate("paper", **given)
