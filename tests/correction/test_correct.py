import numpy as np

import nccflow
from tests.heads import acquire, make_head, random_poses


def test_motion_is_found_and_the_directions_are_turned_back():
    head = make_head()
    scan = acquire(head, random_poses(head, 3), eddy=0.01)
    fixed = nccflow.correct(scan.data, scan.gtab, affine=head.affine, phase_encoding="j")
    np.testing.assert_allclose(fixed.gtab.bvecs, head.gtab.bvecs, atol=0.01)
    assert np.abs(scan.gtab.bvecs - head.gtab.bvecs).max() > 0.04
