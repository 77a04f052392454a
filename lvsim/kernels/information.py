"""The gradient of the objective and its observed information (Louis, 1982).

Both are in the order of `Model.theta`. The information is what it would be if the versions were
seen, less the variance that hiding them gives the score.
"""

from typing import NamedTuple

import numpy as np

from lvsim.kernels.compiler.bundle import bundle
from lvsim.kernels.compiler.jit import inline, inner, kernel, variable
from lvsim.kernels.compiler.simd import LANES, load, load_wide, store
from lvsim.kernels.linalg.arrays import Array, padded_squares
from lvsim.kernels.linalg.dense import TILE, add_moments, collect, copy, tile
from lvsim.kernels.linalg.gram import add_gram
from lvsim.kernels.parameters import layout_of
from lvsim.kernels.shrinkage import subtract_spread_gradient
from lvsim.kernels.steps import Model


@bundle
class Information(NamedTuple):
    matrix: Array  # only its upper triangle is meaningful
    # A row for each of the experts' predictors, with the log density's derivative by it. Then ones.
    slopes: Array
    predictors: Array  # see `ThetaLayout.predictors`


def new_information(model: Model) -> Information:
    experts, size, (versions, rows) = model.experts, model.theta.size, model.resp.shape
    shapes = experts.shape.size // versions
    slopes = np.zeros((versions * (1 + shapes) + 1, rows))
    slopes[-1] = 1
    layout = layout_of(versions, len(experts.design), shapes, len(model.gate.design))
    return Information(padded_squares(1, size)[0], slopes, layout.predictors)


@inline
def add_gate_moments(model: Model, i: int) -> None:
    """The strip at `i` of the gate's gradient, for a family to call within its own pass."""
    gate, resp, surprise = model.gate, model.resp, model.experts.strip_surprise
    for k in range(1, len(resp)):
        store(surprise, k - 1, 0, load_wide(resp, k, i) - load_wide(gate.prob, k, i))
    add_moments(surprise, variable(0), gate.counted, i, gate.lane_sums)


@inner
def collect_gate_gradient(model: Model, out: Array) -> None:
    """Finish what `add_gate_moments` began, in the gate's part of the gradient `out`."""
    gate = model.gate
    own = out[model.theta.size - gate.coef.size :]
    collect(gate.lane_sums, len(gate.design), gate.moments[0])
    copy(gate.moments[0], own)
    subtract_spread_gradient(gate.coef, gate.ridge, len(model.resp), own)
    gate.state[0].passes += 1


@inner
def _predictor(model: Model, out: Information, index: int) -> tuple[Array, int, int]:
    """The design, the version and the place in θ of one linear predictor."""
    design = model.experts.design if index < len(out.slopes) - 1 else model.gate.design
    return design[: out.predictors[index, 2]], out.predictors[index, 0], out.predictors[index, 1]


@kernel
def subtract_hidden(model: Model, out: Information) -> None:
    """Take away what hiding the versions loses, where each row has a version of its own."""
    resp, curvature = model.resp, model.gate.curvature
    ones = len(out.slopes) - 1
    for start in range(0, resp.shape[1], TILE):
        span = tile(start, resp)
        for a in range(len(out.predictors)):
            left, k, top = _predictor(model, out, a)
            for b in range(a, len(out.predictors)):
                right, other, side = _predictor(model, out, b)
                same, u, v = 1.0 * (k == other), min(a, ones), min(b, ones)
                for i in range(span[0], span[1], LANES):
                    lost = load(model.counted, k, i) * (load(resp, other, i) - same)
                    store(curvature, 0, i, lost * load(out.slopes, u, i) * load(out.slopes, v, i))
                add_gram(left, right, curvature, span, out.matrix, (top, side))
