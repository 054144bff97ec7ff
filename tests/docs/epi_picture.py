"""Draw the picture of the page on reconstruction: `python -m tests.docs.epi_picture`."""

import tempfile
from pathlib import Path

import numpy as np

from nccflow import NoiseModel, TensorModel, denoise
from nccflow.io import read_kspace
from nccflow.recon import reconstruct_series
from nccflow.simulate import make_phantom
from tests.docs.tiles import save_tiles
from tests.support.epi_scans import Scanner, Sequence
from tests.support.kspace_files import inverse_fourier

SHOWN = 3


def main():
    phantom = make_phantom((96, 96, 6), shells=((1000, 30),), n_b0=1)
    scanner = Scanner(phantom.signal, 45, Sequence(), bvals=phantom.gtab.bvals)
    with tempfile.TemporaryDirectory() as folder:
        kspace = read_kspace(scanner.write(Path(folder, "scan.h5")))
    result = reconstruct_series(kspace.data, **kspace.arguments, method="sense")
    clean = denoise(result.image, NoiseModel(result.sigma, 1), gtab=phantom.gtab)
    folded = np.linalg.norm(inverse_fourier(kspace.data[..., SHOWN, -1]), axis=0)
    fit = TensorModel(phantom.gtab).fit(clean[:, :, SHOWN], mask=phantom.mask[:, :, SHOWN])
    white = 1.1 * clean[:, :, SHOWN, -1].max()
    tiles = {
        "Twofold accelerated": 1.4 * folded / white,
        "SENSE, b = 1000": np.abs(result.image[:, :, SHOWN, -1]) / white,
        "Denoised": clean[:, :, SHOWN, -1] / white,
        "Colour FA": 1.4 * fit.color_fa,
    }
    save_tiles("epi", {title: [values.swapaxes(0, 1)] for title, values in tiles.items()})


if __name__ == "__main__":
    main()
