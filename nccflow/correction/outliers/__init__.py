"""Slices that lost their signal, and changes of gain."""

from nccflow.correction.outliers._gains import gain_between_runs, gains_over_time
from nccflow.correction.outliers._repair import Repaired
from nccflow.correction.outliers._slices import find_lost, judge_sums, mark_empty
