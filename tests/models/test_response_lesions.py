import numpy as np
import pytest
from scipy import ndimage

from nccflow import DataWarning
from nccflow.core import recorded_notes
from nccflow.models import estimate_response
from nccflow.simulate import add_noise
from tests.support.fibres import fibre, fluid, grey, random_axes, scheme, true_response

GTAB = scheme((1000, 24), n_b0=2)
SHAPE = (34, 34, 24)
DISTANCE = np.linalg.norm(np.moveaxis(np.indices(SHAPE), 0, -1) - [10, 16, 12], axis=-1)


@pytest.fixture(scope="module")
def healthy():
    """Return thin sheets of fluid, grey matter and white matter, with partial volume."""
    depth = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), 1.2)
    depth = (depth / depth.std())[..., None]
    white, water = np.clip(2 * depth + 0.5, 0, 1), np.clip(-2 * depth - 2, 0, 1)
    signal = 1000 * white * fibre(GTAB, random_axes(*SHAPE)) + water * fluid(GTAB.bvals)
    return signal + (1 - white - water) * grey(GTAB.bvals)


def mass(s0, diffusivity):
    return lambda signal: s0 * np.exp(-diffusivity * GTAB.bvals)


def infarct(signal):
    """Keep the anisotropy, lower the diffusivity and raise the b=0 signal."""
    return 1.3 * signal[:, :1] * (signal / signal[:, :1]) ** 0.6


def estimate(healthy, lesion, inside):
    signal = healthy.copy()
    signal[inside] = lesion(signal[inside])
    return estimate_response(add_noise(signal, 10.0), GTAB, multi_tissue=True)


@pytest.mark.parametrize(
    "lesion",
    [
        pytest.param(mass(1400, 0.5e-3), id="dense tumour"),
        pytest.param(mass(1900, 0.8e-3), id="bright tumour"),
        pytest.param(mass(1800, 1.05e-3), id="oedema"),
        pytest.param(mass(2200, 2.2e-3), id="necrosis"),
        pytest.param(mass(3600, 3e-3), id="cyst"),
        pytest.param(infarct, id="infarct"),
    ],
)
def test_a_lesion_leaves_the_true_responses(healthy, lesion):
    inside = DISTANCE < 7  # A tenth of the voxels that lie away from the edge.
    found, truth = estimate(healthy, lesion, inside), true_response([0, 1000])
    np.testing.assert_allclose(found.wm, truth.wm, atol=0.015 * truth.wm[0, 0])
    np.testing.assert_allclose(found.gm, truth.gm, rtol=0.025)
    np.testing.assert_allclose(found.csf, truth.csf, atol=0.02 * truth.csf[0])
    assert not found.voxels[inside].any()


def test_an_infarct_is_noted_and_a_vast_one_is_warned_of(healthy):
    with recorded_notes() as notes:
        estimate(healthy, infarct, DISTANCE < 0)
        assert not notes
        estimate(healthy, infarct, DISTANCE < 8)
    assert "Diffusion is restricted" in notes[0]
    with pytest.warns(DataWarning, match="mask of healthy brain"):
        estimate(healthy, infarct, np.indices(SHAPE)[0] < 14)


def test_a_cyst_that_holds_most_of_the_fluid_is_warned_of(healthy):
    scarce = np.where(
        (healthy[..., :1] > 1250) & (DISTANCE < 19)[..., None], grey(GTAB.bvals), healthy
    )
    with pytest.warns(DataWarning, match="as in a cyst"):
        estimate(scarce, mass(4000, 3e-3), DISTANCE < 10)


def test_slow_white_matter_is_no_lesion():
    """In a newborn, the only anisotropic tracts diffuse much more slowly than the rest."""
    signal = np.tile(1000 * np.exp(-1.4e-3 * GTAB.bvals), (*SHAPE, 1))
    signal[DISTANCE < 6] = 1000 * fibre(GTAB, random_axes(np.sum(DISTANCE < 6)))
    found = estimate_response(add_noise(signal, 10.0), GTAB)
    np.testing.assert_allclose(found.wm, true_response([0, 1000]).wm, atol=15)
