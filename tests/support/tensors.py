"""Tensors with a known truth, for the tests and the benchmarks."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from scipy.spatial.transform import Rotation

from nccflow.simulate import add_noise, spiral_directions

S0 = 1000.0
MEDIUM_FA = (1.236e-3, 0.4765e-3, 0.4765e-3)
HIGH_FA = (1.758e-3, 0.2158e-3, 0.2158e-3)

# The percent error of the mean trace in Table 1 of Koay et al. (2006), for each SNR and tensor.
KOAY_CASES = ((5, MEDIUM_FA), (5, HIGH_FA), (15, MEDIUM_FA), (15, HIGH_FA))
KOAY_TABLE = {"NLS": (10.76, 14.10, 1.10, 1.49), "CNLS": (8.70, 7.24, 1.08, 1.31)}


def table(*shells, n_b0=1):
    """Return a gradient table with (b, number of directions) `shells`."""
    bvals = np.concatenate([np.zeros(n_b0), *(np.full(n, float(b)) for b, n in shells)])
    bvecs = np.vstack([np.zeros((n_b0, 3)), *(spiral_directions(n) for _, n in shells)])
    return gradient_table(bvals, bvecs=bvecs)


def koay_table():
    """Return one b=0 and 23 directions at b=1000, spread by electrostatic repulsion."""
    sphere = disperse_charges(HemiSphere(xyz=spiral_directions(23)), 500)[0]
    return gradient_table([0] + [1000] * 23, bvecs=np.vstack([np.zeros(3), sphere.vertices]))


def turned(evals, count=None, seed=0):
    """Return tensors with these eigenvalues and random axes."""
    axes = Rotation.random(count, random_state=seed).as_matrix()
    return (axes * np.asarray(evals)[..., None, :]) @ np.swapaxes(axes, -1, -2)


def tissue_evals(count, seed=0):
    """Return prolate eigenvalues like a brain's: FA averages 0.3, and a fifth is above 0.45."""
    rng = np.random.default_rng(seed)
    fa, md = 0.95 * rng.beta(1.6, 3.6, count), rng.uniform(0.6e-3, 1e-3, count)
    stretch = fa / np.sqrt(3 - 2 * fa**2)
    return md[:, None] * (1 + np.outer(stretch, [2, -1, -1]))


def signal_of(tensors, gtab):
    adc = np.einsum("...ij,mi,mj->...m", tensors, gtab.bvecs, gtab.bvecs)
    return S0 * np.exp(-gtab.bvals * adc)


def trials(tensor, gtab, snr, count, n_coils=1, seed=1):
    """Return `count` noisy measurements of one tensor."""
    return add_noise(np.tile(signal_of(tensor, gtab), (count, 1)), S0 / snr, n_coils, seed=seed)


def angle(a, b):
    """Return the angle between axes, in degrees."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), abs((a * b).sum(-1))))
