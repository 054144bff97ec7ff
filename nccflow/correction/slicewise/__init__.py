"""Motion within a volume: a pose for each excitation, and a volume from slices that moved."""

from nccflow.correction.slicewise._search import find_paths, has_timing
from nccflow.correction.slicewise._stack import Columns, Stack
