"""A logit that is fitted once, outside the EM loop: the treatment model's, or a spike's."""

import numpy as np

from lvsim.kernels import logit
from lvsim.kernels.linalg.arrays import Array, padded_copy, padded_squares
from lvsim.model.design import Design

TOLERANCE = 1e-14


def fit_logit(design: Design, labels: Array, ridge: float = 0.0) -> tuple[logit.Logit, bool]:
    """The logit of (K, n) soft labels at its maximum, and whether it has none that is finite."""
    model = logit.new_logit(design.padded, np.zeros((len(labels) - 1, len(design.kept))))
    model.ridge[1:] = ridge
    logit.evaluate(model)
    logit.set_labels(model, padded_copy(labels))
    converged = logit.update_logit(model, logit.MAX_STEPS, TOLERANCE)
    return model, model.separated or not converged


def logit_information(model: logit.Logit) -> Array:
    """Padded, and meaningful in its upper triangle."""
    information = padded_squares(1, model.coef.size)[0]
    logit.add_information(model, information, 0)
    return information
