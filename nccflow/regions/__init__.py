"""Statistics of maps within labelled regions, and the alignment of the image that they lie on."""

from nccflow.regions._anatomy import align_anatomy
from nccflow.regions._overlap import Overlap, any_within, as_labels, find_overlap
from nccflow.regions._statistics import describe_regions, region_statistics
