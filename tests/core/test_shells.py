import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from nccflow.core.shells import count_directions, shells, usable_volumes
from nccflow.simulate import spiral_directions


def table(bvals):
    return gradient_table(np.array(bvals, float), bvecs=spiral_directions(len(bvals)))


@pytest.mark.parametrize(
    ("bvals", "expected"),
    [
        ([0, 100, 295, 305, 1990, 2010], {0: [0], 100: [1], 300: [2, 3], 2000: [4, 5]}),
        ([3005, 5, 990, 2985, 995, 15], {0: [1, 5], 1000: [2, 4], 3000: [0, 3]}),
        ([750, 750, 2550, 4790, 4990], {750: [0, 1], 2550: [2], 4800: [3], 5000: [4]}),
        ([0, 0, 0, 0], {0: [0, 1, 2, 3]}),
    ],
)
def test_shells(bvals, expected):
    found = shells(table(bvals))
    assert [(b, list(volumes)) for b, volumes in found.items()] == list(expected.items())


def test_a_ramp_of_b_values_is_not_one_shell():
    gtab = table(np.linspace(500, 3000, 200))
    found = shells(gtab)
    assert sum(map(len, found.values())) == 200
    assert all(np.ptp(gtab.bvals[volumes]) <= 0.2 * b for b, volumes in found.items())


def test_a_trace_image_is_in_no_shell():
    bvecs = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]], float)
    gtab = gradient_table(np.array([0.0, 1000, 1000, 1000]), bvecs=bvecs, atol=1)
    assert list(usable_volumes(gtab)) == [True, True, True, False]
    assert {b: list(volumes) for b, volumes in shells(gtab).items()} == {0: [0], 1000: [1, 2]}


def test_repeats_opposites_and_zeros_add_no_direction():
    axes = spiral_directions(20)
    assert count_directions(np.vstack([axes, -axes, axes + 0.005, np.zeros((2, 3))])) == 20
    assert count_directions(spiral_directions(300)) == 300
    assert count_directions(np.zeros((0, 3))) == 0
