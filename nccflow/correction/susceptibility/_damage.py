"""Signal that one image of a pair lacks, and that the field would take for a displacement.

Distortion only moves signal within a slice. So what is missing from one image and not from the
other was lost, masked away or never covered, and is left out of the comparison.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError, note, spans, warn
from nccflow.correction._runs import Run
from nccflow.correction.susceptibility._images import moved
from nccflow.correction.susceptibility._solver import EncodedImages

_SCALP_DISTANCE = 0.3  # From the brain, over its radius: about 18 mm.
_SCALP_LEVEL = 0.1  # Of the brain's median at b=0. The scalp is brighter, and the air darker.
_MASKED = 0.06  # The share of the brain's surroundings that only one image shows.
_LOSS = 0.2  # Of a slice's sum. In undamaged pairs no slice lacks more than 0.07.
_NEIGHBOURS, _BASELINE = 11, 70  # This percentile of so many slices holds if every other is lost.
_SMALL_SLICE = 0.15  # Of the largest area of brain. Motion alone changes the sum of a smaller one.
_TAPER = 0.7  # The least that anatomy leaves of the last slice's sum, beside its neighbour's.
_MANY_LOST = 0.2  # Of the brain's slices.
_LEAST_COVERED, _WELL_COVERED = 0.5, 0.9  # Of the brain.
_NAMES = "series", "reversed series"


def without_damage(
    first: EncodedImages,
    second: EncodedImages,
    reference: Run,
    brain: NDArray[np.bool_],
    radius: float,
) -> tuple[EncodedImages, EncodedImages]:
    """Return a roughly aligned pair of b=0 images, with what either has lost marked as invalid."""
    grid = EncodedImages([], reference, np.eye(4), 0)
    _check_coverage(np.add(*(moved(x.images[0], x, grid) for x in (first, second)))[brain])
    views = [_Comparison(*x, brain, grid, radius) for x in ((first, second), (second, first))]
    pair, hidden = [first, second], [x.hidden_share() for x in views]
    if abs(hidden[0] - hidden[1]) > _MASKED:
        k = int(np.argmax(hidden))
        warn(
            f"The {_NAMES[k]} is masked and the opposite image is not, so the field is uncertain "
            "near the brain's surface; give both images without a mask."
        )
        pair[k] = replace(pair[k], valid=views[k].own != 0)
        return pair[0], pair[1]
    for k, view in enumerate(views):
        if (lost := view.lost_slices()).any():
            pair[k] = _without_slices(pair[k], lost)
            slices = spans("slice", np.flatnonzero(lost))
            where = f"The b=0 image of the {_NAMES[k]} lost signal in {slices} (counted from 0)"
            if lost.sum() > _MANY_LOST * np.count_nonzero(view.sums(view.brain)):
                warn(f"{where}, too many for a reliable field; give another b=0 image if you can.")
            else:
                note(f"{where}, so the field there was interpolated.")
    return pair[0], pair[1]


class _Comparison:
    """The b=0 images of a pair on the grid of `own`, in and `near` the brain."""

    def __init__(
        self,
        own: EncodedImages,
        other: EncodedImages,
        brain: NDArray[np.bool_],
        grid: EncodedImages,
        radius: float,
    ) -> None:
        self.own, self.other = own.images[0], moved(other.images[0], other, own)
        covered, self.axis = np.isfinite(self.other), own.run.slice_axis
        self.brain = (moved(brain, grid, own) > 0.5) & covered
        reach = np.rint(_SCALP_DISTANCE * radius / own.run.voxel_size).astype(int)
        self.near = ndimage.maximum_filter(self.brain, 2 * reach + 1) & covered

    def sums(self, values: NDArray) -> NDArray:
        """Return the sum of each slice."""
        others = tuple(k for k in range(3) if k != self.axis)
        return np.sum(values, others, dtype=float, where=self.near)

    def hidden_share(self) -> float:
        """Return the share of the brain's surroundings that is zero here, but not in `other`."""
        around, level = self.near & ~self.brain, np.median(self.other[self.brain])
        hidden = around & (self.own == 0) & (self.other > _SCALP_LEVEL * level)
        filled = self.sums(self.own) > 0  # A slice of zeros was lost, and not masked.
        return self.sums(hidden)[filled].sum() / max(self.sums(around)[filled].sum(), 1)

    def lost_slices(self) -> NDArray[np.bool_]:
        """Return the slices that are darker than both `other` and their neighbours imply."""
        areas = self.sums(self.brain)
        lost = areas > _SMALL_SLICE * areas.max()
        ours, theirs = self.sums(self.own)[lost], self.sums(self.other)[lost]
        ratios = ours / np.maximum(theirs, 1e-30)
        usual = ndimage.percentile_filter(ratios, _BASELINE, _NEIGHBOURS, mode="mirror")
        ends = np.maximum(
            ours[[0, -1]], _TAPER * ours[[min(1, len(ours) - 1), max(len(ours) - 2, 0)]]
        )
        padded = np.pad(ours, _NEIGHBOURS, constant_values=ends)
        envelope = ndimage.grey_closing(padded, _NEIGHBOURS)[_NEIGHBOURS:-_NEIGHBOURS]
        lost[lost.copy()] = (ratios < (1 - _LOSS) * usual) & (ours < (1 - _LOSS) * envelope)
        return lost


def _check_coverage(values: NDArray) -> None:
    covered = np.isfinite(values).mean()
    if covered < _LEAST_COVERED:
        raise InputError(
            "The reversed images cover less than half of the brain; give images of the same slices."
        )
    if covered <= _WELL_COVERED:
        warn(
            "The reversed images miss a part of the brain, where the field is only extrapolated; "
            "give images of the same slices, or treat that part as uncorrected."
        )


def _without_slices(images: EncodedImages, lost: NDArray[np.bool_]) -> EncodedImages:
    """Interpolate lost slices, since the coarse grids blur them into the others."""
    image, axis, kept = images.images[0].copy(), images.run.slice_axis, np.flatnonzero(~lost)
    valid = np.ones(image.shape, bool)
    np.moveaxis(valid, axis, 0)[lost] = False
    slices = np.moveaxis(image, axis, 0)
    for index in np.flatnonzero(lost):
        place = np.interp(index, kept, np.arange(len(kept)))
        below, above, share = kept[int(place)], kept[int(np.ceil(place))], place % 1
        slices[index] = (1 - share) * slices[below] + share * slices[above]
    return replace(images, images=[image], valid=valid)
