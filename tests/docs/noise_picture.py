"""Draw the picture of docs/noise.md: `python -m tests.docs.noise_picture`."""

import numpy as np

from nccflow import estimate_noise
from nccflow.simulate import add_noise
from tests.docs.tiles import save_tiles
from tests.support.valid_series import head, shelled

SHAPE, SLICE = (80, 80, 24), 11


def main():
    rng = np.random.default_rng(0)
    gtab = shelled([(2000, 40)], 2, rng)
    signal = head(gtab, rng, SHAPE)
    x, y, _ = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    sigma = 25 * (1 + np.exp(-3 * (x**2 + y**2)))
    data = sigma[..., None] * add_noise(signal / sigma[..., None], 1)
    images = {
        "One raw volume": data[..., -1] / 600,
        "True sigma": sigma / 55,
        "Estimated sigma": estimate_noise(data, gtab).sigma / 55,
    }
    save_tiles("noise", {title: [image[:, :, SLICE].T] for title, image in images.items()})


if __name__ == "__main__":
    main()
