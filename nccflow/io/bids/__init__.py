"""BIDS datasets: their series and field maps, and the record of what was made from them."""

from nccflow.io.bids._dataset import (
    BIDSSeries,
    entities_of,
    find_series,
    link_with_sidecar,
    read_filters,
    start_derivative,
)
from nccflow.io.bids._derivatives import find_derivatives, read_leave_out
from nccflow.io.bids._fields import field_files, find_field_images
from nccflow.io.bids._logbook import Logbook
from nccflow.io.bids._runs import attempted_stems, join_series
from nccflow.io.bids._sources import name_sources
