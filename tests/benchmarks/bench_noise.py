import contextlib
import io
import warnings

import numpy as np

from nccflow import estimate_noise
from nccflow.denoising import denoise_with_diagnostics
from nccflow.simulate import add_noise, make_phantom
from tests.benchmarks import peers
from tests.benchmarks.harness import Skip, real_data, table, target
from tests.benchmarks.page import condensed
from tests.support.scans import SCANS, WATER_BOXES, load_scan, water_at_high_b


def autodmri(data):
    try:
        from autodmri.estimator import estimate_from_dwis
    except ImportError:
        raise Skip("autodmri is not installed") from None
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        sigma, n_coils = estimate_from_dwis(data, axis=2, ncores=1)
    return np.median(sigma), np.median(n_coils)


@condensed()
def bench_sigma_and_n():
    """Sigma and N with nothing given

    On a 48x48x20x64 phantom (development data) with uniform sigma and N of {N}, sigma is off by
    {nccflow sigma}% and N by {nccflow N}%. autodmri's medians over slices are off by
    {autodmri sigma}% and {autodmri N}%.
    """
    phantom, rows = make_phantom(), []
    for n in (1, 2.5, 4, 12):
        data = add_noise(phantom.signal, 50, n)
        noise = estimate_noise(data)
        found = (np.median(noise.sigma[phantom.mask]), noise.n_coils, *autodmri(data))
        rows.append([n, *(100 * (np.divide(found, [50, n, 50, n]) - 1)).round(2)])
    table(["N", "nccflow sigma", "nccflow N", "autodmri sigma", "autodmri N"], rows)
    target("sigma within 2% and N within 5%", all(abs(r[1]) < 2 and abs(r[2]) < 5 for r in rows))


@condensed()
def bench_sigma_map():
    """Sigma that doubles towards the centre

    On two phantoms (development data) with N of 1 and 4, the map's median error in tissue is
    {nccflow}%, or {nccflow, air zeroed}% with the air zeroed and N given. That of dwidenoise, which
    measures the spread of magnitudes and not sigma, is {dwidenoise}%.
    """
    rows = []
    for texture in ("smooth", "thin"):
        phantom = make_phantom(texture=texture)
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in phantom.mask.shape), indexing="ij")
        sigma = 35 * (1 + np.exp(-(x**2 + y**2 + 0.2 * z**2) / 0.3))
        for n in (1, 4):
            data = add_noise(phantom.signal, sigma, n)
            maps = (
                estimate_noise(data).sigma,
                estimate_noise(data * phantom.mask[..., None], n_coils=n).sigma,
                peers.dwidenoise(data, phantom.mask)[1],
            )
            errors = (100 * np.median(np.abs(m / sigma - 1)[phantom.mask]) for m in maps)
            rows.append([texture, n, *(round(float(error), 1) for error in errors)])
    table(["phantom", "N", "nccflow", "nccflow, air zeroed", "dwidenoise"], rows)
    target("the map's median error is at most 3%", all(max(row[2:4]) <= 3 for row in rows))


@condensed()
def bench_water():
    """A water phantom

    This scan (Szczepankiewicz, Hoge and Westin 2019; development data) has no known truth. Water
    decays mono-exponentially, so nccflow's own output at b=700 and 1400 is extrapolated to b=2000,
    where the signal is about one sigma. That tests consistency between shells. In a central box of
    12x12x5 voxels it predicts {predicted|(40, 48, 10)}; nccflow gives {nccflow|(40, 48, 10)}, the
    raw data {raw|(40, 48, 10)} and dwidenoise {dwidenoise|(40, 48, 10)}. Over six boxes, nccflow is
    {error, %}% off the prediction.
    """
    data, gtab, voxel_size = load_scan(real_data(), "water")
    inside = np.zeros(data.shape[:3], bool)
    for box in WATER_BOXES.values():
        inside[box] = True
    ours, rows = denoise_with_diagnostics(data, gtab=gtab, voxel_size=voxel_size), []
    theirs = peers.dwidenoise(data, inside)[0]
    for corner, box in WATER_BOXES.items():
        mean, predicted = water_at_high_b(ours.image, gtab, box)
        others = (water_at_high_b(x, gtab, box)[0] for x in (data, theirs))
        sigma, error = float(ours.noise.sigma[box].mean()), 100 * (mean / predicted - 1)
        rows.append([corner, sigma, predicted, mean, error, *others])
    table(["first voxel", "sigma", "predicted", "nccflow", "error, %", "raw", "dwidenoise"], rows)
    target("sigma is 10.0 to 11.4 in the central box", 10 <= rows[0][1] <= 11.4)
    target("the mean is within 2.5% of the prediction", all(abs(row[4]) <= 2.5 for row in rows))


@condensed()
def bench_real_scans():
    """Real scans

    These (development data) have no truth either. Where there is air, its Kolmogorov distance from
    the fit is {distance}. N is {N|water} for the water, and {N|terra} and {N|cima} for two
    sum-of-squares scans.
    """
    rows = {}
    for name in SCANS:
        data, gtab, voxel_size = load_scan(real_data(), name)
        with warnings.catch_warnings(record=True, action="always") as caught:
            details = estimate_noise(data, gtab, voxel_size=voxel_size).details
        fit, source = details["GoodnessOfFit"] or {}, details["Source"]
        rows[name] = [
            name,
            details["MedianSigma"],
            source["Sigma"],
            details["MedianNCoils"],
            source["NCoils"],
            fit.get("Sigma", ""),
            fit.get("KolmogorovDistance", ""),
            len(caught),
        ]
    table(
        ["scan", "sigma", "from", "N", "from", "air's sigma", "distance", "warnings"], rows.values()
    )
    target(
        "sum-of-squares phantoms give N of 14 to 26",
        all(14 <= rows[k][3] <= 26 for k in ("cima", "terra")),
    )
