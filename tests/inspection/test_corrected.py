"""The correction's measurements are judged by the inspection's rules."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from nccflow.core import volumes_numbered
from nccflow.correction import Corrected, Run
from nccflow.inspection import inspect_correction, inspect_series
from nccflow.simulate import add_noise
from tests.support.valid_series import head, shelled

COUNT, SLICES, VOXEL, RADIUS = 22, 20, 2.0, 25.0


@cache
def still():
    """Return the result of a correction that found nothing to do."""
    rng = np.random.default_rng(1)
    gtab = shelled([(1000, 20)], 2, rng, spread=True)
    data = add_noise(head(gtab, rng, (32, 36, SLICES)), 20)
    mask = data[..., 0] > 300
    confounds = {"gain": np.ones(COUNT), "eddy_displacement": np.zeros(COUNT)}
    motion, outliers = np.zeros((COUNT, 6)), np.zeros((COUNT, SLICES), bool)
    return Corrected(data, gtab, motion, outliers, None, mask, mask, None, confounds, ())


def judged(counts=(COUNT,), **changes):
    affine = np.diag([VOXEL, VOXEL, VOXEL, 1])
    runs = [Run(still().data[..., :count], None, affine) for count in counts]
    return inspect_correction(replace(still(), **changes), runs, RADIUS)


def test_a_gain_is_the_same_finding_whether_it_was_removed_or_not():
    gains = np.where(np.arange(COUNT) >= 9, 1.2, 1)
    (raw,) = inspect_series(still().data * gains, still().gtab).findings
    (removed,) = judged(confounds={**still().confounds, "gain": gains})
    left = judged(data=still().data * gains)[-1]
    for finding, action, word in ((removed, "note", "before"), (left, "warning", "after")):
        assert (finding.kind, finding.volumes, finding.action) == ("gain-step", (9,), action)
        assert finding.size == pytest.approx(raw.size, abs=0.01)
        assert f"{word} the correction" in finding.message and "--correct" not in finding.message


def test_motion_counts_in_voxels_and_only_within_a_run():
    motion = np.zeros((COUNT, 6))
    motion[11:, 0] = 10
    assert judged((11, 11), motion=motion) == []
    motion[4, 1], motion[15, 5], motion[7, 2] = 1.5 * VOXEL, VOXEL / RADIUS, 0.4 * VOXEL
    (found,) = judged((11, 11), motion=motion)
    assert (found.kind, found.volumes, found.action) == ("motion", (4, 15), "note")
    assert found.size == pytest.approx(1.5, abs=0.02)


def test_a_replaced_slice_is_a_note_and_a_remaining_one_a_warning():
    data, outliers = still().data.copy(), still().outliers.copy()
    data[:, :, 9, 6] *= 0.3
    outliers[3, 12] = True
    with volumes_numbered(range(100, 100 + COUNT)):
        replaced, left = judged(data=data, outliers=outliers)
    assert (replaced.action, replaced.volumes, replaced.slices) == ("note", (3,), (12,))
    assert (left.action, left.volumes, left.slices) == ("warning", (6,), (9,))
    assert "slice 12 of volume 103" in replaced.message and "slice 9 of volume 106" in left.message


@pytest.mark.parametrize(("size", "action"), [(1.05, "note"), (3, "warning")])
def test_only_strong_eddy_currents_are_a_warning(size, action):
    data, along = still().data.copy(), still().gtab.bvecs[:, 0]
    for volume, shift in enumerate(size * along / np.abs(along).max()):
        data[..., volume] = ndimage.shift(data[..., volume], (0, shift, 0), mode="nearest")
    found = [x for x in inspect_series(data, still().gtab).findings if x.kind != "denoised"]
    assert [(x.kind, x.action) for x in found] == [("eddy", action)]
