"""The penalised likelihood fit, PML."""

import numpy as np
import pytest
from dipy.reconst.dti import fractional_anisotropy, lower_triangular
from scipy import optimize

from nccflow import NoiseModel, TensorModel
from nccflow.models import TensorFlag
from nccflow.models.tensor import _estimators, _prior
from nccflow.ncc import log_density
from nccflow.simulate import add_noise
from tests.support.added_noise import WHITE_FA, AddedNoise, load_slab, rms
from tests.support.tensors import (
    HIGH_FA,
    MEDIUM_FA,
    S0,
    signal_of,
    table,
    tissue_evals,
    trials,
    turned,
)

GTAB = table((1000, 12), (2500, 9))
EVALS = tissue_evals(3000)
TENSORS = turned(EVALS, len(EVALS))


def information(matrix, power, n):
    return matrix.T @ (matrix * (power**2 / (power + n))[:, None])


@pytest.mark.slow
@pytest.mark.parametrize("n", [1.0, 6.5])
def test_the_prior_is_made_from_the_fisher_information(n):
    design, sigma = TensorModel(GTAB)._design, np.geomspace(0.005, 0.3, 70)
    gamma = np.column_stack([design.unit * lower_triangular(TENSORS[:70]), np.zeros(70)])
    prior = _prior.make_prior(design, gamma, sigma, np.full(70, n))

    def power(point, v):
        return (np.exp(design.matrix @ point) / sigma[v]) ** 2

    def log_det(point, v):
        return np.linalg.slogdet(information(design.matrix, power(point, v), n))[1]

    for v in (0, 33, 69):
        slope = optimize.approx_fprime(gamma[v], log_det, 1e-6, v)
        np.testing.assert_allclose(prior.linear[v] / _prior._INFORMATION_SHARE, slope, atol=1e-3)
        c = np.linalg.inv(information(design.matrix, power(gamma[v], v) + 2 * np.sqrt(n), n))
        diagonal = c[np.ix_([0, 2, 5], [0, 2, 5])]
        spread = diagonal.trace() - diagonal.sum() / 3 + 2 * c.diagonal()[[1, 3, 4]].sum()
        assert prior.spread[v] == pytest.approx(spread, rel=1e-6)


@pytest.mark.parametrize(("n", "hessian"), [(1, "full"), (4, "full"), (1, "lm")])
def test_no_positive_tensor_near_the_fit_is_more_probable(monkeypatch, n, hessian):
    priors = []

    def record(*arguments):
        priors.append(_prior.make_prior(*arguments))
        return priors[-1]

    monkeypatch.setattr(_estimators, "make_prior", record)
    sigma, truths = S0 / 10, (MEDIUM_FA, (0.8e-3,) * 3, (1.5e-3, 0.2e-3, -0.2e-3))
    data = np.vstack([trials(turned(evals), GTAB, 10, 2, n) for evals in truths]).astype(float)
    fit = TensorModel(GTAB, "PML", hessian=hessian).fit(data, noise=NoiseModel(sigma, n))
    (prior,) = priors
    assert (fit.flags[-2:] & TensorFlag.NOT_POSITIVE).all()

    def cost(i, tensor, s0):
        scaled = GTAB.bvals.max() * tensor
        gamma = [*lower_triangular(scaled), np.log(s0)]
        penalty = 1.5 * np.log(3 * np.linalg.eigvalsh(scaled).var() + prior.spread[i])
        likelihood = log_density(s0 * signal_of(tensor, GTAB), data[i], sigma, n).sum()
        return penalty - prior.linear[i] @ gamma - likelihood

    def from_root(p, i):
        return cost(i, 1e-3 * p[:9].reshape(3, 3) @ p[:9].reshape(3, 3).T, np.exp(p[9]))

    for i in range(len(data)):
        start = [*(fit.evecs[i] * np.sqrt(1e3 * fit.evals[i] + 0.01)).ravel(), 0.0]
        best = optimize.minimize(from_root, start, args=(i,)).fun
        assert cost(i, fit.quadratic_form[i], fit.S0_hat[i] / S0) < best + 2e-3


@pytest.mark.parametrize(
    ("gtab", "snr", "n"),
    [
        (table((1000, 6)), 10, 1),
        (table((1000, 30), n_b0=3), 4, 1),
        (table((1000, 30)), 8, 4),
        (table((1000, 140), (3000, 140), n_b0=20), 6, 1),
    ],
)
def test_fa_and_md_are_nearer_the_truth_than_by_cnls_or_ml(gtab, snr, n):
    data, noise = add_noise(signal_of(TENSORS, gtab), S0 / snr, n), NoiseModel(S0 / snr, n)
    fit, *others = (TensorModel(gtab, m).fit(data, noise=noise) for m in ("PML", "CNLS", "ML"))
    fa, md = fractional_anisotropy(EVALS), EVALS.mean(axis=1)
    for other in others:
        assert rms(fit.fa - fa) < rms(other.fa - fa)
        assert rms(fit.md - md) < 1.01 * rms(other.md - md)
    assert fit.md.mean() == pytest.approx(md.mean(), rel=0.03)
    assert abs((fit.fa - fa)[fa > WHITE_FA].mean()) < 0.04
    assert not (fit.flags & TensorFlag.NOT_CONVERGED).any()


@pytest.mark.parametrize("evals", [MEDIUM_FA, HIGH_FA])
def test_white_matter_keeps_its_fa_at_a_usual_snr(evals):
    gtab = table((1000, 30), n_b0=2)
    data = trials(turned(evals), gtab, 20, 3000)
    fit = TensorModel(gtab, "PML").fit(data, noise=NoiseModel(S0 / 20))
    assert fit.fa.mean() == pytest.approx(fractional_anisotropy(np.array(evals)), abs=0.01)


def test_fixed_tissue_at_a_higher_b_is_treated_like_living_tissue():
    data, noise = add_noise(signal_of(TENSORS[:200], GTAB), S0 / 8), NoiseModel(S0 / 8)
    living = TensorModel(GTAB, "PML", max_diffusivity=1).fit(data, noise=noise)
    fixed = TensorModel(table((5000, 12), (12500, 9)), "PML", max_diffusivity=1)
    np.testing.assert_allclose(5 * fixed.fit(data, noise=noise).evals, living.evals, atol=1e-8)


def test_the_fit_turns_with_the_table():
    data, noise = add_noise(signal_of(TENSORS[:200], GTAB), S0 / 8), NoiseModel(S0 / 8)
    turn = np.linalg.eigh(TENSORS[0])[1]
    other = type(GTAB)(GTAB.gradients @ turn.T)
    first, second = (
        TensorModel(gtab, "PML", max_diffusivity=1).fit(data, noise=noise) for gtab in (GTAB, other)
    )
    np.testing.assert_allclose(
        turn @ first.quadratic_form @ turn.T, second.quadratic_form, atol=2e-5
    )


@pytest.mark.parametrize(("directions", "n"), [(6, 1), (30, 1), (30, 8)])
def test_fluid_lost_in_the_noise_is_flagged_and_does_not_look_like_a_tract(directions, n):
    gtab = table((2500, directions))
    data = trials(3e-3 * np.eye(3), gtab, 40, 1000, n)
    fit = TensorModel(gtab, "PML").fit(data, noise=NoiseModel(S0 / 40, n))
    assert np.mean(fit.flags & TensorFlag.LOW_SIGNAL > 0) > 0.85
    assert np.median(fit.fa) < 0.2


@pytest.mark.parametrize("name", ["pa", "turned"])
def test_real_brains_keep_the_errors_of_cnls_without_its_bias(real_data, name):
    case = AddedNoise(load_slab(real_data, name), snr=3, seed=2)
    fit = TensorModel(case.gtab, "PML").fit(case.noisy, case.mask, noise=case.estimate_noise())
    ours, plain = case.score(fit), case.score(case.fit(case.noisy))
    assert ours["fa"] < 1.05 * plain["fa"]
    assert ours["md"] < 1.05 * plain["md"]
    assert abs(ours["md bias"]) < 0.5 * abs(plain["md bias"])
    assert abs(ours["white bias"]) < 0.06
