"""Draw the pictures of the denoiser and the fits: `python -m tests.docs.picture`."""

import numpy as np
from PIL import Image, ImageDraw
from scipy.special import eval_legendre

from nccflow import NoiseModel, SphHarmModel, TensorModel, denoise
from nccflow.models import estimate_response
from nccflow.simulate import add_noise, make_phantom
from tests.docs.tiles import save_tiles

SHAPE, SLICE = (64, 64, 16), 8


def denoising():
    phantom = make_phantom(SHAPE, texture="brain")
    noisy = add_noise(phantom.signal, 50, n_coils=4)
    columns = {}
    for title, series in {
        "Noisy (SNR 20, 4 coils)": noisy,
        "nccflow, no options": denoise(noisy),
        "Truth": phantom.signal,
    }.items():
        fit = TensorModel(phantom.gtab).fit(series[:, :, SLICE], mask=phantom.mask[:, :, SLICE])
        columns[title] = series[:, :, SLICE, -1] / 550, 1.4 * fit.color_fa
    save_tiles("phantom", columns, ("b = 3000", "Colour FA"), side=256)


def _routes(phantom, noise):
    """Return the series and the noise model that each way of fitting is given."""
    noisy = add_noise(phantom.signal, noise.sigma, n_coils=noise.n_coils)
    return {
        "Least squares, raw": (noisy, None),
        "Likelihood, raw": (noisy, noise),
        "After denoising": (denoise(noisy, gtab=phantom.gtab), None),
        "Truth": (phantom.signal, None),
    }


def tensors():
    phantom = make_phantom(SHAPE, shells=((1000, 30),), texture="brain")
    columns, mask = {}, phantom.mask[:, :, SLICE]
    for title, (series, noise) in _routes(phantom, NoiseModel(100.0, 8)).items():
        model = TensorModel(phantom.gtab, "PML" if noise else "CNLS")
        fit = model.fit(series[:, :, SLICE], mask=mask, noise=noise)
        columns[title] = fit.fa / 0.9, fit.md / 2e-3
    save_tiles("tensors", columns, ("FA", "MD"))


def harmonics():
    phantom = make_phantom(SHAPE, shells=((3000, 60),), texture="brain")
    columns, mask = {}, phantom.mask[:, :, SLICE]
    for title, (series, noise) in _routes(phantom, NoiseModel(50.0, 8)).items():
        fit = SphHarmModel(phantom.gtab).fit(series[:, :, SLICE], mask=mask, noise=noise)
        columns[title] = fit.shm_coeff[..., 0] / np.sqrt(4 * np.pi) / 500, fit.gfa / 0.4
    save_tiles("harmonics", columns, ("Mean signal", "GFA"))


def _profile(zonal, side=564):
    """Draw the signal of a vertical fibre as a distance from the centre, scaled to fit."""
    angles, orders = np.linspace(0, 2 * np.pi, 361), 2 * np.arange(len(zonal))[:, None]
    basis = np.sqrt((2 * orders + 1) / (4 * np.pi)) * eval_legendre(orders, np.cos(angles))
    radii = 0.9 * (zonal @ basis) / (zonal @ basis).max()
    points = side / 2 * (1 + radii * np.array([np.sin(angles), np.cos(angles)]))
    image = Image.new("RGB", (side, side))
    ImageDraw.Draw(image).polygon(list(map(tuple, points.T)), fill="#6fb1e8")
    return np.asarray(image.reduce(3)) / 255


def responses():
    phantom = make_phantom((40, 40, 16), shells=((3000, 60),))
    columns = {}
    for title, (series, noise) in _routes(phantom, NoiseModel(50.0, 8)).items():
        response = estimate_response(series, phantom.gtab, noise=noise, mask=phantom.mask)
        columns[title] = [_profile(response.wm[-1])]
    save_tiles("responses", columns)


if __name__ == "__main__":
    for draw in (denoising, tensors, harmonics, responses):
        draw()
