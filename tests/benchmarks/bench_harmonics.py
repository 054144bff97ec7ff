"""Spherical harmonics and responses: accuracy, the automatic weight, and speed."""

import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import optimize, special

from nccflow import NoiseModel, SphHarmModel, denoise
from nccflow.interfaces import FitSH
from nccflow.io import convert_sh, read_response
from nccflow.models import estimate_response
from nccflow.models.csd._response import zonal_matrix
from nccflow.models.sh._basis import orders, sh_matrix
from nccflow.simulate import add_noise, make_phantom
from nccflow.simulate._tissue import fibre_attenuation
from tests.benchmarks.harness import THREADS, require, run, table, target, timed
from tests.benchmarks.page import condensed
from tests.support.fibres import crossing, scheme

WEIGHTS = np.geomspace(5e-4, 0.5, 16)
QUIET = "-quiet", "-force", "-nthreads", THREADS


def relative_error(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def save(path, data):
    nib.Nifti1Image(np.asarray(data, np.float32), np.eye(4)).to_filename(path)
    return path


def store(folder, data, gtab):
    """Save a series and its table for MRtrix3; return the image and the options that name both."""
    np.savetxt(folder / "dwi.b", np.column_stack([gtab.bvecs, gtab.bvals]))
    return save(folder / "dwi.nii", data), ("-grad", folder / "dwi.b", *QUIET)


def _simulate(snr, angle):
    gtab, noise = scheme((2000, 200)), NoiseModel(1 / snr)
    truth = SphHarmModel(gtab, smooth=0).fit(crossing(gtab, angle)).shm_coeff
    data = add_noise(np.tile(crossing(gtab, angle), (1000, 1)), 1 / snr, seed=100 * snr + angle)

    def errors(coefficients):
        return np.linalg.norm(coefficients - truth, axis=-1) / np.linalg.norm(truth)

    def best(method):
        models = (
            SphHarmModel(gtab, smooth=weight, fit_method=method, nonnegative=method == "ML")
            for weight in WEIGHTS
        )
        return min(
            (errors(model.fit(data, noise=noise).shm_coeff) for model in models), key=np.mean
        )

    gaussian, squared, likelihood = map(best, ("gaussian", "squared", "ML"))
    model = SphHarmModel(gtab)
    together = errors(model.fit(data, noise=noise).shm_coeff)
    alone = errors([model.fit(voxel, noise=noise).shm_coeff for voxel in data[:200]])
    means = [values.mean() for values in (gaussian, squared, likelihood)]
    return [*means, together.mean() / means[2], alone.mean() / likelihood[:200].mean()]


@condensed("SNR", "Gaussian", "squared", "MM")
def bench_hardi_simulation():
    """The HARDI simulation of Varadarajan and Haldar (2015)

    Two fibres cross at 0 to 90°, in 1000 Rician trials of 200 directions at b=2000 (development
    data). Cells are relative errors of the order-8 coefficients, at the weight that is best against
    the truth. The automatic weight has {automatic} times MM's error, or {one voxel} if chosen from
    one voxel.
    """
    cases = [(snr, angle) for snr in (3, 6, 10) for angle in (0, 30, 45, 60, 90)]
    results = np.array([_simulate(*case) for case in cases])
    header = ["SNR", "crossing", "Gaussian", "squared", "MM", "automatic", "one voxel"]
    table(
        header,
        [
            [snr, f"{angle}°", *(f"{value:.3f}" for value in row)]
            for (snr, angle), row in zip(cases, results, strict=True)
        ],
    )
    target("MM has the lowest error everywhere", (results[:, :3].argmin(axis=1) == 2).all())
    target("the automatic weight is within 10% of the best weight", results[:, 3].max() < 1.1)


def bench_sh_error():
    """SH error against amp2sh and DIPY

    Cells are that error in a phantom (development data) with 60 directions at b=3000. Each tool has
    its defaults, DIPY the weight 0.006 of its Q-ball models. nccflow gets the true sigma and N.
    """
    from dipy.core.sphere import Sphere
    from dipy.reconst.shm import sf_to_sh

    require("amp2sh")
    phantom = make_phantom((40, 40, 12), shells=((3000, 60),))
    gtab, mask = phantom.gtab, phantom.mask
    exact = SphHarmModel(gtab, 8, smooth=0, nonnegative=False).fit(phantom.signal)
    model, rows = SphHarmModel(gtab, 8), []
    with tempfile.TemporaryDirectory() as name:
        for snr, n_coils in ((40, 1), (20, 1), (10, 1), (20, 4)):
            noise, output = NoiseModel(1000 / snr, n_coils), Path(name) / "sh.nii"
            data = add_noise(phantom.signal, noise.sigma, n_coils)
            image, options = store(Path(name), data, gtab)
            run("amp2sh", image, output, "-lmax", 8, *options)
            fits = (
                convert_sh(nib.load(output).get_fdata(), np.eye(4), "mrtrix", "descoteaux"),
                sf_to_sh(data[..., 4:], Sphere(xyz=gtab.bvecs[4:]), sh_order_max=8, smooth=0.006),
                model.fit(data, mask, noise=noise).shm_coeff,
                model.fit(denoise(data, noise, mask=mask, gtab=gtab), mask).shm_coeff,
            )
            rows.append(
                [snr, n_coils, *(relative_error(c[mask], exact.shm_coeff[mask]) for c in fits)]
            )
    table(["SNR", "N", "amp2sh", "DIPY", "nccflow, raw", "nccflow, denoised"], rows)
    for snr, n_coils, peer, _, ours, _ in rows:
        target(
            f"at SNR {snr} and N={n_coils}, the raw fit's error is at least 25% below amp2sh's: "
            f"{1 - ours / peer:.0%}",
            ours < 0.75 * peer,
        )


@condensed()
def bench_sh_speed():
    """SH speed against amp2sh -rician

    At order 8, with and without air, the fit on arrays is {speed-up, arrays} times as fast, its
    choice of weight included. `FitSH`, which also writes the ODF, peaks and maps, is
    {speed-up, FitSH} times as fast.
    """
    require("amp2sh")
    phantom = make_phantom(shells=((3000, 60),))
    whole, noise = np.asfortranarray(add_noise(phantom.signal, 50.0)), NoiseModel(50.0)
    head = np.asfortranarray(whole[phantom.mask].reshape(-1, 20, 10, 64))

    def measure(folder, data):
        image, options = store(folder, data, phantom.gtab)
        rician = "-rician", save(folder / "sigma.nii", np.full(data.shape[:3], 50.0))
        command = "amp2sh", image, folder / "sh.nii", "-lmax", 8, *rician, *options
        interface = FitSH(in_file=image, sigma=50.0, compress=False)
        seconds = (
            timed(lambda: run(*command), repeats=2)[0],
            timed(lambda: SphHarmModel(phantom.gtab, 8).fit(data, noise=noise), repeats=5)[0],
            timed(lambda: interface.run(cwd=folder))[0],
        )
        micros = [1e6 * value / data[..., 0].size for value in seconds]
        return [*micros, seconds[0] / seconds[1], seconds[0] / seconds[2]]

    with tempfile.TemporaryDirectory() as name:
        rows = [["head", *measure(Path(name), head)], ["with air", *measure(Path(name), whole)]]
    times = [f"{tool} (µs a voxel)" for tool in ("amp2sh -rician", "arrays", "FitSH")]
    table(["voxels", *times, "speed-up, arrays", "speed-up, FitSH"], rows)
    target(
        "the likelihood fit is at least 10 times as fast as amp2sh -rician",
        min(row[4] for row in rows) >= 10,
    )


class _Voxel:
    """The penalised likelihood of one voxel in units of sigma, for SciPy's solvers."""

    def __init__(self, y, basis, operator, n_coils):
        self.y, self.basis, self.operator, self.n = y, basis, operator, n_coils
        self.start = np.linalg.solve(basis.T @ basis + np.diag(operator**2), basis.T @ y)
        self.likeliest = y
        for _ in range(300):
            self.likeliest = self.likeliest - self.terms(self.likeliest)[1]
        self.least = self.terms(self.likeliest)[0]

    def terms(self, x):
        """Return the cost of each measurement, and its slope."""
        t = np.maximum(np.abs(x) * self.y, 1e-9)
        bessel = special.ive(self.n - 1, t)
        cost = (np.abs(x) - self.y) ** 2 / 2 - np.log(bessel) + (self.n - 1) * np.log(t)
        return cost, x - np.sign(x) * self.y * special.ive(self.n, t) / bessel

    def cost(self, c):
        cost, slope = self.terms(self.basis @ c)
        total = np.sum(cost - self.least) + np.sum((self.operator * c) ** 2) / 2
        return total, slope @ self.basis + self.operator**2 * c

    def deviances(self, c):
        x = self.basis @ c
        cost, slope = self.terms(x)
        root = np.sqrt(2 * np.maximum(cost - self.least, 1e-14))
        return np.copysign(root, np.abs(x) - self.likeliest), slope

    def residuals(self, c):
        return np.append(self.deviances(c)[0], self.operator * c)

    def jacobian(self, c):
        deviances, slope = self.deviances(c)
        return np.vstack([(slope / deviances)[:, None] * self.basis, np.diag(self.operator)])


@condensed()
def bench_sh_solvers():
    """MM against general solvers (Table I of Varadarajan and Haldar 2015)

    On one thread (order 6, 30 directions, b=1000 to 4000, N=9, SNR 30), MM takes
    {mean (ms)|MM, one voxel a call} ms for one voxel, or {mean (ms)|MM, all voxels} ms a voxel in
    an image. With the same cost and its derivatives in Python, SciPy's BFGS takes
    {mean (ms)|quasi-Newton} ms and Levenberg-Marquardt {mean (ms)|Levenberg-Marquardt} ms. BFGS
    gives negative amplitudes in {negative amplitudes|quasi-Newton} of voxels; elsewhere its cost
    exceeds MM's by {mean cost above MM|quasi-Newton}.
    """
    shells, n_coils, sigma = (1000, 2000, 3000, 4000), 9, 1000 / 30
    phantom = make_phantom((32, 32, 8), shells=[(b, 30) for b in shells])
    data = add_noise(phantom.signal[phantom.mask], sigma, n_coils) / sigma
    noise, whole = NoiseModel(1.0, n_coils), []
    results = {"quasi-Newton": [], "Levenberg-Marquardt": [], "MM, one voxel a call": []}
    for b in shells:
        smooth = SphHarmModel(phantom.gtab, shell=b).fit(data, noise=noise).smooth
        model = SphHarmModel(phantom.gtab, shell=b, smooth=smooth, num_threads=1)
        whole.append(timed(lambda model=model: model.fit(data, noise=noise))[0] / len(data))
        basis = sh_matrix(6, phantom.gtab.bvecs[model.volumes])
        operator = np.sqrt(smooth) * orders(6) * (orders(6) + 1)
        for y in data[:: len(data) // 50][:50].astype(float):
            voxel = _Voxel(y[model.volumes], basis, operator, n_coils)
            solvers = (
                lambda v=voxel: optimize.minimize(v.cost, v.start, jac=True, method="BFGS").x,
                lambda v=voxel: (
                    optimize.least_squares(
                        v.residuals, v.start, v.jacobian, method="lm", xtol=1e-6, ftol=1e-6
                    ).x
                ),
                lambda y=y, model=model: model.fit(y, noise=noise).shm_coeff,
            )
            for rows, solver in zip(results.values(), solvers, strict=True):
                start = time.perf_counter()
                c = solver()
                seconds = time.perf_counter() - start
                rows.append([1e3 * seconds, voxel.cost(c)[0], (basis @ c).min() < -1e-6])
    mm_times, mm_costs, _ = np.transpose(results["MM, one voxel a call"])
    rows = []
    for name, values in results.items():
        times, costs, negative = np.transpose(values)
        excess = np.mean((costs - mm_costs)[negative == 0])
        rows.append(
            [name, times.mean(), np.median(times), f"{negative.mean():.0%}", f"{excess:z.4f}"]
        )
    rows.append(["MM, all voxels", 1e3 * np.mean(whole), "", "", ""])
    table(["solver", "mean (ms)", "median (ms)", "negative amplitudes", "mean cost above MM"], rows)
    target(
        "MM is the fastest, also for one voxel a call",
        mm_times.mean() < min(rows[0][1], rows[1][1]),
    )


@condensed()
def bench_response_error():
    """Response error against dwi2response

    On a two-shell phantom (development data; SNR 20, noise given), the fibre's response at b=3000
    has a relative error of {error of the fibre|1|nccflow} at N=1 and {error of the fibre|8|nccflow}
    at N=8, against the pure bundle. That of `dhollander` is
    {error of the fibre|1|dwi2response dhollander} and
    {error of the fibre|8|dwi2response dhollander}. Fluid, which is truly 0.2, is {fluid|nccflow}
    against {fluid|dwi2response dhollander}.
    """
    require("dwi2response")
    phantom, cosines = make_phantom((40, 40, 16)), np.linspace(0, 1, 500)
    signal = 1000 * fibre_attenuation(np.array(3000.0), cosines**2, np.array(0.55))
    truth, rows = np.linalg.lstsq(zonal_matrix(8, cosines), signal)[0], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
        extra = "-mask", save(folder / "mask.nii", phantom.mask), "-scratch", folder
        for n_coils in (1, 8):
            data, noise = add_noise(phantom.signal, 50.0, n_coils), NoiseModel(50.0, n_coils)
            image, options = store(folder, data, phantom.gtab)
            run("dwi2response", "dhollander", image, *files, *extra, *options)
            ours = estimate_response(
                data, phantom.gtab, noise=noise, mask=phantom.mask, multi_tissue=True
            )
            for tool, found in (
                ("dwi2response dhollander", read_response(*files)),
                ("nccflow", ours),
            ):
                fluid = found.csf[-1] / np.sqrt(4 * np.pi)
                rows.append([n_coils, tool, relative_error(found.wm[-1, :5], truth), fluid])
    table(["N (SNR 20)", "tool", "error of the fibre", "fluid"], rows)
