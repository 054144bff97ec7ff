"""Draw the picture of docs/inspection.md: `python -m tests.docs.inspection_picture`."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nccflow import inspect_series
from nccflow.report._inspection import paint
from tests.support.valid_series import valid_series

CELL, LEFT, TOP = (18, 9), 60, 26


def main():
    data, gtab = valid_series("adult")
    data[..., 7] = 0
    data[:, :, 11, 16] *= 0.4
    data[..., 26] *= 0.8
    colours = paint(inspect_series(data, gtab).slice_signal, [7])
    size = tuple(int(x) for x in np.multiply(colours.shape[1::-1], CELL))
    picture = Image.new("RGB", (size[0] + LEFT + 10, size[1] + 2 * TOP), "white")
    picture.paste(Image.fromarray(np.uint8(255 * colours)).resize(size, Image.NEAREST), (LEFT, TOP))
    draw, style = ImageDraw.Draw(picture), {"font": ImageFont.load_default(14), "anchor": "mm"}
    for volume, label in ((7, "An empty volume"), (16, "A lost slice"), (26, "Another gain")):
        draw.text((LEFT + (volume + 0.5) * CELL[0], TOP / 2), label, "black", **style)
    draw.text((LEFT + size[0] / 2, size[1] + 1.5 * TOP), "Volumes", "black", **style)
    draw.text((LEFT / 2, TOP + size[1] / 2), "Slices", "black", **style)
    picture.save(Path(__file__).parents[2] / "docs" / "inspection.png", optimize=True)


if __name__ == "__main__":
    main()
