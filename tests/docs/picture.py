"""Draw the README's picture: `python -m tests.docs.picture`."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nccflow import TensorModel, denoise
from nccflow.simulate import add_noise, make_phantom

SIDE, MARGIN = 256, 30


def main():
    phantom = make_phantom((64, 64, 16), texture="brain")
    noisy = add_noise(phantom.signal, 50, n_coils=4)
    columns = {
        "Noisy (SNR 20, 4 coils)": noisy,
        "nccflow, no options": denoise(noisy),
        "Truth": phantom.signal,
    }
    picture = Image.new("RGB", (MARGIN + 3 * SIDE, MARGIN + 2 * SIDE))
    font = ImageFont.load_default(16)
    for column, (title, series) in enumerate(columns.items()):
        fit = TensorModel(phantom.gtab).fit(series[:, :, 8], mask=phantom.mask[:, :, 8])
        left = MARGIN + column * SIDE
        for row, values in enumerate((series[:, :, 8, -1] / 550, 1.4 * fit.color_fa)):
            tile = Image.fromarray(np.uint8(255 * np.clip(values, 0, 1)))
            picture.paste(tile.resize((SIDE - 4,) * 2, Image.NEAREST), (left, MARGIN + row * SIDE))
        ImageDraw.Draw(picture).text((left + SIDE / 2, MARGIN / 2), title, font=font, anchor="mm")
    for row, title in enumerate(("b = 3000", "Colour FA")):
        label = Image.new("RGB", (SIDE, MARGIN))
        ImageDraw.Draw(label).text((SIDE / 2, MARGIN / 2), title, font=font, anchor="mm")
        picture.paste(label.rotate(90, expand=True), (0, MARGIN + row * SIDE))
    picture.save(Path(__file__).parents[2] / "docs" / "phantom.png", optimize=True)


if __name__ == "__main__":
    main()
