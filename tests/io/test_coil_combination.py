"""What a sidecar says of the noise."""

import pytest

from nccflow.io import may_be_sum_of_squares


@pytest.mark.parametrize(
    ("sidecar", "expected"),
    [
        ({}, True),
        ({"CoilCombinationMethod": "Sum of Squares"}, True),
        ({"CoilCombinationMethod": "rSOS"}, True),
        ({"CoilCombinationMethod": "Adaptive Combine"}, False),
        ({"Manufacturer": "Philips", "ParallelReductionFactorInPlane": 2}, False),
        ({"Manufacturer": "Philips"}, True),
        ({"Manufacturer": "Siemens", "ParallelReductionFactorInPlane": 2}, True),
    ],
)
def test_only_a_complex_combination_rules_out_a_sum_of_squares(sidecar, expected):
    assert may_be_sum_of_squares(sidecar) == expected
