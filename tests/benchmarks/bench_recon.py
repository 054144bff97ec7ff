"""Reconstruction from k-space, beside `bart pics`."""

import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from dipy.data import get_fnames
from scipy import fft, ndimage

from nccflow import TensorModel, denoise, reconstruct
from nccflow.core import FORMS, PENALTIES
from nccflow.io import read_kspace
from nccflow.io.kspace._arrays import read_cfl
from nccflow.masking._brain import brain_mask
from nccflow.metrics import fsim, snr, ssim
from nccflow.recon import reconstruct_series
from nccflow.recon._geman_yang import geman_yang
from nccflow.recon._operators import Cartesian, Sense
from nccflow.recon._problem import Problem
from nccflow.recon._shrinkage import nonlocal_shrinkage
from nccflow.simulate import line_mask, variable_density_mask
from tests.benchmarks.harness import THREADS, real_data, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.kspace_files import (
    diffusion_kspace,
    fourier,
    inverse_fourier,
    noise,
    series_kspace,
    smooth_phase,
    write_cfl,
)
from tests.support.memory import run_measured
from tests.support.scans import load_scan

SCANS = ("gre_prisma_1ch", "invivo_16ch", "invivo_bodycoil_2ch", "phantom_16ch")
METHODS = ("zero-filled", "geman-yang", "tv", "nls", "nltv")
SIGMA = 0.01

LARGE = """
import sys, time, numpy as np, nccflow
kspace = np.load(sys.argv[1])
start = time.perf_counter()
nccflow.reconstruct(kspace, method="geman-yang", iterations=10)
print(time.perf_counter() - start)
"""


def bart(*arguments):
    require("bart")
    return run("env", f"OMP_NUM_THREADS={THREADS}", "bart", *arguments)


class Bart:
    """`bart pics` on one Cartesian image, with the maps of `bart ecalib`."""

    def __init__(self, kspace):
        self._folder = tempfile.TemporaryDirectory()
        self.kspace, self.maps, self.image = (Path(self._folder.name, x) for x in "kmi")
        write_cfl(self.kspace, kspace.transpose(1, 2, 0)[:, :, None])
        if len(kspace) > 1:
            bart("ecalib", "-m1", self.kspace, self.maps)
        else:
            write_cfl(self.maps, np.ones(kspace.shape[1:]))

    def pics(self, prior, weight=0.005):
        bart("pics", "-S", "-i100", f"-R{prior}:3:0:{weight}", self.kspace, self.maps, self.image)
        return read_cfl(f"{self.image}.cfl").squeeze()


def tuned(image_at, score):
    """Climb to the best weight in steps of a factor of two, and return its image."""
    image = cache(lambda step: image_at(0.005 * 2.0**step))
    step, direction = 0, 1 if score(image(1)) > score(image(0)) else -1
    while abs(step) < 10 and score(image(step + direction)) > score(image(step)) + 0.005:
        step += direction
    return image(step)


def t1_slice(phase=1):
    truth = np.load(get_fnames(name="t1_coronal_slice"))
    truth = truth / truth.max()
    mask = variable_density_mask(truth.shape, 0.2)
    return truth, (fourier(truth * phase) + noise(truth.shape, SIGMA))[None] * mask


def real_scan(name):
    kspace = np.load(real_data() / "kspace_pulseq" / f"{name}.npy")
    reference = np.linalg.norm(inverse_fourier(kspace), axis=0)
    smooth = ndimage.gaussian_filter(reference, 1.5)
    return kspace, reference, ndimage.binary_fill_holes(smooth > 0.2 * np.percentile(smooth, 99))


def compare(kspace, score):
    peer = Bart(kspace)
    images = {
        f"BART {name}, tuned": tuned(partial(peer.pics, prior), score)
        for name, prior in (("wavelet", "W"), ("TV", "T"))
    }
    best = max(map(score, images.values()))
    return images | {method: reconstruct(kspace, method=method) for method in METHODS}, best


@condensed("method", "SNR (dB)", "SSIM", "SNR with phase (dB)")
def bench_t1_slice():
    """Reconstruction of a T1 slice

    DIPY's slice (tuning data), scaled to 1, has noise of 0.01 and 20% of k-space at variable
    density. BART's weights are tuned against the truth, and ours are the defaults. A real-valued
    slice flatters a prior on the phase, so the last column adds a smooth random one.
    """
    truth, kspace = t1_slice()
    score = partial(snr, truth)
    images, best = compare(kspace, score)
    phased, best_phased = compare(t1_slice(smooth_phase(truth.shape))[1], score)
    rows = [
        [name, score(x), ssim(truth, x), fsim(truth, x), score(phased[name])]
        for name, x in images.items()
    ]
    table(["method", "SNR (dB)", "SSIM", "FSIM", "SNR with phase (dB)"], rows)
    scores = [score(reconstruct(kspace, method="nls", penalty=name)) for name in PENALTIES]
    table(["penalty", *PENALTIES], [["SNR (dB)", *scores]])
    for method in ("nltv", "nls"):
        lead, other = score(images[method]) - best, score(phased[method]) - best_phased
        target(
            f"{method} leads tuned BART by 1 dB: {lead:+.2f} dB ({other:+.2f} dB with phase)",
            lead >= 1,
        )


@condensed()
def bench_real_kspace():
    """Reconstruction of real k-space

    Four fully sampled scans (tuning data) are cut to 20% of their points around a 16x16 centre. The
    score is the SNR in the object, against the root sum of squares of the full data, whose own
    noise limits any lead. The default, nltv, leads by {lead} dB over the better of BART's wavelet
    and TV priors, which get BART's ESPIRiT maps and weights tuned against that reference. With 25%
    of the lines of one scan, nltv reaches {nltv|invivo_16ch, lines} dB and BART's wavelets
    {BART wavelet, tuned|invivo_16ch, lines} dB.
    """
    rows, leads = [], {}
    for name, pattern in [*((name, "points") for name in SCANS), ("invivo_16ch", "lines")]:
        kspace, reference, inside = real_scan(name)
        grid, score = reference.shape, partial(snr, reference, mask=inside)
        mask = variable_density_mask(grid, 0.2) if pattern == "points" else line_mask(grid, 0.25)
        images, best = compare(kspace * mask, score)
        rows.append([f"{name}, {pattern}", *map(score, images.values())])
        if pattern == "points":
            leads[name] = score(images["nltv"]) - best
    table(["scan", *images], rows)
    table(["points of", "lead"], [[name, f"{lead:.2f}"] for name, lead in leads.items()])
    for name, lead in leads.items():
        target(f"the default is no worse than tuned BART on {name}: {lead:+.2f} dB", lead >= 0)
    ahead = sum(lead >= 1 for lead in leads.values())
    target(f"the aim of a lead of 1 dB holds on every scan: {ahead} of 4", ahead == 4)


@condensed()
def bench_radial():
    """Reconstruction of radial k-space

    On 32 spokes of BART's 128x128 phantom with 8 coils (tuning data), nltv reaches {SNR (dB)|nltv}
    dB against the Cartesian scan. BART's TV reaches {SNR (dB)|BART TV, tuned} dB, with maps, weight
    and scale from that scan.
    """
    with tempfile.TemporaryDirectory() as folder:
        wide, traj, spokes, grid, maps, out = (Path(folder, x) for x in "wtkgmo")
        bart("traj", "-r", "-x256", "-y32", wide)
        bart("scale", 0.5, wide, traj)
        bart("phantom", "-k", "-s8", "-t", traj, spokes)
        bart("phantom", "-k", "-s8", "-x128", grid)
        bart("ecalib", "-m1", grid, maps)
        coils = read_kspace(f"{grid}.cfl").data[..., 0, 0]
        reference = np.linalg.norm(inverse_fourier(coils), axis=0)
        kspace = read_kspace(f"{spokes}.cfl", trajectory=f"{traj}.cfl")

        def pics(weight):
            bart("pics", "-i100", f"-RT:3:0:{weight}", "-t", traj, spokes, maps, out)
            image = np.abs(read_cfl(f"{out}.cfl").squeeze())
            return image * np.sum(image * reference) / np.sum(image**2)

        images = {"BART TV, tuned": tuned(pics, partial(snr, reference))}
    for method in METHODS:
        images[method] = reconstruct_series(kspace.data, **kspace.arguments, method=method).image
    scores = {name: [f(reference, x.squeeze()) for f in (snr, ssim)] for name, x in images.items()}
    table(["method", "SNR (dB)", "SSIM"], [[name, *row] for name, row in scores.items()])
    target(
        "the default is no worse than tuned BART", scores["nltv"][0] >= scores["BART TV, tuned"][0]
    )


@condensed()
def bench_speed():
    """Speed of reconstruction

    On the Cartesian scans, nls takes {nls / BART} and nltv {nltv / BART} of the time of 100 TV
    iterations of `bart pics`. Our time includes the noise and coil maps, and BART's its start-up
    and files.
    """
    cases = {"T1 slice": t1_slice()[1]}
    for name in SCANS:
        kspace = real_scan(name)[0]
        cases[name] = kspace * variable_density_mask(kspace.shape[1:], 0.2)
    rows = []
    for name, kspace in cases.items():
        peer = timed(partial(Bart(kspace).pics, "T"))[0]
        ours = [timed(partial(reconstruct, kspace, method=m))[0] for m in ("nls", "nltv")]
        rows.append([name, peer, *(seconds / peer for seconds in ours)])
    table(["data", "BART (s)", "nls / BART", "nltv / BART"], rows)
    for column, method, limit in ((2, "nls", 1), (3, "nltv", 2)):
        worst = max(row[column] for row in rows)
        target(
            f"{method} takes at most {limit} x BART's time: at worst {worst:.2f}", worst <= limit
        )


def cpu_timed(function, repeats=3):
    """Return the least CPU time of `function()` on this thread, and its result."""
    best = np.inf
    for _ in range(repeats):
        start = time.thread_time()
        result = function()
        best = min(best, time.thread_time() - start)
    return best, result


def t1_problem():
    kspace = t1_slice()[1]
    model = Sense(Cartesian(kspace[0] != 0, kspace.shape[1:]))
    return Problem(model, (kspace / SIGMA).astype(np.complex64), 1 / SIGMA)


@condensed()
def bench_shrinkage_and_reweighting():
    """Shrinkage against reweighting

    On the T1 slice and one thread, with one continuation, shrinkage needs
    {seconds to the goal|shrinkage} s and reweighting {seconds to the goal|reweighted} s to come
    within 0.1% of the least cost of 225 reweightings (Mohsin et al. 2015).
    """

    def history(algorithm, iterations):
        steps, start = [], time.perf_counter()
        nonlocal_shrinkage(
            t1_problem(),
            lambda cost: steps.append((time.perf_counter() - start, cost)),
            algorithm=algorithm,
            iterations=iterations,
            tolerance=0,
            smooth_phase=False,
        )
        return np.array([(seconds, cost()) for seconds, cost in steps])

    def first_below(steps):
        return steps[steps[:, 1] <= goal, 0].min(initial=np.inf)

    history("shrinkage", 6)
    slow = history("reweighted", 225)
    goal = 1.001 * slow[:, 1].min()
    for iterations in range(24, 241, 24):
        if np.isfinite(first_below(fast := history("shrinkage", iterations))):
            break
    rows = [
        [name, len(steps), first_below(steps), f"{steps[:, 1].min():.6g}"]
        for name, steps in (("reweighted", slow), ("shrinkage", fast))
    ]
    table(["algorithm", "iterations", "seconds to the goal", "lowest cost"], rows)
    ratio = first_below(slow) / first_below(fast)
    target(f"shrinkage gets there at least 5 times sooner: {ratio:.1f}", ratio >= 5)


@condensed()
def bench_geman_yang():
    """Cost of the Geman-Yang forms

    An iteration on the T1 slice costs {FFT pairs an iteration|generalised} pairs of FFTs in the
    generalised form, and {FFT pairs an iteration|exact} in the exact one. Ten iterations on a
    110x512x384 volume take {seconds} s and {peak GB} GB.
    """
    problem = t1_problem()
    image = problem.back_projection
    pair = cpu_timed(lambda: fft.ifftn(fft.fftn(image)), repeats=200)[0]
    minimiser, costs, rows = geman_yang(problem, iterations=400), {}, []
    for form in FORMS:
        (short, early), (long, _) = (
            cpu_timed(partial(geman_yang, problem, form=form, iterations=n)) for n in (20, 80)
        )
        costs[form] = (long - short) / 60 / pair
        distance = np.linalg.norm(early - minimiser) / np.linalg.norm(minimiser)
        rows.append([form, costs[form], float(distance)])
    table(["form", "FFT pairs an iteration", "relative distance"], rows)
    cost = costs["generalised"]
    target(f"a generalised iteration costs at most 3 FFT pairs: {cost:.2f}", cost <= 3)

    plane = (fourier(np.pad(t1_slice()[0], [(128, 128), (64, 64)]))).astype(np.complex64)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kspace.npy")
        volume = np.lib.format.open_memmap(path, "w+", np.complex64, (1, 110, 512, 384))
        for z, amplitude in enumerate(8 * np.sinc(0.7 * (np.arange(110) - 55))):
            volume[0, z] = amplitude * plane + noise(plane.shape, 0.05, seed=z)
        volume.flush()
        words, size = run_measured(LARGE, path)
    seconds, peak = float(words[0]), size / 1e9
    table(["volume", "seconds", "peak GB"], [["110 x 512 x 384", seconds, peak]])
    target(f"the volume runs in under 3 GB: {peak:.2f}", peak < 3)


def fa_errors(kspace, signal, gtab, mask):
    """Return the RMS error of FA for each method, and for the default without the joint pass."""
    choices = [*({"method": method} for method in METHODS), {"joint": False}]
    images = (np.abs(reconstruct_series(kspace, **choice).image) for choice in choices)
    truth, *fas = (TensorModel(gtab).fit(x[mask]).fa for x in (signal, *images))
    return [float(np.sqrt(np.mean((fa - truth) ** 2))) for fa in fas]


@condensed()
def bench_diffusion():
    """FA from undersampled k-space

    A 96x96 phantom (tuning data) has 20 directions at b=1000, 8 coils, and SNR 40 and 100 at b=0.
    Each image has its own smooth phase and a quarter of its lines, 12 of them central. The FA error
    is {nltv} with nltv, {nltv, not joint} without its joint pass, and {zero-filled} with zero
    filling.
    """
    rows = []
    for sigma in (10, 25):
        phantom, kspace = diffusion_kspace((96, 96, 2), 20, sigma, calibration=12)
        rows.append([1000 // sigma, *fa_errors(kspace, phantom.signal, phantom.gtab, phantom.mask)])
    table(["SNR at b=0", *METHODS, "nltv, not joint"], rows)
    worst = max(row[-2] / row[1] for row in rows)
    target(f"the default has at most half the error of zero filling: {worst:.2f}", worst <= 0.5)


@condensed()
def bench_diffusion_brain():
    """FA from undersampled k-space of a brain

    With two denoised slices of a real scan (tuning data) as the truth, whose detail is finer, these
    errors are {nltv}, {nltv, not joint} and {zero-filled}.
    """
    data, gtab, voxel_size = load_scan(real_data(), "prisma hf")
    mask = brain_mask(data, gtab, voxel_size=voxel_size)[:, :, 16:32:8]
    signal, rows = denoise(data, gtab=gtab, voxel_size=voxel_size)[:, :, 16:32:8], []
    for ratio in (100, 40):
        kspace = series_kspace(signal, np.median(signal[mask, 0]) / ratio, 12, 0.25)
        rows.append([ratio, *fa_errors(kspace, signal, gtab, mask)])
    table(["SNR at b=0", *METHODS, "nltv, not joint"], rows)
    worst = max(row[-2] / row[1] for row in rows)
    target(f"the default has at most half the error of zero filling: {worst:.2f}", worst <= 0.5)
