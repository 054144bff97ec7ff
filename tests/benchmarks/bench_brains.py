import warnings

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.reconst.dki import DiffusionKurtosisModel
from scipy import ndimage

from nccflow import DataWarning, TensorModel, denoise
from nccflow.ncc import invert_ncc_mean
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks import peers
from tests.benchmarks.harness import real_data, require, table, target
from tests.benchmarks.page import condensed
from tests.support.added_noise import (
    CLEAR_SCANS,
    TISSUE_MD,
    WHITE_FA,
    AddedNoise,
    load_slab,
    phantom_slab,
    rms,
)

TOOLS = ("nccflow", "raw", "dwidenoise", "mppca")


def denoised(data, gtab, mask, sigma, voxel_size=None, n_coils=1):
    """Return the series after each of `TOOLS`. Only the peers are told the noise."""
    require("dwidenoise")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        ours = denoise(data, gtab=gtab, mask=mask, voxel_size=voxel_size)
    theirs = peers.dwidenoise(data, mask)[0], np.nan_to_num(peers.mppca(data, mask))
    sigma = np.broadcast_to(sigma, mask.shape)[..., None]
    return [ours, data, *(invert_ncc_mean(x, sigma, n_coils) for x in theirs)]


def cell(values, style=".3f"):
    return " / ".join(format(value, style) for value in values)


def compare(cases):
    """Print the scores of `cases`, and return ours over the best other's, and our FA bias."""
    errors, rows, ratios, biases = ("fa", "white fa", "md"), [], [], []
    for name, slab, snr in cases:
        test = AddedNoise(slab, snr, seed=1)
        series = denoised(test.noisy, test.gtab, test.mask, test.sigma, test.voxel_size)
        scores = [test.score(test.fit(x)) for x in series]
        found = {key: [score[key] for score in scores] for key in scores[0]}
        ratios.append([found[key][0] / min(found[key][1:]) for key in (*errors, "angle")])
        biases.append(found["white bias"][0])
        cells = cell(found["fa"]), cell(found["white bias"], "+.3f")
        rows.append([name, snr, *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
    ratio_names = ["FA ratio", "white FA ratio", "MD ratio", "angle ratio"]
    table(["", "SNR", "FA error", "white FA bias", *ratio_names], rows)
    return np.array(ratios).T, np.abs(biases)


@condensed("", "FA ratio", "white FA ratio", "MD ratio", "angle ratio")
def bench_added_noise():
    """Real brains with added noise

    Complex noise is added to twelve central slices of a high-SNR scan, down to SNR 4 and 8 in its
    weighted volumes. The reference is the CNLS fit of the original, in tissue (MD of 0.3 to 1.2).
    nccflow estimates the noise; dwidenoise and DIPY's mppca get the true sigma to remove their
    floor. A ratio is nccflow's error over the least of theirs and the raw data's. The angle is the
    median error of the principal direction in white matter.

    **Only prisma hf is held-out data.** 32dir, ap and straight are tuning data, and pa and turned
    are second scans of two of those heads. On prisma hf at SNR 4, the FA errors of nccflow / raw
    data / dwidenoise / mppca are {FA error|prisma hf|4}, and their biases in white matter are
    {white FA bias|prisma hf|4}. At SNR 8 the biases are {white FA bias|prisma hf|8}.
    """
    names = (*CLEAR_SCANS, "prisma hf")
    cases = [(name, load_slab(real_data(), name), snr) for name in names for snr in (4, 8)]
    (fa, white, md, _), bias = compare(cases)
    target("the FA error is at least 8% below the best other's", fa.max() <= 0.92)
    target("it is no higher in white matter", white.max() <= 1)
    target("the MD error is at least 5% lower", md.max() <= 0.95)
    target("the FA bias in white matter is within 0.035", bias.max() <= 0.035)


@condensed("", "FA ratio", "white FA ratio", "MD ratio", "angle ratio")
def bench_brain_phantom():
    """The phantom with a brain's texture

    The same test runs on `make_phantom(texture="brain")` with one b=0 volume, whose anatomy is held
    out and whose reference has no noise. At SNR 4, the biases in white matter are
    {white FA bias|6 at b=1000|4} with 6 directions, and {white FA bias|12 at b=1000|4} with 12.
    """
    shells = ((1000, 6), (1000, 12), (1000, 30), (2500, 20), (1000, 64))
    slabs = {f"{n} at b={b}": phantom_slab((48, 48, 14), b, n, seed=5) for b, n in shells}
    (fa, white, md, _), _ = compare([(*item, snr) for item in slabs.items() for snr in (4, 8)])
    target("the FA error is the lowest, in white matter too", max(fa.max(), white.max()) < 1)
    target("the MD error is the lowest", md.max() < 1)


def bench_halves():
    """Two halves of a real scan

    No noise is added. Alternate directions form two halves, which share the b=0 image and are
    denoised apart. Cells are the difference of their FA for nccflow / raw data / dwidenoise /
    mppca. Blurring would lower it too, so each is also compared with the raw other half. Peak FA is
    the 95th percentile over that of the whole raw scan. Only prisma hf is held out.
    """
    rows, results = [], []
    for name in ("32dir", "ap", "straight", "prisma hf"):
        data, gtab, mask, voxel_size, sigma = load_slab(real_data(), name)
        whole = TensorModel(gtab).fit(data, ndimage.binary_erosion(mask, None, 3, border_value=1))
        deep = (TISSUE_MD[0] < whole.md) & (whole.md < TISSUE_MD[1])
        halves = []
        for first in (0, 1):
            kept = np.r_[np.flatnonzero(gtab.b0s_mask), np.flatnonzero(~gtab.b0s_mask)[first::2]]
            half = gradient_table(gtab.bvals[kept], bvecs=gtab.bvecs[kept])
            series = denoised(data[..., kept], half, mask, sigma, voxel_size)
            halves.append([TensorModel(half).fit(x[deep]).fa for x in series])
        peak = np.percentile(whole.fa[deep], 95)
        raw = [half[TOOLS.index("raw")] for half in halves]
        found = [
            (rms(a - b), rms([a - raw[1], b - raw[0]]), np.percentile([a, b], 95) / peak)
            for a, b in zip(*halves, strict=True)
        ]
        results.append(found)
        rows.append([name, *map(cell, np.transpose(found))])
    table(["scan", "between the halves", "against the raw other half", "peak FA"], rows)
    ours, others = np.array(results)[:, 0], np.array(results)[:, 1:].min(axis=1)
    target("the halves agree best, by both measures", np.all(ours[:, :2] < others[:, :2]))
    target("the peaks of FA are kept within 3%", np.all(ours[:, 2] > 0.97))


def bench_later_fits():
    """Kurtosis and fibre directions after denoising

    DIPY fits the brain phantom (development data; 30 directions at b=1000, 45 at b=2500, SNR at
    b=0) and its noiseless signal. Mean kurtosis is limited to 0 to 3. CSD of the outer shell, with
    the noiseless response, is scored by the mean angle in degrees from each true peak to the
    nearest found, and the reverse, so missed and false peaks count. Cells are as above.
    """
    phantom = make_phantom((40, 40, 12), shells=((1000, 30), (2500, 45)), texture="brain", seed=5)
    gtab, tensors = phantom.gtab, TensorModel(phantom.gtab, max_b=1000).fit(phantom.signal)
    sample = np.indices(phantom.mask.shape).sum(axis=0) % 3 == 0
    tissue = phantom.mask & sample & (tensors.md < 1.2e-3)
    outer = gtab.bvals != 1000
    shell = gradient_table(gtab.bvals[outer], bvecs=gtab.bvecs[outer])
    response, _ = response_from_mask_ssst(shell, phantom.signal[..., outer], tensors.fa > 0.7)
    sphere = default_sphere.subdivide(n=1)

    def fits(series):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # DIPY warns of its own default basis.
            kurtosis = DiffusionKurtosisModel(gtab).fit(series[tissue]).mk(min_kurtosis=0)
            white = series[tissue & (tensors.fa > WHITE_FA)][:, outer]
            model = ConstrainedSphericalDeconvModel(shell, response)
            peaks = peaks_from_model(model, white, sphere, 0.3, 25, return_sh=False)
        return np.minimum(kurtosis, 3), peaks.peak_dirs

    (true_kurtosis, true_peaks), rows, results = fits(phantom.signal), [], []
    for snr, n in ((30, 1), (15, 1), (30, 4)):
        data, found = add_noise(phantom.signal, 1000 / snr, n), []
        for kurtosis, peaks in map(fits, denoised(data, gtab, phantom.mask, 1000 / snr, None, n)):
            pairs = np.abs(true_peaks @ peaks.mT)
            cosines = np.r_[pairs.max(2)[true_peaks.any(-1)], pairs.max(1)[peaks.any(-1)]]
            angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
            found.append((rms(kurtosis - true_kurtosis), angles.mean()))
        results.append(found)
        errors = np.transpose(found)
        rows.append([snr, n, cell(errors[0]), cell(errors[1], ".2f")])
    table(["SNR", "N", "mean kurtosis", "CSD peaks"], rows)
    target("both errors are the lowest", np.all(np.argmin(results, axis=1) == 0))
