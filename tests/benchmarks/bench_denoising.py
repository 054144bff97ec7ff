import tempfile
from pathlib import Path

import numpy as np
from dipy.data import get_fnames

from nccflow import NoiseModel, TensorModel, denoise, estimate_noise
from nccflow.ncc import invert_ncc_mean
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks import peers
from tests.benchmarks.harness import require, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.memory import run_measured


def scores(image, phantom, sigma):
    """Return RMSE and bias at the highest b over sigma, and the RMS errors of FA and of MD."""
    error = (image - phantom.signal)[phantom.mask] / sigma
    model = TensorModel(phantom.gtab)
    fit, truth = (model.fit(series[phantom.mask]) for series in (image, phantom.signal))
    rms = [np.sqrt(np.mean(x**2)) for x in (error, fit.fa - truth.fa, 1e3 * (fit.md - truth.md))]
    bias = error[:, phantom.gtab.bvals == phantom.gtab.bvals.max()].mean()
    return [float(value) for value in (rms[0], bias, *rms[1:])]


def compare(phantom, sigma, n):
    data = add_noise(phantom.signal, sigma, n)
    theirs = peers.dwidenoise(data, phantom.mask)[0], peers.mppca(data, phantom.mask)
    images = denoise(data, mask=phantom.mask), *(invert_ncc_mean(x, sigma, n) for x in theirs)
    return np.array([scores(image, phantom, sigma) for image in images])


@condensed("phantom", "RMSE", "FA error")
def bench_accuracy():
    """Accuracy on the phantoms

    Two phantoms (tuning data) have 30 directions each at b=1000 and 3000, SNR 10 and 20 at b=0, and
    N of {N}. Only the peers get the true sigma and N, to remove their floor. Cells are nccflow /
    dwidenoise / mppca, and RMSE is in sigmas. Their biases at b=3000 are {bias at b=3000} sigma.
    """
    require("dwidenoise")
    rows, results = [], []
    for texture in ("smooth", "thin"):
        phantom = make_phantom(texture=texture)
        for snr, n in ((20, 1), (10, 1), (20, 4), (20, 12)):
            results.append(compare(phantom, 1000 / snr, n))
            cells = (" / ".join(f"{value:.3f}" for value in column) for column in results[-1].T)
            rows.append([texture, snr, n, *cells])
    table(["phantom", "SNR", "N", "RMSE", "bias at b=3000", "FA error", "MD error"], rows)
    ours, mrtrix, dipy = np.swapaxes(results, 0, 1)
    target("RMSE is 15% below dwidenoise's", np.all(ours[:, 0] <= 0.85 * mrtrix[:, 0]))
    target("RMSE is no higher than mppca's", np.all(ours[:, 0] <= dipy[:, 0]))
    target("the bias is under 0.1 sigma", np.all(np.abs(ours[:, 1]) < 0.1))
    target(
        "FA and MD are no worse than either peer's",
        np.all(ours[:, 2:] <= np.minimum(mrtrix, dipy)[:, 2:]),
    )


@condensed()
def bench_short_series():
    """Short series

    With 7 volumes of that phantom at b=0 and 1000 and SNR 20, the RMSE is {nccflow|7} sigma,
    against {dwidenoise|7} for dwidenoise and {mppca|7} for mppca. With 21 it is {nccflow|21},
    against {dwidenoise|21} and {mppca|21}.
    """
    rows = []
    for directions in (6, 20):
        phantom = make_phantom(shells=((1000, directions),), n_b0=1)
        rows.append([directions + 1, *compare(phantom, 50, 1)[:, 0]])
    table(["volumes", "nccflow", "dwidenoise", "mppca"], rows)
    target("7 volumes still gain", rows[0][1] < 0.9)


@condensed("SNR", "Gaussian", "squared", "plain MM", "MM", "MM, automatic")
def bench_total_variation():
    """The TV experiment of Varadarajan and Haldar (2015)

    Cells are the NRMSE over DIPY's T1 slice (development data), air included, in three noise draws
    with N of 1 and 4. SNR is one coil's. Weights are the best against the truth, except the
    automatic one. Plain MM is the paper's objective (`prior="plain-tv"`), and MM is `prior="tv"`.
    Inside the head, their errors are {plain MM in the head} and {MM in the head} times that of
    squaring.
    """
    image = np.load(get_fnames(name="t1_coronal_slice"))[32:208, 40:216]
    head, rows = image > 0.05, []
    choices = ("tv", "gaussian"), ("tv", "squared"), ("plain-tv", "mm"), ("tv", "mm")
    for n in (1, 4):
        for snr in (1, 2, 5, 10):
            truth = image * snr * np.sqrt(n) / np.median(image[head])
            draws = np.stack([add_noise(truth, 1, n, seed=seed) for seed in range(3)], -1)[
                :, :, None
            ]

            def errors(prior, method, weight, truth=truth, draws=draws, n=n):
                clean = denoise(draws, NoiseModel(1, n), prior=prior, method=method, weight=weight)
                error = clean[:, :, 0] - truth[..., None]
                return [
                    np.linalg.norm(e) / np.linalg.norm(truth) / np.sqrt(3)
                    for e in (error, error[head])
                ]

            gaussian, squared, plain, mm = (
                np.min([errors(*choice, w) for w in np.geomspace(0.25, 2, 13)], axis=0)
                for choice in choices
            )
            whole = gaussian[0], squared[0], plain[0], mm[0], errors("tv", "mm", None)[0]
            rows.append([n, snr, *whole, plain[1] / squared[1], mm[1] / squared[1]])
    names = ["Gaussian", "squared", "plain MM", "MM", "MM, automatic"]
    table(["N", "SNR", *names, "plain MM in the head", "MM in the head"], rows)
    gaussian, squared, plain, mm, automatic = np.transpose(rows)[2:7]
    target("MM matches squaring and beats the Gaussian", all((mm <= squared) & (mm < gaussian)))
    target("plain MM beats the Gaussian", all(plain < gaussian))
    target("the automatic weight is within 10% of the best", all(automatic <= 1.1 * mm))


@condensed()
def bench_speed():
    """Speed

    On 96x96x60x64 values with one mask, dwidenoise takes {seconds|dwidenoise} s on uncompressed
    files. On arrays, nccflow is {times as fast|nccflow, noise estimated} times as fast with its
    noise estimate, and {times as fast|nccflow, noise given} times without.
    """
    phantom = make_phantom((96, 96, 60))
    data = np.asfortranarray(add_noise(phantom.signal, 50))
    theirs = peers.dwidenoise(data, phantom.mask)[2]
    noise = estimate_noise(data)
    given, _ = timed(lambda: denoise(data, noise, mask=phantom.mask), repeats=2)
    whole, _ = timed(lambda: denoise(data, mask=phantom.mask), repeats=2)
    times = {"dwidenoise": theirs, "nccflow, noise given": given, "nccflow, noise estimated": whole}
    table(["", "seconds", "times as fast"], [[k, t, theirs / t] for k, t in times.items()])
    target("at least 4 times as fast as dwidenoise, noise estimation included", theirs / whole >= 4)


MEASURE = """
import sys, time
import numpy as np, nccflow
data = np.load(sys.argv[1])
nccflow.denoise(data[:30, :30, :8], nccflow.NoiseModel(50))
start = time.perf_counter()
nccflow.denoise(data)
print(time.perf_counter() - start)
"""


@condensed()
def bench_scaling():
    """Memory and scaling

    Without a mask, that series takes {seconds|96x96x60x64} s and {peak GB|96x96x60x64} GB in all,
    and ten times its size {seconds|192x96x300x64} s and {peak GB|192x96x300x64} GB.
    """
    small, rows = add_noise(make_phantom((96, 96, 60)).signal, 50), []
    with tempfile.TemporaryDirectory() as folder:
        for tiles in ((1, 1, 1, 1), (2, 1, 5, 1)):
            data = np.tile(small.T, tiles[::-1]).T
            np.save(Path(folder, "data.npy"), data)
            (seconds,), peak = run_measured(MEASURE, Path(folder, "data.npy"))
            rows.append(
                ["x".join(map(str, data.shape)), data.nbytes / 1e9, float(seconds), peak / 1e9]
            )
    table(["series", "GB as float32", "seconds", "peak GB"], rows)
    target(
        "the peak is at most 3 times the series plus 0.5 GB",
        all(r[3] <= 3 * r[1] + 0.5 for r in rows),
    )
    target("ten times the size takes at most 12 times as long", rows[1][2] <= 12 * rows[0][2])
