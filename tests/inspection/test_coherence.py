import nibabel as nib
import numpy as np
import pytest

from nccflow import TensorModel
from nccflow.inspection._coherence import arrangements, check_axes, describe_change
from nccflow.io import frame_matrix
from nccflow.masking._brain import brain_mask
from nccflow.simulate import add_noise, make_phantom
from tests.support.added_noise import CLEAR_SCANS
from tests.support.scans import SCANS, load_scan


def _maps(data, gtab, mask):
    fit = TensorModel(gtab, "WLLS").fit(data, mask=mask)
    return fit.evecs[..., 0], fit.fa


@pytest.mark.parametrize("name", SCANS)
def test_real_tables_pass_and_corrupted_ones_are_named(real_data, name):
    data, gtab, size = load_scan(real_data, name)
    affine = nib.load(real_data / f"{SCANS[name][0]}.nii.gz").affine
    steps = frame_matrix(affine, "world", "fsl") @ affine[:3, :3]
    v1, fa = _maps(data, gtab, brain_mask(data, gtab, voxel_size=size))
    is_brain = name in ("prisma ap", "prisma hf", "philips", "quantised", *CLEAR_SCANS)
    assert check_axes(v1, fa, steps).verdict == ("confirmed" if is_brain else "undecided")
    for cure in ("-x,y,z", "x,-y,z", "x,y,-z", "y,x,z", "z,y,x", "x,z,y", "y,-z,x") * is_brain:
        assert check_axes(v1 @ arrangements()[cure], fa, steps).plausible == [cure]


@pytest.mark.parametrize("texture", ["smooth", "thin"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(24, 24, 8), (32, 32, 12), (48, 48, 20)])
def test_directions_that_follow_no_fibre_are_no_evidence(texture, seed, shape):
    phantom = make_phantom(shape, shells=((1000, 12),), n_b0=1, texture=texture, seed=seed)
    v1, fa = _maps(add_noise(phantom.signal, 30), phantom.gtab, phantom.mask)
    check = check_axes(v1, fa, np.eye(3))
    assert len(check.coherence) == 24
    assert check.verdict == "undecided"


def test_changes_are_put_in_words():
    assert describe_change("x,-y,z") == "flipping y"
    assert describe_change("y,x,-z") == "swapping x and y, then flipping z"
    assert describe_change("z,x,y") == "reordering the axes as z, x, y"
