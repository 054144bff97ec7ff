"""Registration of the volumes of a shell to each other, and of one image to another."""

from nccflow.correction.registration._groupwise import Comparison, Group
from nccflow.correction.registration._moves import ALL_MOVES, is_tube, translations
from nccflow.correction.registration._pyramid import (
    Downsampled,
    downsample,
    make_level,
    spacings,
    strides_for,
)
from nccflow.correction.registration._rigid import (
    GOOD_CORRELATION,
    MIN_CORRELATION,
    Match,
    RigidRegistration,
)
