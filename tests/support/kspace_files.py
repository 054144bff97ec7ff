"""Simulated k-space, in memory and in the formats that nccflow reads."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from nccflow.simulate import line_mask, make_coil_maps, make_phantom


def fourier(image, ndim=2):
    axes = range(-ndim, 0)
    spectrum = np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho")
    return np.fft.fftshift(spectrum, axes)


def inverse_fourier(kspace, ndim=2):
    return fourier(kspace.conj(), ndim).conj()


def noise(shape, sigma=1.0, seed=0):
    real, imag = np.random.default_rng(seed).standard_normal((2, *shape))
    return sigma * (real + 1j * imag)


def smooth_phase(shape, seed=0):
    """Return a factor whose phase has a deviation of 1.5 radians over an eighth of the image."""
    field = ndimage.gaussian_filter(noise(shape, seed=seed).real, shape[0] / 8, mode="wrap")
    return np.exp(1.5j * field / field.std())


def blobs(shape):
    """Return nested ellipsoids with no symmetry, from 0 to 1."""
    axes = np.ix_(*[(np.arange(n) - n // 2) / (n / 2) for n in shape])
    image = np.zeros(shape)
    for centre, radius, value in (
        ((0, 0, 0), 0.8, 0.6),
        ((0.3, 0.2, 0.1), 0.3, 1.0),
        ((-0.35, -0.1, -0.2), 0.2, 0.25),
    ):
        image[sum((x - c) ** 2 for x, c in zip(axes, centre, strict=False)) < radius**2] = value
    return ndimage.gaussian_filter(image, 0.5)


def diffusion_kspace(shape, n_directions, sigma, *, calibration, fraction=0.25):
    """Return a phantom and its `series_kspace`."""
    phantom = make_phantom(shape, shells=((1000, n_directions),), n_b0=1)
    return phantom, series_kspace(phantom.signal, sigma, calibration, fraction)


def series_kspace(signal, sigma, calibration, fraction):
    """Return the 8-coil (coils, x, y, slices, volumes) k-space of a series.

    Every image has a smooth phase and a choice of lines of its own.
    """
    shape = signal.shape
    maps = make_coil_maps(shape[:2])
    kspace = np.zeros((len(maps), *shape), np.complex64)
    for seed, index in enumerate(np.ndindex(kspace.shape[-2:])):
        image = signal[(..., *index)] * smooth_phase(shape[:2], seed)
        lines = line_mask(shape[:2], fraction, calibration=calibration, seed=seed)
        kspace[(..., *index)] = (fourier(maps * image) + noise(maps.shape, sigma, seed)) * lines
    return kspace


def write_cfl(base, array):
    Path(f"{base}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    np.asarray(array, "<c8").ravel("F").tofile(f"{base}.cfl")
    return Path(f"{base}.cfl")


def _space(name, matrix, fov):
    def xyz(values):
        return "".join(f"<{axis}>{x}</{axis}>" for axis, x in zip("xyz", values, strict=True))

    sizes = f"<matrixSize>{xyz(matrix)}</matrixSize><fieldOfView_mm>{xyz(fov)}</fieldOfView_mm>"
    return f"<{name}>{sizes}</{name}>"


def write_ismrmrd(
    path,
    readouts,
    encoded,
    *,
    recon=None,
    trajectory="cartesian",
    limits="",
    more="",
    sequence="",
    vendor="",
    group="dataset",
):
    """Write a file with the format's own library, which also checks the header.

    `encoded` and `recon` are pairs of a matrix and a field of view. Each readout is a dictionary
    of `data` and, optionally, `traj`, `flags`, counters and fields of its header.
    """
    with warnings.catch_warnings():  # Importing it changes the filters.
        ismrmrd = pytest.importorskip("ismrmrd")
    xml = (
        '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><acquisitionSystemInformation>'
        f"<systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
        "<experimentalConditions>"
        "<H1resonanceFrequency_Hz>123000000</H1resonanceFrequency_Hz></experimentalConditions>"
        f"<encoding>{_space('encodedSpace', *encoded)}{_space('reconSpace', *(recon or encoded))}"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>{trajectory}</trajectory>{more}"
        f"</encoding><sequenceParameters>{sequence}</sequenceParameters></ismrmrdHeader>"
    )
    ismrmrd.xsd.CreateFromDocument(xml)
    with ismrmrd.Dataset(str(path), group) as dataset:
        dataset.write_xml_header(xml)
        for readout in readouts:
            fields = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
            fields.update({"center_sample": readout["data"].shape[1] // 2, **readout})
            traj = fields.pop("traj", None)
            acquisition = ismrmrd.Acquisition.from_array(
                fields.pop("data").astype("c8"), None if traj is None else traj.astype("f4")
            )
            for flag in fields.pop("flags", ()):
                acquisition.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
            for name, value in fields.items():
                owner = acquisition.idx if hasattr(acquisition.idx, name) else acquisition
                if np.ndim(value):
                    getattr(owner, name)[:] = value
                else:
                    setattr(owner, name, value)
            dataset.append_acquisition(acquisition)
    return path


def lines_of(kspace, lines=None, **fields):
    """Return the readouts of (coils, readout, line) k-space."""
    lines = range(kspace.shape[2]) if lines is None else lines
    return [{"data": kspace[:, :, n], "kspace_encode_step_1": int(n), **fields} for n in lines]


def diffusion_header(bvals, lps_directions, dimension="set"):
    entries = "".join(
        f"<diffusion><gradientDirection><rl>{x}</rl><ap>{y}</ap><fh>{z}</fh></gradientDirection>"
        f"<bvalue>{b}</bvalue></diffusion>"
        for b, (x, y, z) in zip(bvals, lps_directions, strict=True)
    )
    return (f"<diffusionDimension>{dimension}</diffusionDimension>" if dimension else "") + entries
