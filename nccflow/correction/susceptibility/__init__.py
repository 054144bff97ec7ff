"""The susceptibility field, from images with opposite phase encoding or from a measured map."""

from nccflow.correction.susceptibility._directions import check_directions
from nccflow.correction.susceptibility._measured import align_field_map
from nccflow.correction.susceptibility._pairs import choose_pair, estimate_field
from nccflow.correction.susceptibility._unwrapping import FieldMap
