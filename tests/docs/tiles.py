"""Lay out labelled images as one picture of the manual."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

DOCS = Path(__file__).parents[2] / "docs"
MARGIN, GAP = 30, 4
FONT = ImageFont.load_default(15)


def save_tiles(name, columns, row_titles=(), side=192):
    """Write `docs/NAME.png`. `columns` maps a title to its images, with values from 0 to 1."""
    left = MARGIN * bool(row_titles)
    picture = Image.new("RGB", (left + len(columns) * side, MARGIN + (len(row_titles) or 1) * side))
    for column, (title, images) in enumerate(columns.items()):
        x = left + column * side
        ImageDraw.Draw(picture).text((x + side / 2, MARGIN / 2), title, font=FONT, anchor="mm")
        for row, values in enumerate(images):
            tile = Image.fromarray(np.uint8(255 * np.clip(values, 0, 1)))
            picture.paste(tile.resize((side - GAP,) * 2, Image.NEAREST), (x, MARGIN + row * side))
    for row, title in enumerate(row_titles):
        label = Image.new("RGB", (side, MARGIN))
        ImageDraw.Draw(label).text((side / 2, MARGIN / 2), title, font=FONT, anchor="mm")
        picture.paste(label.rotate(90, expand=True), (0, MARGIN + row * side))
    picture.save(DOCS / f"{name}.png", optimize=True)
