"""Simulated single-shot diffusion EPI, written as a scanner's converter would write it.

Nothing here comes from nccflow. The gradient is integrated in small steps of time, each sample is
a direct sum over the pixels, and the coils are loops of wire under the law of Biot and Savart.
"""

import warnings
from dataclasses import dataclass

import h5py
import numpy as np
import pytest

RAMP, FLAT, WAIT = 140.0, 320.0, 30.0  # The gradient, and the time before its first sample, in µs.
NOISE, CALIBRATION, ALSO_IMAGING, REVERSE, NAVIGATOR = (1 << (n - 1) for n in (19, 20, 21, 22, 24))


@dataclass(frozen=True)
class Sequence:
    """The settings of a scan, and the faults of its scanner."""

    coils: int = 8
    acceleration: int = 2
    partial_fourier: float = 0.75
    calibration: str | None = "gre"  # Or "embedded"; or "epi" or "segmented" echo trains.
    calibration_lines: int = 24
    navigators: bool = True
    noise_scan: bool = True
    ramps: bool = True
    descending: bool = False
    delay: float = 1.2  # Of the gradient, in samples.
    eddy_phase: float = 0.3  # Between the two directions, in radians.
    drift: float = 0.1  # Of both from the first volume to the last, as a share.
    shot_phase: float = 1.0  # The RMS of each term of a weighted shot's cubic phase, in radians.
    off_resonance: float = 0.0  # Of the whole object, in Hz.
    correlation: float = 0.3  # Of the noise of neighbouring coils.
    siemens: bool = False  # Conjugate samples, and the scanner's use of the counters.
    centre: tuple = (0.0, 0.0, 0.0)  # In mm, LPS.


def loop_coils(shape, voxel_size, count, height=0.0):
    """Return (coils, x, y) sensitivities of loops on two rings around a slice, of unit length."""
    x, y = np.meshgrid(
        *[(np.arange(n) - n // 2) * d for n, d in zip(shape, voxel_size, strict=False)],
        indexing="ij",
    )
    points = np.stack([x, y, np.full_like(x, height)], axis=-1)
    reach, maps = 0.62 * max(np.ptp(x), np.ptp(y)), []
    for coil in range(count):
        angle, turn = 2 * np.pi * coil / count + 0.2, np.linspace(0, 2 * np.pi, 13)[:, None]
        out, along = np.array(
            [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]]
        )
        wire = reach * np.add(out, [0, 0, 0.2 * (-1) ** coil])
        wire = wire + 0.35 * reach * (np.cos(turn) * along + np.sin(turn) * [0, 0, 1])
        apart = points[:, :, None] - (wire[1:] + wire[:-1]) / 2
        field = (
            np.cross(np.diff(wire, axis=0), apart) / np.linalg.norm(apart, axis=-1)[..., None] ** 3
        )
        maps.append(field.sum(axis=2) @ [1, -1j, 0])
    return np.array(maps) / np.linalg.norm(maps, axis=0)


def sample_positions(n_samples, delay, ramps=True):
    """Return where a line's samples lie, in cycles per pixel, if the gradient is `delay` early."""
    if not ramps:
        return (np.arange(n_samples) - n_samples // 2 + delay) / n_samples
    total = 2 * RAMP + FLAT
    time = np.linspace(0, total, 60001)
    area = np.cumsum(np.interp(time, [0, RAMP, RAMP + FLAT, total], [0, 1, 1, 0]))
    area -= area[-1] / 2
    times = WAIT + (np.arange(n_samples) + 0.5 + delay) * (total - 2 * WAIT) / n_samples
    return np.interp(times, time, area) / (2 * np.interp(total - WAIT, time, area))


def _waves(frequencies, n):
    places = np.arange(n) - n // 2
    return (np.exp(-2j * np.pi * np.outer(frequencies, places)) / np.sqrt(n)).astype(np.complex64)


def _smooth_phase(shape, size, rng):
    x, y = np.ix_(*[np.linspace(-1, 1, n) for n in shape])
    terms = [x**i * y**j for i in range(4) for j in range(4 - i)]
    return np.exp(1j * (rng.uniform(0, 2 * np.pi) + size * sum(rng.normal() * t for t in terms)))


class Scanner:
    """Measures `signal` (x, y, slices, volumes). Without acceleration its images have `sigma`."""

    def __init__(self, signal, sigma, sequence, voxel_size=(2.0, 2.0, 2.0), bvals=None, seed=0):
        self.signal, self.sigma, self.sequence = signal, sigma, sequence
        self.voxel_size, self.rng = voxel_size, np.random.default_rng(seed)
        self.weighted = np.arange(signal.shape[3]) > 0 if bvals is None else np.asarray(bvals) > 50
        self.width, self.height = signal.shape[:2]
        apart = np.abs(np.subtract.outer(*[np.arange(sequence.coils)] * 2))
        gains = np.exp(0.15 * self.rng.standard_normal(sequence.coils))
        self.mixing = np.linalg.cholesky(sequence.correlation**apart) * gains[:, None]
        self.first_line = round((1 - sequence.partial_fourier) * self.height)
        self.block = self.height // 2 + np.arange(sequence.calibration_lines)
        self.block -= sequence.calibration_lines // 2

    def noise(self, n_lines, n_samples):
        white = self.rng.standard_normal((n_lines, self.sequence.coils, 2 * n_samples), np.float32)
        return (2**0.5 * self.sigma * self.mixing).astype(np.complex64) @ white.view(np.complex64)

    def train(self, images, lines, backwards, fault):
        """Return (lines, coils, samples) of an echo train through the coils' `images`."""
        sequence, n = self.sequence, 2 * self.width
        columns = (
            images.astype(np.complex64)
            @ _waves((lines - self.height // 2) / self.height, self.height).T
        )
        samples = self.noise(len(lines), n)
        for sign in (1, -1):
            k = sign * sample_positions(n, fault * sequence.delay, sequence.ramps)
            k -= (sign < 0 and not sequence.ramps) / n
            phase = np.full(n, -sign * fault * sequence.eddy_phase / 2)
            if sequence.siemens:  # The receiver stays at the frequency of the flat top.
                steady = sign * np.abs(np.diff(k)).max() * (np.arange(n) - (n - 1) / 2)
                phase -= 2 * np.pi * (k - steady) * sequence.centre[0] / self.voxel_size[0]
            waves = _waves(k, self.width) * np.exp(1j * phase).astype(np.complex64)[:, None]
            chosen = backwards == (sign < 0)
            samples[chosen] += (waves @ columns[..., chosen]).transpose(2, 0, 1)
        times = 1e-6 * (2 * RAMP + FLAT) * np.arange(len(lines))
        return samples * np.exp(-2j * np.pi * sequence.off_resonance * times)[:, None, None]

    def shot(self, images, lines, fault, flags):
        """Yield the flags, line and samples of three navigators and of an echo train."""
        if self.sequence.navigators:
            backwards, middle = np.array([True, False, True]), np.full(3, self.height // 2)
            echoes = self.train(images, middle, backwards, fault)
            echoes *= np.exp(0.1j * np.arange(3))[:, None, None]  # Off resonance.
            own = NAVIGATOR | (CALIBRATION if all(x == CALIBRATION for x in flags) else 0)
            yield from zip(own + REVERSE * backwards, middle, echoes, strict=True)
        backwards = np.arange(len(lines)) % 2 == 1
        echoes = self.train(images, lines, backwards, fault)
        yield from zip(flags + REVERSE * backwards, lines, echoes, strict=True)

    def reference(self, images):
        """Yield a separate calibration scan; a gradient echo has half the readout's resolution."""
        if self.sequence.calibration in ("epi", "segmented"):
            step = 1 if self.sequence.calibration == "epi" else self.sequence.acceleration
            for lines in (self.block[start::step] for start in range(step)):
                yield from self.shot(images, lines, 1, np.full(len(lines), CALIBRATION))
        elif self.sequence.calibration == "gre":
            n = self.width
            waves = _waves((np.arange(n) - n // 2) / (2 * n), n)
            across = _waves((self.block - self.height // 2) / self.height, self.height)
            flatter = images * np.sqrt(
                np.abs(images).max() / (np.linalg.norm(images, axis=0) + 1e-9)
            )
            samples = (waves @ flatter @ across.T).transpose(2, 0, 1) + self.noise(len(across), n)
            yield from ((CALIBRATION, *pair) for pair in zip(self.block, samples, strict=True))

    def slice_readouts(self, position):
        """Yield the volume, flags, line and samples of each readout of one slice."""
        sequence, (*shape, n_slices, n_volumes) = self.sequence, self.signal.shape
        height = (position - n_slices / 2) * self.voxel_size[2]
        maps = loop_coils(shape, self.voxel_size, sequence.coils, height)
        maps = maps * _smooth_phase(shape, 0.5, self.rng)
        lines = np.arange(self.first_line, self.height)
        regular = (lines - self.height // 2) % sequence.acceleration == 0
        inside = np.isin(lines, self.block) & (sequence.calibration == "embedded")
        flags = np.where(regular, ALSO_IMAGING, CALIBRATION) * inside
        order = np.flatnonzero(regular | inside)[:: -1 if sequence.descending else 1]
        for readout in self.reference(maps * self.signal[:, :, position, 0]):
            yield 0, *readout
        for volume in range(n_volumes):
            size = sequence.shot_phase * (1 if self.weighted[volume] else 0.1)
            images = (
                maps * self.signal[:, :, position, volume] * _smooth_phase(shape, size, self.rng)
            )
            fault = 1 + sequence.drift * volume / max(n_volumes - 1, 1)
            for readout in self.shot(images, lines[order], fault, flags[order]):
                yield volume, *readout

    def header(self, sequence_xml=""):
        sequence, (dx, dy, dz) = self.sequence, self.voxel_size
        space = (
            f"<matrixSize><x>{self.width}</x><y>{self.height}</y><z>1</z></matrixSize>"
            f"<fieldOfView_mm><x>{self.width * dx}</x><y>{self.height * dy}</y><z>{dz}</z>"
            "</fieldOfView_mm>"
        )
        total = 2 * RAMP + FLAT
        ramp, flat, wait = (RAMP, FLAT, WAIT) if sequence.ramps else (0, total, 0)
        timing = {
            "rampUpTime": ramp,
            "rampDownTime": ramp,
            "flatTopTime": flat,
            "acqDelayTime": wait,
        }
        described = "".join(
            f"<userParameterLong><name>{name}</name><value>{value:.0f}</value></userParameterLong>"
            for name, value in timing.items()
        )
        vendor = "<systemVendor>SIEMENS</systemVendor>" * sequence.siemens
        mode = {"embedded": "embedded", None: "other"}.get(sequence.calibration, "separate")
        centre = self.height // 2 - (0 if sequence.siemens else self.first_line)
        return (
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            f"<acquisitionSystemInformation>{vendor}</acquisitionSystemInformation>"
            "<experimentalConditions><H1resonanceFrequency_Hz>123000000</H1resonanceFrequency_Hz>"
            f"</experimentalConditions><encoding><encodedSpace>{space}</encodedSpace>"
            f"<reconSpace>{space}</reconSpace><encodingLimits><kspace_encoding_step_1>"
            f"<minimum>0</minimum><maximum>{self.height - self.first_line - 1}</maximum>"
            f"<center>{centre}</center></kspace_encoding_step_1></encodingLimits>"
            "<trajectory>epi</trajectory><trajectoryDescription><identifier>ConventionalEPI"
            f"</identifier>{described}</trajectoryDescription><parallelImaging>"
            f"<accelerationFactor><kspace_encoding_step_1>{sequence.acceleration}"
            "</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>"
            f"</accelerationFactor><calibrationMode>{mode}</calibrationMode></parallelImaging>"
            f"</encoding><sequenceParameters><echo_spacing>{total / 1000}</echo_spacing>"
            f"{sequence_xml}</sequenceParameters></ismrmrdHeader>"
        )

    def table(self, readouts, position):
        """Return the rows of an ISMRMRD file for some of `slice_readouts`."""
        sequence = self.sequence
        volumes, flags, lines, samples = zip(*readouts, strict=True)
        rows = np.zeros(len(flags), _library().hdf5.acquisition_dtype)
        heads, counters = rows["head"], rows["head"]["idx"]
        heads["flags"], heads["active_channels"] = flags, sequence.coils
        heads["number_of_samples"] = [x.shape[1] for x in samples]
        heads["center_sample"] = heads["number_of_samples"] // 2
        heads["sample_time_us"] = (2 * RAMP + FLAT - 2 * WAIT) / (2 * self.width)
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
        heads["position"] = np.add(sequence.centre, [0, 0, position * self.voxel_size[2]])
        counters["kspace_encode_step_1"] = np.subtract(lines, self.first_line)
        counters["slice"], counters["repetition"] = position, volumes
        if sequence.siemens:
            counters["segment"] = heads["flags"] & REVERSE > 0
            counters["user"][:, 5] = self.height // 2 - self.first_line
            counters["average"][np.flatnonzero(heads["flags"] & NAVIGATOR)[2::3]] = 1
        for row, values in zip(rows, samples, strict=True):
            values = values.conj() if sequence.siemens else values
            row["data"] = np.ascontiguousarray(values, np.complex64).view(np.float32).ravel()
            row["traj"] = np.empty(0, np.float32)
        return rows

    def rows(self):
        """Return every readout, in the order of a scan: volume by volume, slices interleaved."""
        n_slices = self.signal.shape[2]
        order = [*range(0, n_slices, 2), *range(1, n_slices, 2)]
        rows = np.concatenate([self.table(list(self.slice_readouts(n)), n) for n in order])
        rows = rows[np.argsort(rows["head"]["idx"]["repetition"], kind="stable")]
        if not self.sequence.noise_scan:
            return rows
        # It has a bandwidth of its own, and so another level.
        noise = [(0, NOISE, self.first_line, 0.4 * x) for x in self.noise(16, 256)]
        return np.concatenate([self.table(noise, 0), rows])

    def write(self, path, sequence_xml=""):
        return write_rows(path, self.header(sequence_xml), [self.rows()])


def _library():
    with warnings.catch_warnings():  # Importing it changes the filters.
        return pytest.importorskip("ismrmrd")


def write_rows(path, xml, blocks):
    """Write an ISMRMRD file from blocks of rows; the format's library checks the header."""
    ismrmrd = _library()
    ismrmrd.xsd.CreateFromDocument(xml)
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        table = file.create_dataset(
            "dataset/data", (0,), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,)
        )
        for rows in blocks:
            table.resize((len(table) + len(rows),))
            table[len(table) - len(rows) :] = rows
    return path
