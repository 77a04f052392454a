import numpy as np
import pytest
from numpy.testing import assert_allclose

from lvsim.kernels import steps
from lvsim.kernels.linalg.dense import LONG
from studies.benchmark import twin
from tests.kernels.layout import ROWS, new_model, padded, random_design


def model_at(design, gate_design, y, mixture):
    model = new_model(
        padded(design),
        design.T @ design,
        padded(y[:, None]),
        padded(gate_design),
        len(mixture.sigma),
    )
    model.experts.coef[:], model.gate.coef[:] = mixture.coef, mixture.gate[1:]
    model.experts.shape[:] = np.log(mixture.sigma)
    return model


def random_case(rows, versions, gate_scale=1.0, sigma=1.0):
    rng = np.random.default_rng(rows)
    gate = gate_scale * rng.normal(size=(versions, 3))
    spread = sigma * rng.uniform(0.5, 2, versions)
    mixture = twin.Mixture(rng.normal(size=(versions, 5)), gate - gate[0], spread)
    return random_design(rng, rows, 5), random_design(rng, rows, 3), rng.normal(size=rows), mixture


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("gate_scale", "sigma"), [(1, 1), (1000, 1), (1, 1e-3), (1000, 0.03)])
def test_e_step_matches_its_twin_even_where_gates_and_densities_underflow(rows, gate_scale, sigma):
    for versions in (1, 2, 3, 6):
        case = random_case(rows, versions, gate_scale, sigma)
        model, (resp, logliks) = model_at(*case), twin.e_step(*case)
        assert steps.expectation(model) == pytest.approx(logliks.sum(), rel=1e-11)
        assert_allclose(model.resp, padded(resp), atol=1e-9)


def test_an_iteration_on_data_that_are_fetched_ahead_matches_its_twin():
    *data, _ = case = random_case(LONG + 5, 2)
    model = model_at(*case)
    steps.expectation(model)
    mixture = twin.m_step(*data, twin.e_step(*case)[0])
    resp, logliks = twin.e_step(*data, mixture)
    assert steps.iteration(model, steps.EXACT) == pytest.approx(logliks.sum(), rel=1e-9)
    assert_allclose(model.resp, padded(resp), atol=1e-6)


def test_nan_in_any_parameter_makes_the_objective_nan():
    model = model_at(*random_case(33, 3))
    theta = model.theta.copy()
    for place in range(theta.size):
        model.theta[:] = theta
        model.theta[place] = np.nan
        assert np.isnan(steps.expectation(model)), place


@pytest.mark.parametrize(
    "spoil", [lambda a: a.astype(np.int64), np.ravel, lambda a: a[:, ::2], lambda a: None]
)
def test_a_kernel_refuses_a_bundle_whose_array_has_changed_its_type(spoil):
    model = model_at(*random_case(33, 2))
    assert np.isfinite(steps.expectation(model))
    experts = model.experts._replace(outcome=spoil(np.ones((2, 64))))
    with pytest.raises(TypeError, match="Each array of Experts"):
        steps.expectation(model._replace(experts=experts))
