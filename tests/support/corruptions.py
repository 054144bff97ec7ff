"""Ways to corrupt a series. Each takes (data, gtab, rng) and returns a `Corrupted`."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import gradient_table
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nccflow.simulate import add_noise


class Corrupted(NamedTuple):
    data: np.ndarray
    gtab: Any
    kinds: tuple
    """The findings that name the true cause."""
    volumes: tuple = ()
    """The volumes that such a finding must name."""


def _weighted(gtab, rng):
    return int(rng.choice(np.flatnonzero(~gtab.b0s_mask)))


def _append(data, gtab, image, kinds):
    table = gradient_table(np.r_[gtab.bvals, 0], bvecs=np.vstack([gtab.bvecs, np.zeros(3)]))
    series = np.concatenate([data, image[..., None].astype(data.dtype)], axis=3)
    return Corrupted(series, table, kinds, (data.shape[3],))


def _noise_like(data, rng):
    """Noise at the level of the background, or at a hundredth of the peak where that is blank."""
    level = max(np.quantile(data[..., 1:].mean(axis=3), 0.2), 0.01 * np.quantile(data, 0.999))
    return add_noise(np.zeros(data.shape[:3]), level / 1.25, seed=rng.integers(100))


def _adc(data, gtab):
    b0, top = data[..., gtab.b0s_mask].mean(axis=3), gtab.bvals > 0.9 * gtab.bvals.max()
    ratio = np.maximum(b0, 1e-3) / np.maximum(data[..., top].mean(axis=3), 1e-3)
    return np.clip(np.log(ratio) / gtab.bvals.max(), 0, 4e-3), b0 > 0.5 * b0.mean()


def empty(data, gtab, rng, value=0.0):
    volume, data = _weighted(gtab, rng), data.copy()
    data[..., volume] = value
    return Corrupted(data, gtab, ("empty",), (volume,))


def empty_b0(data, gtab, rng):
    return _append(data, gtab, np.zeros(data.shape[:3]), ("empty",))


def noise_b0(data, gtab, rng):
    return _append(data, gtab, _noise_like(data, rng), ("noise-only",))


def noise_volume(data, gtab, rng):
    volume, corrupted = _weighted(gtab, rng), data.copy()
    corrupted[..., volume] = _noise_like(data, rng)
    return Corrupted(corrupted, gtab, ("noise-only",), (volume,))


def adc_b0(data, gtab, rng, unit=1e6, masked=True):
    adc, mask = _adc(data, gtab)
    return _append(data, gtab, unit * adc * (mask if masked else 1), ("computed",))


def trace_b0(data, gtab, rng):
    return _append(data, gtab, data[..., ~gtab.b0s_mask].mean(axis=3), ("table-order",))


def rolled(data, gtab, rng, by=-1):
    return Corrupted(np.roll(data, by, axis=3), gtab, ("table-order",))


def swapped(data, gtab, rng):
    volume, order = _weighted(gtab, rng), np.arange(data.shape[3])
    order[[0, volume]] = volume, 0
    return Corrupted(data[..., order], gtab, ("table-order",), (0, volume))


def unweighted(data, gtab, rng):
    repeats = np.repeat(data[..., :1], data.shape[3], axis=3)
    sigma = _noise_like(data, rng).mean() / 1.25
    return Corrupted(add_noise(repeats, sigma), gtab, ("no-decay",))


def gain_step(data, gtab, rng, factor=1.3):
    """Scale the later volumes. A step where a shell begins, with no b=0 after it, cannot show."""
    count = data.shape[3]
    start = int(rng.integers(count // 3, 2 * count // 3))
    gain = np.where(np.arange(count) >= start, factor, 1).astype(data.dtype)
    return Corrupted(data * gain, gtab, ("gain-step",))


def second_run(data, gtab, rng, factor=1.3):
    """Repeat the series, with its b=0 image, at another gain."""
    again = add_noise(data, 0.3 * _noise_like(data, rng).mean()) * np.float32(factor)
    table = gradient_table(np.tile(gtab.bvals, 2), bvecs=np.tile(gtab.bvecs, (2, 1)))
    return Corrupted(np.concatenate([data, again], axis=3), table, ("gain-step",), (data.shape[3],))


def drift(data, gtab, rng, by=-0.12):
    gain = np.linspace(1, 1 + by, data.shape[3], dtype=data.dtype)
    return Corrupted(data * gain, gtab, ("drift",))


def odd_volume(data, gtab, rng, factor=0.7):
    volume, data = _weighted(gtab, rng), data.copy()
    data[..., volume] *= factor
    return Corrupted(data, gtab, ("odd-volume",), (volume,))


def lost_slices(data, gtab, rng, left=0.3, count=1, step=1, b0=False):
    volume, data = 0 if b0 else _weighted(gtab, rng), data.copy()
    first = int(data.shape[2] * rng.uniform(0.35, 0.55))
    data[:, :, first : first + count * step : step, volume] *= left
    return Corrupted(data, gtab, ("lost-slice",), (volume,))


def _move(image, shift, degrees=(0, 0, 0)):
    flat = image.shape[2] < 5
    turn = Rotation.from_rotvec(np.multiply(degrees, [not flat, not flat, 1]), degrees=True)
    centre = (np.array(image.shape) - 1) / 2
    offset = centre - turn.as_matrix() @ centre + np.multiply(shift, [1, 1, not flat])
    return ndimage.affine_transform(image, turn.as_matrix(), offset, order=1, mode="nearest")


def shaken(data, gtab, rng, size=1.0):
    """Move each volume by up to `size` voxels, and twice as many degrees, about each axis."""
    moves = rng.uniform(-size, size, (data.shape[3], 2, 3))
    images = [_move(data[..., v], shift, 2 * turn) for v, (shift, turn) in enumerate(moves)]
    return Corrupted(np.stack(images, axis=3), gtab, ("motion",))


def moved(data, gtab, rng, size=1.5, volumes=None):
    """Shift `volumes`, by default the last third, by `size` voxels within the slices."""
    angle, data = rng.uniform(0, 2 * np.pi), data.copy()
    for volume in volumes or range(2 * data.shape[3] // 3, data.shape[3]):
        shift = size * np.array([np.cos(angle), np.sin(angle), 0])
        data[..., volume] = _move(data[..., volume], shift)
    return Corrupted(data, gtab, ("motion", "eddy"))


def phase(data, gtab, rng, low=-np.pi, high=np.pi):
    smooth = ndimage.gaussian_filter(rng.standard_normal(data.shape), (5, 5, 0, 0))
    sigma = _noise_like(data, rng).mean()
    noise = sigma * (rng.standard_normal(data.shape) + 1j * rng.standard_normal(data.shape))
    turns = np.angle(data * np.exp(1j * smooth / smooth.std()) + noise) / (2 * np.pi) + 0.5
    return Corrupted((low + (high - low) * turns).astype(np.float32), gtab, ("not-magnitude",))


def smoothed(data, gtab, rng):
    return Corrupted(ndimage.gaussian_filter(data, (0.7, 0.7, 0.7, 0)), gtab, ("denoised",))


def saturated(data, gtab, rng):
    return Corrupted(np.minimum(data, np.quantile(data[..., 0], 0.98)), gtab, ("saturated",))


CORRUPTIONS = {
    "a volume of zeros": empty,
    "a volume of NaN": partial(empty, value=np.nan),
    "an empty b=0 volume": empty_b0,
    "noise listed as b=0": noise_b0,
    "noise for a weighted volume": noise_volume,
    "an ADC map listed as b=0": adc_b0,
    "the same in mm²/s, unmasked": partial(adc_b0, unit=1, masked=False),
    "a trace image listed as b=0": trace_b0,
    "the first volume stored last": rolled,
    "b=0 swapped with another volume": swapped,
    "no weighting at all": unweighted,
    "gain +30% from the middle on": gain_step,
    "gain -10% from the middle on": partial(gain_step, factor=0.9),
    "a second run at gain +8%": partial(second_run, factor=1.08),
    "a second run at 3 times the gain": partial(second_run, factor=3),
    "drift of -12%": drift,
    "drift of +6%": partial(drift, by=0.06),
    "one volume at 70%": odd_volume,
    "a slice at 30%": lost_slices,
    "a slice at 65%": partial(lost_slices, left=0.65),
    "a b=0 slice at 30%": partial(lost_slices, b0=True),
    "5 slices in a row at 20%": partial(lost_slices, left=0.2, count=5),
    "6 alternate slices at 50%": partial(lost_slices, left=0.5, count=6, step=2),
    "motion of up to 1 voxel": shaken,
    "the last third moved by 1.5 voxels": moved,
    "the first volume moved by 3 voxels": partial(moved, size=3, volumes=[0]),
    "the phase in radians": phase,
    "the phase from 0 to 4095": partial(phase, low=0, high=4095),
    "smoothed": smoothed,
    "saturated": saturated,
}


def names_cause(inspection, corrupted):
    """Return whether a finding is of the right kind and names the right volumes."""
    return any(
        finding.kind in corrupted.kinds and set(corrupted.volumes) <= set(finding.volumes)
        for finding in inspection.findings
    )
