"""The susceptibility field, from images with opposite phase encoding."""

from nccflow.correction.susceptibility._directions import check_directions
from nccflow.correction.susceptibility._pairs import choose_pair, estimate_field
