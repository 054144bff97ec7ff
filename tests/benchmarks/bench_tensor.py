import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst import dti

from nccflow import NoiseModel, TensorModel, denoise
from nccflow.interfaces import FitTensor
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks.harness import THREADS, real_data, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support import tensors
from tests.support.added_noise import CLEAR_SCANS, WHITE_FA, AddedNoise, load_slab, rms
from tests.support.tensors import (
    HIGH_FA,
    KOAY_CASES,
    KOAY_TABLE,
    MEDIUM_FA,
    S0,
    angle,
    trials,
    turned,
)

SIGMA = 50.0


@condensed(
    "error of the mean", "SNR 5, FA 0.54", "SNR 5, FA 0.86", "SNR 15, FA 0.54", "SNR 15, FA 0.86"
)
def bench_koay():
    """Table 1 of Koay et al. (2006)

    Cells are the percent error of the mean trace in 50,000 Rician trials, with one b=0 volume and
    23 directions at b=1000. Only PML has tuned constants. Levenberg-Marquardt reaches the minima of
    the full Newton method, so the paper's much larger errors for it do not appear.
    """
    gtab = tensors.koay_table()
    methods = {"NLS": ("NLS", "full"), "CNLS": ("CNLS", "full")}
    methods |= {"CNLS, Levenberg-Marquardt": ("CNLS", "lm"), "ML": ("ML", "full")}
    methods["PML"] = ("PML", "full")
    bias, spread = ({name: [] for name in methods} for _ in range(2))
    for snr, evals in KOAY_CASES:
        data, noise = trials(np.diag(evals), gtab, snr, 50_000), NoiseModel(S0 / snr)
        for name, (method, hessian) in methods.items():
            fit = TensorModel(gtab, method, hessian=hessian).fit(data, noise=noise)
            error = 100 * (fit.trace / sum(evals) - 1)
            bias[name].append(abs(error.mean()))
            spread[name].append(np.sqrt(np.mean(error**2)))
    cases = [f"SNR {snr}, FA {0.54 if evals == MEDIUM_FA else 0.86}" for snr, evals in KOAY_CASES]
    rows = {**bias, **{f"{name} in the paper": row for name, row in KOAY_TABLE.items()}}
    table(
        ["error of the mean", *cases], [[k, *(f"{x:.2f}" for x in rows[k])] for k in sorted(rows)]
    )
    table(
        ["RMS error", *cases], [[name, *(f"{x:.1f}" for x in row)] for name, row in spread.items()]
    )
    for name, row in KOAY_TABLE.items():
        near = np.abs(np.subtract(bias[name], row)) < [1, 1, 0.3, 0.3]
        target(f"{name} is within 1 point of the paper at SNR 5, and 0.3 at SNR 15", near.all())
    small = np.less(bias["ML"], [5, 5, 0.5, 0.5])
    target("ML's error is under 5% at SNR 5, and under 0.5% at SNR 15", small.all())


@condensed("fit", "FA error", "white FA bias", "MD error", "MD bias")
def bench_raw_brains():
    """Raw data of real brains

    Noise is added to five scans as for denoising, down to SNR 3, and is estimated. All are PML's
    tuning data or second scans of those heads. Within white matter the FA error is
    {in white matter|PML} for PML and {in white matter|CNLS} for CNLS; in grey matter the bias is
    {grey FA bias|PML} and {grey FA bias|CNLS}.
    """
    keys = ("fa", "white fa", "white bias", "grey bias", "md", "md bias")
    rows, ratios, white = [], [], []
    for name in CLEAR_SCANS:
        case = AddedNoise(load_slab(real_data(), name), snr=3)
        estimated, plain = case.estimate_noise(), case.score(case.fit(case.noisy))
        scores = {"CNLS": plain}
        for label, method, noise in (
            ("ML", "ML", estimated),
            ("PML", "PML", estimated),
            ("PML, true sigma", "PML", NoiseModel(case.sigma)),
        ):
            fit = TensorModel(case.gtab, method).fit(case.noisy, case.mask, noise=noise)
            scores[label] = score = case.score(fit)
            if method == "PML":
                ratios.append([abs(score[key] / plain[key]) for key in ("fa", "md", "md bias")])
                white.append(score["white bias"])
        rows += [[name, k, *(f"{s[key]:.3f}" for key in keys)] for k, s in scores.items()]
    errors = ["FA error", "in white matter", "white FA bias", "grey FA bias", "MD error", "MD bias"]
    table(["scan", "fit", *errors], rows)
    fa, md, bias = np.max(ratios, axis=0)
    target("PML's FA and MD errors are at most 5% above CNLS's", max(fa, md) <= 1.05)
    target("PML has at most half of CNLS's MD bias", bias <= 0.5)
    target("PML's FA bias in white matter is within 0.06", np.abs(white).max() <= 0.06)


@condensed("directions at b", "SNR", "N", "FA error", "MD bias", keys=3)
def bench_raw_simulations():
    """Raw data with a known truth

    20,000 tensors have a brain's spread of FA and MD (tuning data), and one b=0 volume for every
    ten directions. SNR is that at b=0, and the noise is given. Cells are CNLS / ML / PML.
    """
    evals = tensors.tissue_evals(20_000, seed=1)
    truth, fa, md = turned(evals, len(evals)), dti.fractional_anisotropy(evals), evals.mean(axis=1)
    rows, better = [], []
    for shells, snr, n_coils in (
        ([(1000, 6)], 10, 1),
        ([(1000, 30)], 4, 1),
        ([(1000, 30)], 10, 1),
        ([(1000, 30)], 30, 1),
        ([(1000, 30)], 10, 8),
        ([(2500, 60)], 15, 1),
        ([(1000, 90), (2000, 90), (3000, 90)], 10, 1),
    ):
        gtab = tensors.table(*shells, n_b0=max(sum(n for _, n in shells) // 10, 1))
        noise, scores = NoiseModel(S0 / snr, n_coils), []
        data = add_noise(tensors.signal_of(truth, gtab), S0 / snr, n_coils)
        for method in ("CNLS", "ML", "PML"):
            fit = TensorModel(gtab, method).fit(data, noise=noise)
            in_fa, in_md = fit.fa - fa, 1e3 * (fit.md - md)
            scores.append([rms(in_fa), in_fa[fa > WHITE_FA].mean(), rms(in_md), in_md.mean()])
        cells = [" / ".join(f"{x:.3f}" for x in column) for column in np.transpose(scores)]
        rows.append([", ".join(f"{n} at {b}" for b, n in shells), snr, n_coils, *cells])
        better.append(np.divide(scores[2], scores[0])[[0, 2]].max() <= 1.05)
    table(["directions at b", "SNR", "N", "FA error", "white FA bias", "MD error", "MD bias"], rows)
    target("PML's FA and MD errors are at most 5% above CNLS's", all(better))


@condensed("eigenvalues, µm²/ms", "noise from", "FA ratio", "MD ratio", "coverage, %", keys=2)
def bench_uncertainty():
    """Standard errors and the cone of uncertainty

    CNLS, ML and PML fit 20,000 trials at SNR 20 with 30 directions at b=1000; the errors have no
    tuned constants. A ratio is the reported standard error over the spread of the trials, and
    coverage is that of the 95% cone. After denoising (eight copies, FA above 0.4), the raw data's
    sigma errs on the safe side, so `FitTensor` uses it.
    """
    gtab, noise = tensors.table((1000, 30), n_b0=2), NoiseModel(SIGMA)
    rows = []
    for evals in (MEDIUM_FA, HIGH_FA, (1.5e-3, 0.9e-3, 0.3e-3)):
        tensor = turned(evals)
        data, axis = trials(tensor, gtab, 20, 20_000), np.linalg.eigh(tensor)[1][:, 2]
        for method, known in (("CNLS", None), ("CNLS", noise), ("ML", noise), ("PML", noise)):
            fit = TensorModel(gtab, method).fit(data, noise=known)
            label = ", ".join(f"{1e3 * value:.2f}" for value in evals)
            rows.append([label, method, *_calibration(fit, axis, known)])
    ratios, coverage = np.array([row[3:5] for row in rows]), np.array([row[5] for row in rows])

    phantom = make_phantom((28, 28, 10), shells=((1000, 30),), n_b0=2)
    model = TensorModel(phantom.gtab)
    truth = model.fit(phantom.signal, phantom.mask)
    white = truth.fa > 0.4
    copies = (add_noise(phantom.signal, SIGMA, seed=seed) for seed in range(8))
    clean = [denoise(data, noise, mask=phantom.mask, gtab=phantom.gtab)[white] for data in copies]
    for known in (noise, None):
        fit = model.fit(np.array(clean), noise=known)
        rows.append(
            ["denoised phantom", "CNLS", *_calibration(fit, truth[white].evecs[..., 0], known)]
        )

    header = ["eigenvalues, µm²/ms", "fit", "noise from", "FA ratio", "MD ratio", "coverage, %"]
    table(header, rows)
    target("on raw data, standard errors are within 10% of the spread", abs(ratios - 1).max() < 0.1)
    target("on raw data, the 95% cone covers 93 to 97%", abs(coverage - 95).max() < 2)


def _calibration(fit, axis, noise):
    """Score trials that lie on the first axis of `fit`."""
    ratios = [
        np.median(reported.mean(axis=0) / values.std(axis=0, ddof=1))
        for reported, values in ((fit.fa_std, fit.fa), (fit.md_std, fit.md))
    ]
    covered = angle(fit.evecs[..., 0], axis) < fit.cone_of_uncertainty()
    return ["sigma" if noise else "residuals", *ratios, 100 * covered.mean()]


def _series():
    phantom = make_phantom((96, 96, 40), shells=((1000, 60),))
    return np.asfortranarray(add_noise(phantom.signal, SIGMA)), phantom.gtab, phantom.mask


@condensed()
def bench_speed_against_dipy():
    """Speed against DIPY

    On 190,000 voxels of 64 volumes, CNLS is {speed over DIPY's NLLS|CNLS} times as fast as DIPY's
    NLLS ({speed over DIPY's NLLS|CNLS, one thread} times on one thread, which DIPY uses), and ML
    {speed over DIPY's NLLS|ML} times. DIPY fits every 40th voxel. Where its tensor is positive
    definite, CNLS has the larger squared residual in {higher cost}.
    """
    data, gtab, mask = _series()
    sample = data[mask][::40].astype(float)

    def ours(method, threads=THREADS):
        noise = NoiseModel(SIGMA) if method in ("ML", "PML") else None
        model = TensorModel(gtab, method, num_threads=threads)
        return timed(partial(model.fit, data, mask, noise=noise), 5)[0] / mask.sum()

    times = {method: ours(method) for method in ("CNLS", "ML", "PML", "WLLS")}
    times["CNLS, one thread"] = ours("CNLS", 1)
    for name in ("WLS", "NLLS"):
        model = dti.TensorModel(gtab, fit_method=name, return_S0_hat=True)
        seconds, theirs = timed(partial(model.fit, sample))
        times[f"DIPY {name}"] = seconds / len(sample)
    rows = [[name, 1e6 * time, times["DIPY NLLS"] / time] for name, time in times.items()]
    table(["fit", "µs a voxel", "speed over DIPY's NLLS"], rows)

    fits = TensorModel(gtab).fit(sample), theirs
    own, other = (np.sum((fit.predict(gtab) - sample) ** 2, axis=1) for fit in fits)
    excess = (own / other - 1)[theirs.evals[:, 2] > 1e-8].max()
    table(["higher cost"], [["no voxel" if excess < 1e-9 else "some voxels"]])
    target(
        "CNLS is at least 100 times as fast as DIPY's NLLS",
        times["DIPY NLLS"] >= 100 * times["CNLS"],
    )
    target("CNLS's cost is nowhere above DIPY's, to 1 part in 1e9", excess < 1e-9)
    target("ML takes at most 5 times as long as CNLS", times["ML"] <= 5 * times["CNLS"])
    target("PML takes at most twice as long as ML", times["PML"] <= 2 * times["ML"])


@condensed()
def bench_speed_against_mrtrix():
    """Speed against MRtrix3

    On that series, CNLS on arrays is {speed over dwi2tensor|CNLS, arrays} times as fast as
    `dwi2tensor` on uncompressed files. `FitTensor`, which writes 15 images and not one, is
    {speed over dwi2tensor|FitTensor, file to file} times as fast once nccflow is loaded.
    """
    require("dwi2tensor", "tensor2metric")
    data, gtab, mask = _series()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dwi, region, out = folder / "dwi.nii", folder / "mask.nii", folder / "dt.nii"
        for path, values in ((dwi, data), (region, mask.astype(np.uint8))):
            nib.Nifti1Image(values, np.diag([-2.0, 2, 2, 1])).to_filename(path)
        bval, bvec = folder / "dwi.bval", folder / "dwi.bvec"
        np.savetxt(bval, gtab.bvals[None])
        np.savetxt(bvec, gtab.bvecs.T)
        shared = ["-mask", region, "-nthreads", THREADS, "-force", "-quiet"]
        metrics = ("fa", "adc", "ad", "rd", "vector")
        maps = [item for metric in metrics for item in (f"-{metric}", folder / f"{metric}.nii")]
        interface = FitTensor(in_file=dwi, mask_file=region, compress=False)
        jobs = {
            "CNLS, arrays": partial(TensorModel(gtab).fit, data, mask),
            "FitTensor, file to file": partial(interface.run, cwd=name),
            "dwi2tensor": partial(run, "dwi2tensor", dwi, out, "-fslgrad", bvec, bval, *shared),
            "and tensor2metric": partial(run, "tensor2metric", out, *maps, *shared),
        }
        times = {name: timed(job)[0] for name, job in jobs.items()}
    times["dwi2tensor and tensor2metric"] = times["dwi2tensor"] + times.pop("and tensor2metric")
    rows = [
        [name, 1e6 * time / mask.sum(), times["dwi2tensor"] / time] for name, time in times.items()
    ]
    table(["job", "µs a voxel", "speed over dwi2tensor"], rows)
    target(
        "CNLS on arrays is at least 3 times as fast as dwi2tensor",
        times["dwi2tensor"] >= 3 * times["CNLS, arrays"],
    )
