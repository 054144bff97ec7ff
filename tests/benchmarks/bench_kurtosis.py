import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel

from nccflow import KurtosisModel, NoiseModel, denoise, estimate_noise
from nccflow.core.shells import subtable
from nccflow.models import KurtosisFlag
from nccflow.ncc import invert_ncc_mean
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks import peers
from tests.benchmarks.harness import THREADS, real_data, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.added_noise import rms
from tests.support.kurtosis import (
    SHELLS,
    ball,
    implausible_share,
    load_multishell,
    mk_errors,
    ringing_phantom,
    with_lesion,
)
from tests.support.scans import WATER_BOXES, load_scan

SIGMA, SEED = 50.0, 7
NOISE = NoiseModel(SIGMA)


def bench_phantoms():
    """Kurtosis of phantoms

    The SNR is 20, the noise is given, and the anatomies are not those that the constants were
    chosen on. The truth is the WLS fit of the signal without noise or ringing. Cells are dwidenoise
    with the true floor removed and then WLS / nccflow's denoiser and WLS / nccflow's denoiser and
    default fit. Black voxels are tissue whose MK is outside 0.3 to 2.5. The ringing comes from
    cropping the k-space of a finer grid, on which fluid is 3.5 times as bright as white matter.
    """
    make = partial(make_phantom, (48, 48, 12), seed=SEED)
    plain = {
        "smooth": make(shells=SHELLS),
        "smooth, to b=3000": make(),
        "brain's texture": make(shells=SHELLS, texture="brain"),
    }
    cases = {name: (x, x.signal) for name, x in plain.items()}
    cases["ringing"] = ringing_phantom(seed=SEED)
    rows = []
    for name, (phantom, signal) in cases.items():
        gtab, mask, data = phantom.gtab, phantom.mask, add_noise(phantom.signal, SIGMA)
        wls, clean = KurtosisModel(gtab, "WLS"), denoise(data, NOISE, mask=mask, gtab=gtab)
        theirs = invert_ncc_mean(peers.dwidenoise(data, mask)[0], SIGMA, 1)
        fits = wls.fit(theirs, mask), wls.fit(clean, mask), KurtosisModel(gtab).fit(clean, mask)
        errors = [mk_errors(fit, wls.fit(signal, mask), mask) for fit in fits]
        cells = (
            [f"{rms(x):.3f}" for x in errors],
            [f"{x.mean():.3f}" for x in errors],
            [f"{100 * implausible_share(fit, mask):.1f}" for fit in fits],
        )
        rows.append([name, *map(" / ".join, cells)])
        ratio = rms(errors[2]) / rms(errors[0])
        target(f"{name}: MK error is at most 0.6 of the peers' ({ratio:.2f})", ratio <= 0.6)
    table(["phantom", "MK error", "MK bias", "black voxels, %"], rows)


@condensed()
def bench_brain():
    """Black voxels in a real brain

    On two resampled slices with 103 volumes (development data), WLS leaves {WLS, %|all}% of the
    tissue with an MK outside 0.3 to 2.5, and the default fit {default, %|all}%. It refits
    {refitted, %|all}% of the mask, and the other voxels differ from WLS by {moved|all} in the
    median. In random subsets of 31 to 62 volumes, {WLS, %|subset}% become {default, %|subset}%.
    """
    (data, gtab, mask), rng, rows = load_multishell(real_data()), np.random.default_rng(SEED), []
    for counts in ((13, 30, 60), (2, 30, 30), (1, 15, 15), (1, 10, 30)):
        shells = (np.flatnonzero(gtab.bvals == b) for b in (0, 1000, 2000))
        chosen = np.concatenate(
            [rng.permutation(x)[:n] for x, n in zip(shells, counts, strict=True)]
        )
        models = (KurtosisModel(subtable(gtab, chosen), x) for x in ("WLS", "auto"))
        wls, ours = (model.fit(data[..., chosen], mask)[mask] for model in models)
        refitted = ours.flags & KurtosisFlag.REFITTED > 0
        shares = [implausible_share(fit, True) for fit in (wls, ours)] + [refitted.mean()]
        moved = np.median(np.abs(ours.mk() - wls.mk())[~refitted])
        name = "all" if len(chosen) == len(gtab.bvals) else "subset"
        rows.append([name, len(chosen), *(f"{100 * x:.1f}" for x in shares), f"{moved:.3f}"])
        target(f"{len(chosen)} volumes: at most 2% of the tissue is black", shares[1] <= 0.02)
        target(f"{len(chosen)} volumes: the others move by under 0.03", moved < 0.03)
    table(["part", "volumes", "WLS, %", "default, %", "refitted, %", "moved"], rows)


def bench_lesion():
    """A lesion that differs in kurtosis alone

    In the phantom with a brain's texture (another anatomy than in tuning), the kurtosis tensor is
    scaled within a ball of 8 voxels across. Cells are the percent of the contrast in MK that is
    kept, over four draws of the noise. WLS shows what the denoiser alone costs.
    """
    phantom = make_phantom((32, 32, 10), shells=SHELLS, texture="brain", seed=SEED)
    gtab, mask = phantom.gtab, phantom.mask
    wls, default = KurtosisModel(gtab, "WLS"), KurtosisModel(gtab)
    truth = wls.fit(phantom.signal, mask)
    lesion = ball(mask.shape, (16, 16, 5), 4) & (truth.md < 1.5e-3)

    def means(signal):
        found = []
        for seed in range(4):
            data, clear = (add_noise(signal, x, seed=seed) for x in (SIGMA, SIGMA / 2))
            clean = denoise(data, NOISE, mask=mask, gtab=gtab)
            fits = [wls.fit(clean, mask), default.fit(clean, mask)]
            fits.append(default.fit(data, mask, noise=NOISE))
            fits.append(default.fit(clear, mask, noise=NoiseModel(SIGMA / 2)))
            found.append([fit.mk()[lesion].mean() for fit in fits])
        return np.mean(found, axis=0)

    healthy, rows = means(phantom.signal), []
    for factor in (0.0, 0.5, 0.7, 1.5):
        change = means(with_lesion(phantom.signal, truth, lesion, factor)) - healthy
        kept = 100 * change / ((factor - 1) * truth.mk()[lesion].mean())
        rows.append([factor, *(f"{x:.0f}" for x in kept)])
        target(f"a lesion of {factor} times the kurtosis keeps 90% after denoising", kept[1] >= 90)
    table(
        ["factor", "SNR 20, denoised, WLS", "SNR 20, denoised", "SNR 20, raw", "SNR 40, raw"], rows
    )


@condensed()
def bench_water():
    """Kurtosis of water

    Water has none. In six boxes of the real phantom (development data), with the noise estimated,
    the mean MK is {MK|raw|WLS} by WLS of the raw series, and {MK|raw|auto} by the default. After
    denoising it is {MK|denoised|WLS} by WLS. The default fit then gives {MK|denoised|auto}, but
    mostly because its prior is never negative.
    """
    data, gtab, voxel_size = load_scan(real_data(), "water")
    noise, mask = estimate_noise(data, gtab), np.zeros(data.shape[:3], bool)
    for box in WATER_BOXES.values():
        mask[box] = True
    clean, rows = denoise(data, noise, mask=mask, gtab=gtab, voxel_size=voxel_size), []
    for name, series, given in (("raw", data, noise), ("denoised", clean, None)):
        for method in ("WLS", "auto"):
            mk = KurtosisModel(gtab, method).fit(series, mask, noise=given).mk()
            means = [mk[box].mean() for box in WATER_BOXES.values()]
            rows += [[name, method, f"{x:z.2f}"] for x in means]
        target(f"the MK of {name} water is within 0.15 of zero", np.abs(means).max() <= 0.15)
    table(["series", "fit", "MK"], rows)


@condensed()
def bench_speed():
    """Speed of the kurtosis fit

    On copies of the real brain's voxels, the default fit with MK is {over DIPY|denoised} times as
    fast as DIPY's WLS with MK, each on one thread. From file to file it takes {of
    dwi2tensor|denoised} of the time of `dwi2tensor -dkt`, which gives no MK. For the likelihood fit
    these are {over DIPY|raw} and {of dwi2tensor|raw}.
    """
    require("dwi2tensor")
    data, gtab, mask = load_multishell(real_data())
    some, model = data[mask][::8], KurtosisModel(gtab)
    dipy = timed(lambda: DiffusionKurtosisModel(gtab).fit(some).mk())[0] / len(some)
    data, mask = np.tile(np.abs(data), (1, 1, 12, 1)), np.tile(mask, (1, 1, 12))
    with tempfile.TemporaryDirectory() as folder:
        dwi, inside, dt, dkt = (Path(folder, f"{x}.nii") for x in ("dwi", "mask", "dt", "dkt"))
        nib.save(nib.Nifti1Image(data, np.eye(4)), dwi)
        nib.save(nib.Nifti1Image(mask.astype("u1"), np.eye(4)), inside)
        np.savetxt(grad := Path(folder, "grad.b"), np.c_[gtab.bvecs, gtab.bvals])
        flags = "-grad", grad, "-mask", inside, "-dkt", dkt, "-nthreads", THREADS, "-force"
        mrtrix = timed(lambda: run("dwi2tensor", dwi, dt, *flags))[0]

        def file_to_file(noise):
            fit = model.fit(np.asanyarray(nib.load(dwi).dataobj), mask, noise=noise)
            maps = np.concatenate([fit.lower_triangular(), fit.kt, fit.mk()[..., None]], axis=-1)
            nib.save(nib.Nifti1Image(maps.astype("f4"), np.eye(4)), dkt)

        rows = []
        for name, noise in (("denoised", None), ("raw", NoiseModel(10.0))):
            alone = timed(lambda x=noise: model.fit(data, mask, noise=x, num_threads=1).mk())[0]
            share = timed(partial(file_to_file, noise))[0] / mrtrix
            each = alone / mask.sum()
            rows.append([name, 1e6 * each, round(dipy / each), round(share, 2)])
    table(["series", "µs a voxel on one thread", "over DIPY", "of dwi2tensor"], rows)
    target("the default fit is 25 times as fast as DIPY's WLS", rows[0][2] >= 25)
    target("it takes at most 1.5 times the time of dwi2tensor", rows[0][3] <= 1.5)
