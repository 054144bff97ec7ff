"""The phase between the reversed and the forward lines of EPI, which makes its ghost.

A delay of the readout gradient and eddy currents give the two a phase difference that is close to
linear along the readout. It is described by `(intercept, slope)`: radians at the centre of the
image, and radians per pixel. Lines come as profiles (lines, coils, pixels).
"""

import numpy as np
from numpy.typing import NDArray

from nccflow.kernels import centred_ifft

_LARGEST_SHIFT = 8  # Largest shift between odd and even echoes that is searched, in k-space steps.
# A shot's phase is used if its sum is this many standard deviations above its noise.
_Z_THRESHOLD = 6.0
_SHRINKAGE = 2.0  # Its difference from the slice's phase is shrunk by this many standard errors.
# Width of the bands at the middle and across the edge, as a share of the field of view.
_BAND = 1 / 8
_WRAPPED = 2.0  # An object lies across the edge if that band is this much brighter than the middle.
# Lines are mirrored below this ratio of misfits. Coil arrays gave 1.3 or more for valid lines, and
# 0.1 to 0.5 for mirrored ones.
_MIRRORED = 0.6
_LEAST_ARRAY = 4  # Fewer coils see too little difference between the two ends of a line.


def _places(width: int) -> NDArray:
    return np.arange(width) - width // 2


def phase_of(line: NDArray, width: int) -> NDArray:
    """Return the phase at each pixel, for one (intercept, slope) or for several."""
    return line[..., :1] + line[..., 1:] * _places(width)


def navigator_product(profiles: NDArray, backwards: NDArray[np.bool_]) -> NDArray:
    """Return a profile whose phase is that of the reversed navigators less the forward ones'.

    Of three navigators in a row, the mean of the outer two has the echo time of the middle one.
    So the phase that builds up with time away from resonance cancels. With only two, it cannot.
    """
    turns = np.diff(backwards)
    if len(middle := np.flatnonzero(turns[:-1] & turns[1:]) + 1):
        outer = (profiles[middle - 1] + profiles[middle + 1]) / 2
        products = np.sum(profiles[middle] * outer.conj(), axis=1)
        return np.where(backwards[middle, None], products, products.conj()).mean(axis=0)
    return np.sum(profiles[backwards].mean(axis=0) * profiles[~backwards].mean(axis=0).conj(), 0)


def fit_line(product: NDArray) -> NDArray:
    """Return the linear phase with which `product` adds up to most; phase wraps do no harm."""
    x = _places(len(product))
    slopes = np.linspace(-1, 1, 16 * _LARGEST_SHIFT + 1) * 2 * np.pi * _LARGEST_SHIFT / len(x)
    sums = np.exp(-1j * np.outer(slopes, x)) @ product
    best = np.abs(sums).argmax()
    line = np.array([np.angle(sums[best]), slopes[best]])
    design = np.stack([np.ones(len(x)), x])
    inverse = np.linalg.pinv((design * np.abs(product)) @ design.T)
    for _ in range(3):
        line += inverse @ design @ (product * np.exp(-1j * phase_of(line, len(x)))).imag
    return line


def fit_shots(products: NDArray) -> tuple[NDArray, NDArray]:
    """Return the line of a slice, and that of each of its shots, from products (shots, pixels).

    A shot keeps only as much of its own line as its noise cannot explain. So drift is followed,
    and a shot with weak navigators, or with a product of zeros, takes the line of its slice.
    """
    common, width = fit_line(products.sum(axis=0)), products.shape[1]
    design = np.stack([np.ones(width), _places(width)])
    lines = np.tile(common, (len(products), 1))
    for line, product in zip(lines, products * np.exp(-1j * phase_of(common, width)), strict=True):
        change = fit_line(product)
        left = product * np.exp(-1j * phase_of(change, width))
        if left.real.sum() > _Z_THRESHOLD * np.linalg.norm(left.imag):
            influence = np.linalg.pinv((design * np.abs(product)) @ design.T) @ design
            variance = influence**2 @ left.imag**2
            line += change * np.maximum(1 - _SHRINKAGE**2 * variance / (change**2 + 1e-30), 0)
    return common, lines


def sharpest_line(profiles: NDArray, backwards: NDArray[np.bool_]) -> NDArray:
    """Return the line from a fully sampled block of lines, in their order in k-space.

    A ghost spreads the image's energy over more pixels, so the right phase gives the least sum of
    magnitudes. Half a turn more would only move the image by half its field of view, so the
    intercept is taken to be within a quarter turn, unless that puts the object across the edge.
    """
    from scipy.optimize import minimize

    width = profiles.shape[-1]
    spectra = np.moveaxis(profiles / np.abs(profiles).max(initial=1e-30), 0, -1)
    spectra = np.pad(spectra, [(0, 0), (0, 0), (len(profiles) // 2,) * 2])  # No lines wrap around.
    chosen = np.pad(backwards, len(profiles) // 2)
    back, forth = centred_ifft(spectra * chosen, 1), centred_ifft(spectra * ~chosen, 1)
    power = np.sum(np.abs(back) ** 2 + np.abs(forth) ** 2, axis=0)
    cross = 2 * np.sum(back * forth.conj(), axis=0)
    scale = np.array([1, 2 * np.pi / width])  # To an intercept and a shift in k-space.

    def image(guess: NDArray) -> NDArray:
        turn = np.exp(-1j * phase_of(guess * scale, width)).astype(np.complex64)[:, None]
        return np.sqrt(np.maximum(power + (cross * turn).real, 0))

    def l1_norm(guess: NDArray) -> float:
        return float(image(guess).sum(dtype=float))

    shifts = np.linspace(-_LARGEST_SHIFT, _LARGEST_SHIFT, 8 * _LARGEST_SHIFT + 1)
    start = min(
        (np.array([a, b]) for a in np.arange(-3, 4) * np.pi / 8 for b in shifts), key=l1_norm
    )
    simplex = start + np.array([[0, 0], [0.2, 0], [0, 0.12]])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf}
    best = minimize(l1_norm, start, method="Nelder-Mead", options=options).x
    if np.diff(backwards).all() and _lies_across_edge(image(best)):
        best[0] += np.pi
    return best * scale


def _lies_across_edge(image: NDArray) -> bool:
    rows = image.sum(axis=0)
    middle = np.abs(_places(len(rows))) <= _BAND * len(rows) / 2
    return bool(np.fft.fftshift(rows)[middle].sum() > _WRAPPED * rows[middle].sum())


def has_mirrored_lines(lines: NDArray) -> bool:
    """Return whether every second of `lines` (lines, coils, samples) clearly runs the wrong way.

    Each coil is brightest on its own side of the image, for all lines alike.
    """
    if len(lines) < 2 or lines.shape[1] < _LEAST_ARRAY:
        return False
    profiles = np.abs(np.fft.fft(lines.astype(complex)))
    even, odd = (x.sum(axis=0) / (x.sum() or 1) for x in (profiles[::2], profiles[1::2]))
    mirrored = np.roll(odd[:, ::-1], 1, axis=1)
    return bool(np.linalg.norm(even - mirrored) < _MIRRORED * np.linalg.norm(even - odd))
