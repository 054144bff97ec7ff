"""Raw EPI: a real phantom scan, and diffusion scans simulated from a real brain."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
from scipy import ndimage

from nccflow import NoiseModel, TensorModel, denoise
from nccflow.core import RECON_SIGMA
from nccflow.io.kspace import open_kspace, read_kspace
from nccflow.masking._brain import brain_mask
from nccflow.recon import reconstruct_series
from tests.benchmarks.bart_series import ITERATIONS, BartSeries
from tests.benchmarks.harness import THREADS, real_data, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.added_noise import AddedNoise, Slab, rms
from tests.support.epi_scans import NAVIGATOR, NOISE, Scanner, Sequence, write_rows
from tests.support.kspace_files import diffusion_header, inverse_fourier
from tests.support.memory import run_measured
from tests.support.scans import load_scan
from tests.support.study import load

SLICES = np.s_[:, :, 32:37]
CASES = [(2, 8, 16), (2, 8, 8), (3, 12, 16), (3, 12, 8)]  # Acceleration, coils, SNR.
OTHER_SCORES = {
    "white fa": "in white matter",
    "white bias": "white FA bias",
    "angle": "white angle (°)",
    "md": "MD error (µm²/ms)",
}
COMMAND = "import sys; from nccflow.cli import main; main(sys.argv[1:], standalone_mode=False)"


def brain(part=np.s_[:]):
    data, gtab, voxel_size = load_scan(real_data(), "32dir")
    mask = brain_mask(data, gtab, voxel_size=voxel_size)
    return Slab(data[part], gtab, mask[part], voxel_size, 0.0)


def scanner_for(slab, acceleration, coils, snr):
    """Return a scanner, and the table for its header; the image's axes are L, P and S."""
    sigma = np.median(slab.data[slab.mask][:, ~slab.gtab.b0s_mask].mean(axis=1)) / snr
    sequence = Sequence(coils=coils, acceleration=acceleration)
    scanner = Scanner(slab.data, sigma, sequence, slab.voxel_size, slab.gtab.bvals)
    return scanner, diffusion_header(slab.gtab.bvals, slab.gtab.bvecs, "repetition")


def peer_fit(slab, reference, path, sigma, folder):
    """Return BART's best prior and weight, and the tensors of its denoised series."""

    def error(series, slices):
        tissue = reference.tissue[:, :, slices]
        fa = TensorModel(slab.gtab, "CNLS").fit(np.maximum(series[tissue], 0)).fa
        return rms(fa - reference.reference.fa[:, :, slices][tissue])

    prior, weight, series = BartSeries(open_kspace(path), sigma, folder).tuned(slab.mask, error)
    return f"BART {prior} {weight:g}, dwidenoise", reference.fit(series)


def command_fit(path, method):
    """Return the maps that one command makes of a file."""
    out = path.parent / method
    flags = ("--method", method, "--tensor", "--nprocs", THREADS)
    run(sys.executable, "-m", "nccflow", "recon", path, out, *flags)
    fa, md, v1 = (load(next(out.glob(f"*param-{x}_dwimap.nii.gz"))) for x in ("fa", "md", "v1"))
    # The affine's determinant is positive, so FSL's frame has the first axis reversed.
    return SimpleNamespace(fa=fa, md=md, evecs=(v1 * [-1, 1, 1])[..., None])


def ideal_fit(slab, reference, sigma_file):
    """Return the tensors that denoising would give after a reconstruction without any fault."""
    sigma = load(sigma_file) / Sequence().partial_fourier ** 0.5  # As if no line were left out.
    channels = np.random.default_rng(0).standard_normal((2, *slab.data.shape))
    noisy = slab.data + sigma[..., None] * (channels[0] + 1j * channels[1])
    given = {"gtab": slab.gtab, "voxel_size": slab.voxel_size, "num_threads": THREADS}
    return reference.fit(denoise(noisy.astype(np.complex64), NoiseModel(sigma, 1), **given))


@condensed("scan", "route", "over BART's", "white FA bias", "MD error (µm²/ms)", keys=2)
def bench_fa():
    """FA from simulated diffusion EPI

    Five slices of `brain_32dir` (tuning data for the denoiser) are scanned again in a simulation
    that shares no code with nccflow. It has correlated coil noise, ramp sampling, a drifting ghost,
    6/8 partial Fourier, a phase for each shot, navigators and a calibration scan. Acceleration is 2
    with 8 coils or 3 with 12, at an unaccelerated SNR of 8 and 16. BART gets our corrected,
    prewhitened lines, its own maps, and the prior and weight that give the best FA after
    dwidenoise. The reference is the original scan, whose own noise limits every method.

    With `nccflow recon --tensor --method sense`, the FA error is {over BART's|sense} of BART's.
    **With the default method, nltv, the error is {over BART's|nltv} of BART's**, the higher at SNR
    8. The route "ideal" only adds SENSE's noise to the original images, and denoises them.
    """
    require("bart", "dwidenoise")
    slab, rows, gains = brain(SLICES), [], {}
    for acceleration, coils, snr in CASES:
        scanner, gradients = scanner_for(slab, acceleration, coils, snr)
        reference = AddedNoise(slab, snr)
        with tempfile.TemporaryDirectory() as folder:
            path = scanner.write(Path(folder, "scan.h5"), gradients)
            peer, fit = peer_fit(slab, reference, path, scanner.sigma, folder)
            fits = {peer: fit} | {name: command_fit(path, name) for name in ("nltv", "sense")}
            fits["ideal"] = ideal_fit(
                slab, reference, next(Path(folder).glob(f"*/*{RECON_SIGMA}.nii*"))
            )
        for region in (reference.tissue, reference.white, reference.grey):
            region &= (fits["nltv"].md > 0) & (fits["sense"].md > 0)
        scores = {name: reference.score(fit) for name, fit in fits.items()}
        case = f"{acceleration}-fold, {coils} coils, SNR {snr}"
        gains[case] = 1 - scores["sense"]["fa"] / scores[peer]["fa"]
        for name, x in scores.items():
            ratio = x["fa"] / scores[peer]["fa"]
            rows.append([case, name, x["fa"], ratio, *(x[key] for key in OTHER_SCORES)])
    table(["scan", "route", "FA error", "over BART's", *OTHER_SCORES.values()], rows)
    for case, gain in gains.items():
        target(f"sense has 20% less FA error than BART at {case}: {gain:.0%}", gain >= 0.2)


@condensed()
def bench_phantom():
    """A real EPI scan of a phantom

    In an 80x80 slice from two channels of a Siemens Skyra (development data), the ghost's region
    has {ghost (%)|epi.dat}% of the phantom's mean magnitude, noise included, or
    {ghost (%)|epi.h5 without its navigators}% if the navigators are removed. A gradient-echo scan,
    which has no ghost, has {ghost (%)|gre.h5}%.
    """
    folder = real_data() / "kspace_siemens"
    scans = {name: read_kspace(folder / name).data for name in ("epi.dat", "epi.h5")}
    with h5py.File(folder / "epi.h5") as file, tempfile.TemporaryDirectory() as scratch:
        rows = file["dataset/data"][:]
        lines = rows[rows["head"]["flags"] & NAVIGATOR == 0]
        path = write_rows(Path(scratch, "a.h5"), file["dataset/xml"][0].decode(), [lines])
        scans["epi.h5 without its navigators"] = read_kspace(path).data
    scans["gre.h5"] = read_kspace(folder / "gre.h5").data[:, 40:120, 40:120]
    found = {}
    for name, kspace in scans.items():
        image = np.linalg.norm(inverse_fourier(kspace[..., 0, 0]), axis=0)
        inside = ndimage.binary_fill_holes(image > 0.35 * np.percentile(image, 95))
        ghost = np.roll(inside, 40, axis=1) & ~ndimage.binary_dilation(inside, iterations=2)
        width, height = np.ptp(np.argwhere(inside), axis=0) + 1
        found[name] = [float(100 * image[ghost].mean() / image[inside].mean()), width, height]
    table(["scan", "ghost (%)", "width", "height"], [[name, *x] for name, x in found.items()])
    worst = max(found[name][0] for name in ("epi.dat", "epi.h5"))
    target(f"the ghost is at most 10.5% of the phantom: {worst:.1f}%", worst <= 10.5)


def write_stack(path, scanner, gradients, copies):
    """Write a scan whose slices repeat those of `scanner`, which is slow, `copies` times."""
    rows, n_slices = scanner.rows(), scanner.signal.shape[2]
    is_noise = rows["head"]["flags"] & NOISE > 0

    def blocks():
        yield rows[is_noise]
        for volume, copy in np.ndindex(scanner.signal.shape[3], copies):
            block = rows[~is_noise & (rows["head"]["idx"]["repetition"] == volume)]
            block["head"]["idx"]["slice"] += copy * n_slices
            block["head"]["position"][:, 2] += copy * n_slices * scanner.voxel_size[2]
            yield block

    return write_rows(path, scanner.header(gradients), blocks())


@condensed()
def bench_memory():
    """A whole series of raw EPI

    For a simulated 128x128x60x33 series with 16 coils at twofold acceleration, `--method sense`
    needs {peak GB|`--method sense`} GB, and {peak GB|`--method sense --tensor`} GB with `--tensor`.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = write_stack(Path(folder, "scan.h5"), *scanner_for(brain(SLICES), 2, 16, 16), 12)
        size = path.stat().st_size
        for flags in ("--method sense", "--method sense --tensor"):
            out = Path(folder, f"out{len(rows)}")
            peak = run_measured(COMMAND, "recon", path, out, *flags.split(), "--nprocs", THREADS)[1]
            rows.append([f"`{flags}`", peak / 1e9, peak / size])
    table(["flags", "peak GB", f"over the file's {size / 1e9:.2f} GB"], rows)
    worst = max(row[-1] for row in rows)
    target(f"the peak is at most twice the raw size: {worst:.2f}", worst <= 2)


@condensed()
def bench_speed():
    """Speed on raw EPI

    On two of its slices, EPI corrections included, sense takes {over BART, 30 iterations|sense},
    nls {over BART, 30 iterations|nls} and nltv {over BART, 30 iterations|nltv} of the time of
    BART's `ecalib` and default 30 TV iterations on the corrected lines.
    """
    require("bart")
    scanner, gradients = scanner_for(brain(np.s_[:, :, 33:35]), 2, 16, 16)
    with tempfile.TemporaryDirectory() as folder:
        path = scanner.write(Path(folder, "scan.h5"), gradients)
        peer = BartSeries(open_kspace(path), scanner.sigma, folder)

        def theirs(iterations):
            for position in (0, 1):
                peer.calibrate(position)
                peer.pics(position, "TV", 0.05, iterations)

        def ours(method):
            kspace = open_kspace(path)
            reconstruct_series(kspace.data, **kspace.arguments, method=method, num_threads=THREADS)

        for position in (0, 1):
            peer.prepare(position)
        short, long = (timed(partial(theirs, n), repeats=1)[0] for n in (ITERATIONS, 100))
        seconds = {x: timed(partial(ours, x), repeats=1)[0] for x in ("sense", "nls", "nltv")}
    rows = [[method, x, x / short, x / long] for method, x in seconds.items()]
    table(["method", "seconds", "over BART, 30 iterations", "over BART, 100 iterations"], rows)
    target(f"sense is no slower than BART's default: {rows[0][2]:.2f}", rows[0][2] <= 1)
    for method, *_, ratio in rows[1:]:
        target(f"{method} is no slower than 100 iterations of BART: {ratio:.2f}", ratio <= 1)
