"""Slices as small PNG images, turned to the anatomical planes without resampling."""

import base64
import io
from dataclasses import dataclass, replace
from typing import NamedTuple

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from nccflow.io import Grid

GREY = ("#000000", "#ffffff")
HEAT = ("#000004", "#3b0f70", "#8c2981", "#de4968", "#fe9f6d", "#fcfdbf")
LEVEL = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725")
SIGNED = ("#134b87", "#5ba2cb", "#f9f9f9", "#e0735a", "#a50f26")
CYCLE = ("#e2d9e2", "#6276ba", "#2f1436", "#b25652", "#e2d9e2")

# For the sagittal, coronal and axial plane: the labels at the left, the right and the top.
_SIDES = ("APS", "RLS", "RLA")
_SLAB = 0.3  # An object flatter than this is shown only across its thin axis.
_MARGIN = 0.09  # The margin around the object, as a share of its longest side.
_MOST_PIXELS = 512  # Larger pictures are downsampled to this side.


class Scale(NamedTuple):
    """The values at the two ends of a run of colours."""

    low: float
    high: float
    label: str = ""
    colours: tuple[str, ...] = GREY

    def paint(self, values: NDArray) -> NDArray:
        """Return red, green and blue from 0 to 1 on a new last axis."""
        anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in self.colours]) / 255
        stops = np.linspace(0, 1, len(anchors))
        shares = (values.astype(float) - self.low) / ((self.high - self.low) or 1)
        return np.stack([np.interp(shares, stops, channel) for channel in anchors.T], axis=-1)


@dataclass(frozen=True)
class Tile:
    """One picture. `width` is relative to the other tiles of its row."""

    png: str
    pixels: tuple[int, ...]
    width: float
    aspect: float
    sides: str = ""
    label: str = ""
    outline: str = ""

    def named(self, label: str) -> "Tile":
        return replace(self, label=label)


class Mosaic(NamedTuple):
    rows: list[list[Tile]]
    scales: list[Scale]


def scale_of(values: NDArray, label: str = "", colours: tuple[str, ...] = GREY) -> Scale:
    """Return a scale from zero that saturates only the brightest of `values`."""
    return Scale(0.0, float(np.percentile(values, 99.5) or values.max()), label, colours)


def picture(rgb: NDArray, width: float, height: float, most: int = _MOST_PIXELS) -> Tile:
    """Encode (rows, columns, 3) colours from 0 to 1, to be shown in the given proportions."""
    pixels = np.rint(255 * np.clip(rgb, 0, 1)).astype(np.uint8)
    image = Image.fromarray(pixels[..., 0] if (pixels == pixels[..., :1]).all() else pixels)
    image.thumbnail((most, most), Image.Resampling.BOX)
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return Tile(base64.b64encode(buffer.getvalue()).decode(), rgb.shape[:2], width, width / height)


class View:
    """The slices through an object that all of its figures show, in radiological convention.

    A slice is a pair of an axis, in the order right, anterior, superior, and an index along it.
    """

    def __init__(self, grid: Grid, mask: NDArray[np.bool_], *, oriented: bool = True) -> None:
        self.mask, self._oriented = mask, oriented
        self._orientation = nib.io_orientation(grid.affine)
        self._spacing = np.array(grid.voxel_size)[np.argsort(self._orientation[:, 0])]
        inside = self._reorient(mask)
        self._areas = [inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        ends = np.array([np.flatnonzero(area)[[0, -1]] for area in self._areas])
        counts = ends[:, 1] + 1 - ends[:, 0]
        lengths = counts * self._spacing
        margins = np.ceil(_MARGIN * lengths.max() / self._spacing).astype(int)
        self._box = [
            slice(max(first - margin, 0), min(last + 1 + margin, n))
            for (first, last), margin, n in zip(ends, margins, inside.shape, strict=True)
        ]
        self._lengths = np.array([s.stop - s.start for s in self._box]) * self._spacing
        thin = 2 - int(np.argmin((lengths if counts.min() >= 5 else counts)[::-1]))
        if counts.min() < 5 or lengths[thin] < _SLAB * lengths.max():
            self.middle = self._slice(thin, 0.5)
            few = [self._slice(thin, share) for share in (0.15, 0.5, 0.85)]
            self.few = self.many = list(dict.fromkeys(few))
        else:
            # Thick slices are sharpest in their own plane.
            thick = self._spacing.max() > 1.5 * self._spacing.min()
            main = int(self._spacing.argmax()) if thick else 2
            self.middle = self._slice(main, 0.6)
            others = [self._slice(axis, 0.45) for axis in (2, 1, 0) if axis != main]
            self.few = [self.middle, *others]
            self.many = [self._slice(main, 0.25), self.middle, self._slice(main, 0.85), *others]

    def tile(
        self, volume: NDArray, scale: Scale | None, where: tuple[int, int], *, masked: bool = False
    ) -> Tile:
        """Show a slice of values on a `scale`, or of colours; if `masked`, black outside."""
        values = self._cut(volume, where)
        rgb = values if scale is None else scale.paint(values)
        if masked:
            rgb = rgb * self._cut(self.mask, where)[..., None]
        width, height = np.delete(self._lengths, where[0]) / self._lengths.max()
        sides = _SIDES[where[0]] if self._oriented else ""
        return replace(picture(rgb, width, height), sides=sides)

    def mosaic(self, volume: NDArray, scale: Scale | None, *, many: bool = False) -> Mosaic:
        """Show a map within the mask."""
        slices = self.many if many else self.few
        row = [self.tile(volume, scale, where, masked=True) for where in slices]
        return Mosaic([row], [] if scale is None else [scale])

    def outlined(
        self, volume: NDArray, scale: Scale | None, labels: NDArray | None = None
    ) -> Mosaic:
        """Show an image with the borders of `labels`, or else of the mask, on it."""
        labels = self.mask if labels is None else labels
        row = [
            replace(self.tile(volume, scale, where), outline=_outline(self._cut(labels, where)))
            for where in self.many
        ]
        return Mosaic([row], [])

    def _reorient(self, volume: NDArray) -> NDArray:
        return np.asarray(nib.apply_orientation(volume, self._orientation))

    def _slice(self, axis: int, share: float) -> tuple[int, int]:
        """Return the slice that has `share` of the object below it."""
        below = np.cumsum(self._areas[axis])
        return axis, int(np.searchsorted(below, share * below[-1]))

    def _cut(self, volume: NDArray, where: tuple[int, int]) -> NDArray:
        index = tuple(where[1] if axis == where[0] else self._box[axis] for axis in range(3))
        return self._reorient(volume)[index].swapaxes(0, 1)[::-1, ::-1]


def _outline(labels: NDArray) -> str:
    """Return an SVG path along the borders between pixels that differ."""
    across = np.argwhere(np.diff(labels, axis=0, prepend=False, append=False))
    down = np.argwhere(np.diff(labels, axis=1, prepend=False, append=False))
    return "".join([*(f"M{x} {y}h1" for y, x in across), *(f"M{x} {y}v1" for y, x in down)])
