"""Simulated series without a fault, of the kinds that differ most from an adult's brain."""

import numpy as np
from dipy.core.gradients import gradient_table
from scipy import ndimage, special

from nccflow.simulate import add_noise, spiral_directions

SIX = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)


def shelled(shells, n_b0, rng, spread=False):
    """Return a table whose b=0 volumes come first, or are `spread` among shuffled shells."""
    bvals = np.concatenate([np.zeros(n_b0), *(np.full(n, float(b)) for b, n in shells)])
    sets = [SIX if n == 6 else spiral_directions(n) for _, n in shells]
    bvecs = np.vstack([np.zeros((n_b0, 3)), *sets])
    order = np.r_[0, 1 + rng.permutation(len(bvals) - 1)] if spread else np.arange(len(bvals))
    return gradient_table(bvals[order], bvecs=bvecs[order])


def lattice(max_b=6000):
    """Return the table of diffusion spectrum imaging: half a sphere of a cubic lattice."""
    points = np.array([p for p in np.ndindex(9, 9, 9) if p >= (4, 4, 4)]) - 4
    squares = np.sum(points**2, axis=1)
    order = np.argsort(squares, kind="stable")[: np.sum(squares <= 16)]
    lengths = np.sqrt(np.maximum(squares[order], 1))[:, None]
    return gradient_table(max_b * squares[order] / 16, bvecs=points[order] / lengths)


def _fibres(gtab, axes, along, across):
    return np.exp(-gtab.bvals * (across + (along - across) * (axes @ gtab.bvecs.T) ** 2))


def _field(rng, shape, width):
    values = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return (values - values.mean()) / values.std()


def head(gtab, rng, shape=(44, 48, 24), white=(1.7, 0.35), grey=0.85, fluid=(3.0, 2.2)):
    """An ellipsoid with a cortex, ventricles and shading. Diffusivities are in µm²/ms."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    radius = np.sqrt((x / 0.72) ** 2 + (y / 0.82) ** 2 + ((z + 0.15) / 1.0) ** 2)
    inside = special.expit(40 * (1 - radius))
    csf = special.expit(5 * (_field(rng, shape, 1.2) - 1.5) + 60 * np.maximum(radius - 0.9, 0))
    csf = np.maximum(csf, special.expit(40 * (0.2 - np.hypot(np.hypot(1.5 * x, 0.6 * y), z))))
    core = special.expit(20 * (0.72 - radius) + 2 * _field(rng, shape, 1.5))
    axes = np.stack([_field(rng, shape, 4) for _ in range(3)], axis=-1)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    tissue = core[..., None] * _fibres(gtab, axes, 1e-3 * white[0], 1e-3 * white[1])
    tissue += np.multiply.outer(1.2 * (1 - core), np.exp(-1e-3 * grey * gtab.bvals))
    signal = (1 - csf[..., None]) * tissue
    signal += np.multiply.outer(fluid[1] * csf, np.exp(-1e-3 * fluid[0] * gtab.bvals))
    return 1000 * (inside * (0.8 + 0.4 * (x**2 + y**2) + 0.1 * y))[..., None] * signal


def cord(gtab, rng, shape=(40, 40, 12), muscle=0.35):
    """A bent cord in its fluid, in a field of view that muscle fills."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    bend = rng.uniform(0, 0.15)
    radius = np.hypot(x / 1.3, y - bend * z**2)
    canal, core = special.expit(60 * (0.36 - radius)), special.expit(60 * (0.22 - radius))
    axes = np.stack([0.05 * _field(rng, shape, 2), 2 * bend * z, np.ones(shape)], axis=-1)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    signal = core[..., None] * _fibres(gtab, axes, 1.9e-3, 0.3e-3)
    signal += np.multiply.outer(2.5 * (canal - core), np.exp(-3.2e-3 * gtab.bvals))
    around = muscle * (1 - canal) * np.exp(0.25 * _field(rng, shape, 1.5))
    signal += around[..., None] * _fibres(gtab, axes, 2.0e-3, 1.3e-3)
    return 1000 * (1 + 0.3 * y)[..., None] * signal


FIXED = {"white": (0.35, 0.1), "grey": 0.3, "fluid": (2.0, 0.0)}
INFANT = {"white": (1.9, 1.3), "grey": 1.2, "fluid": (3.0, 1.5)}
MULTI = [(300, 8), (1000, 20), (2000, 30), (3000, 30)]

# For each kind: its table, its anatomy, the options of that, and sigma.
KINDS = {
    "adult": (lambda rng: shelled([(1000, 30)], 3, rng), head, {}, 40),
    "six directions": (lambda rng: shelled([(1000, 6)], 1, rng), head, {}, 30),
    "infant": (
        lambda rng: shelled([(400, 12), (1000, 20), (2600, 30)], 5, rng, True),
        head,
        INFANT,
        50,
    ),
    "ex vivo": (lambda rng: shelled([(4000, 30)], 2, rng), head, FIXED, 25),
    "ex vivo, low b": (lambda rng: shelled([(1000, 12)], 1, rng), head, FIXED, 10),
    "spinal cord": (lambda rng: shelled([(800, 30)], 5, rng, True), cord, {}, 50),
    "spinal cord, six directions": (lambda rng: shelled([(1000, 6)], 1, rng), cord, {}, 20),
    "spinal cord alone": (
        lambda rng: shelled([(1000, 12), (2500, 30)], 2, rng),
        cord,
        {"muscle": 0},
        20,
    ),
    "DSI": (lambda rng: lattice(), head, {}, 30),
    "multi-shell": (lambda rng: shelled(MULTI, 6, rng), head, {}, 35),
    "multi-shell, interleaved": (lambda rng: shelled(MULTI, 6, rng, True), head, {}, 70),
    "low b-values": (
        lambda rng: shelled([(b, 3) for b in (10, 30, 50, 100, 200, 500, 900)], 1, rng),
        head,
        {},
        15,
    ),
}


def valid_series(kind, seed=0, n_coils=1, noise=1.0):
    """Return a series of one of `KINDS`, and its table."""
    table, anatomy, options, sigma = KINDS[kind]
    rng = np.random.default_rng(seed)
    gtab = table(rng)
    return add_noise(anatomy(gtab, rng, **options), noise * sigma, n_coils, seed=seed), gtab
