"""The measures of motion, from alignments that are made by hand."""

import warnings

import numpy as np
import pytest

from nccflow import DataWarning
from nccflow.correction import Alignment, Run
from nccflow.correction._alignment import Volumes
from nccflow.correction._confounds import MOTION, confounds, warn_of_large_motion
from nccflow.correction._warps import rigid
from tests.support.heads import make_head

HEAD = make_head(shells=((1000, 24),), n_b0=6)
FIRST = np.r_[0, np.arange(6, 30)]
SPREAD = np.column_stack([np.arange(6), np.arange(6, 30).reshape(6, 4)]).ravel()
UNITS = np.repeat([1, np.pi / 180], 3)


def measured(order, head, *, eddy=True, seed=0):
    """Return the volumes of a run whose `head` moved by (volumes, 6) mm and degrees."""
    run = Run(HEAD.signal, HEAD.gtab, HEAD.affine, phase_encoding="j").part(order)
    alignment, rng = Alignment.still([run], HEAD.mask, None), np.random.default_rng(seed)
    apparent = np.outer(run.bvals > 0, [0.05, 0.2, -0.15, -0.3, 0.1, 0.2])
    apparent += 0.02 * rng.standard_normal(apparent.shape)
    if eddy:
        alignment.eddy[:, :3] = run.bvecs @ np.diag([2, 1, -3])
        apparent[:, 1] += run.bvecs @ [1, -0.5, 2] + (run.bvals > 0) * rng.normal(0, 0.4, len(run))
    alignment.poses[1:] = [rigid(x * UNITS, alignment.centre) for x in (head + apparent)[1:]]
    return Volumes([run], alignment)


def motion_of(volumes):
    columns = confounds(volumes)
    return np.column_stack([columns[name] for name in MOTION])


@pytest.mark.parametrize("order", [FIRST, SPREAD], ids=["one b=0", "spread b=0"])
def test_a_still_head_has_no_step_between_shells_and_no_eddy_shift(order):
    assert np.nanmax(confounds(measured(order, 0))["framewise_displacement"]) < 0.3


@pytest.mark.parametrize("order", [FIRST, SPREAD], ids=["one b=0", "spread b=0"])
@pytest.mark.parametrize("volume", [1, 12])
@pytest.mark.parametrize("move", [[1.5, 0, 0, 0, 0, 0], [0, 0, 0, 2, 0, 0], [0, 4, 1, 1, 0, 0]])
def test_a_real_move_counts_also_between_b0_and_the_shell(order, volume, move):
    head = np.outer(np.arange(len(order)) >= volume, move)
    found = confounds(measured(order, head))["framewise_displacement"]
    true = np.abs(move * UNITS) @ np.repeat([1, 50], 3)
    assert found[volume] == pytest.approx(true, abs=1) and np.nanargmax(found) == volume
    assert np.nanmax(np.delete(found, volume)) < 0.4


def test_jitter_is_not_taken_for_eddy_currents():
    head = np.random.default_rng(1).uniform(-2, 2, (25, 6))
    head[0] = 0
    assert np.abs(motion_of(measured(FIRST, head, eddy=False)) / UNITS - head).max() < 0.4


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        (np.linspace(0, 3, 25), None),
        (np.linspace(0, 5, 25), r"by up to [45]\.\d mm"),
        (2.5 * (np.arange(25) >= 9), r"2\.\d mm, at volume 9 "),
    ],
)
def test_large_motion_is_named_in_millimetres(shifts, message):
    volumes = measured(FIRST, np.outer(shifts, [1, 0, 0, 0, 0, 0]))
    with (
        pytest.warns(DataWarning, match=message)
        if message
        else warnings.catch_warnings(action="error")
    ):
        warn_of_large_motion(volumes, motion_of(volumes))
