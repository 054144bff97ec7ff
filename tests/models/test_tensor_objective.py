import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nccflow import TensorModel
from nccflow.models.tensor._objective import COST, HESSIAN, Problem, evaluate
from tests.support.tensors import table

DESIGN = TensorModel(table((1000, 12), (2000, 9)), max_diffusivity=4e-4)._design
RNG = np.random.default_rng(0)
TARGET = RNG.uniform(0.1, 1, (1, 22))
POINT = np.array([1.1, 0.2, 0.9, -0.1, 0.3, 0.6, 0.05])
PILOT = 0.5 * POINT[None]
FRAME = Rotation.random(1, random_state=0).as_matrix()
BOUND = {"bound": DESIGN.bound, "bound_weight": np.array([3.0])}
TERMS = {"nonlinear": {}, "linear": {"pilot": PILOT}, "bound": BOUND}


def derivatives(point, frames=None, **terms):
    problem = Problem(DESIGN.columns, TARGET, **terms)
    values = evaluate(problem, np.arange(1), point[None].copy(), frames)[0, :, 0]
    return values[COST], values[:7], values[HESSIAN]


def test_the_cost_is_the_papers():
    exponent = DESIGN.matrix @ POINT
    nonlinear = 0.5 * np.sum((TARGET - np.exp(exponent)) ** 2)
    linear = 0.5 * np.sum(np.exp(DESIGN.matrix @ PILOT[0]) ** 2 * (TARGET - exponent) ** 2)
    excess = np.maximum(DESIGN.bound[:, :7] @ POINT - 1, 0)
    assert 0 < np.count_nonzero(excess) < 21
    expected = [nonlinear, linear, nonlinear + 1.5 * excess @ excess]
    assert [derivatives(POINT, **terms)[0] for terms in TERMS.values()] == pytest.approx(expected)


@pytest.mark.parametrize("frames", [None, FRAME], ids=["gamma", "cholesky"])
@pytest.mark.parametrize("kind", TERMS)
def test_gradient_and_hessian_agree_with_finite_differences(kind, frames):
    _, gradient, hessian = derivatives(POINT, frames, **TERMS[kind])
    for k, step in enumerate(1e-6 * np.eye(7)):
        above, below = (derivatives(POINT + s, frames, **TERMS[kind]) for s in (step, -step))
        assert (above[0] - below[0]) / 2e-6 == pytest.approx(gradient[k], rel=1e-6, abs=1e-8)
        np.testing.assert_allclose((above[1] - below[1]) / 2e-6, hessian[k], rtol=1e-6, atol=1e-7)


def test_levenberg_marquardt_uses_the_square_of_the_jacobian():
    jacobian = np.exp(DESIGN.matrix @ POINT)[:, None] * DESIGN.matrix
    np.testing.assert_allclose(derivatives(POINT, full_hessian=False)[2], jacobian.T @ jacobian)
