"""BART's reconstruction of a Cartesian series, followed by dwidenoise, with its prior tuned.

If NCCFLOW_BENCHMARK_CACHE names a folder, BART's images are kept there for the next run.
"""

import hashlib
import os
from functools import cache
from pathlib import Path

import numpy as np

from nccflow.io.kspace._arrays import read_cfl
from nccflow.recon._coils import mix, whitening_matrix
from nccflow.recon._unfolding import extended
from tests.benchmarks.bench_recon import bart
from tests.benchmarks.peers import dwidenoise
from tests.support.kspace_files import write_cfl

# Each prior with the weight at which its search starts, for data in units of its noise.
PRIORS = {"L2": ("Q", 0.064), "wavelet": ("W:3:0", 0.4), "TV": ("T:3:0", 0.1)}
ITERATIONS = 30  # BART's default.
_FARTHEST = 5  # Factors of two from the start.


class BartSeries:
    """`bart ecalib` and `bart pics` on the corrected and prewhitened lines of an opened file.

    The lines that partial Fourier left out count as zeros, which suits BART better than gaps.
    """

    def __init__(self, kspace, sigma, folder):
        self._kspace, self._folder = kspace, Path(folder)
        self._matrix = (
            whitening_matrix(kspace.arguments["noise_scan"], kspace.data.shape[0]) / sigma
        )
        self._digests = {}

    def _write(self, name, values):
        """Write (coils, x, y) in BART's order."""
        write_cfl(self._folder / name, mix(self._matrix, values).transpose(1, 2, 0)[:, :, None])

    def prepare(self, position):
        """Write the volumes of a slice, its pattern and its calibration scan."""
        data, given = self._kspace.slice_at(position), self._kspace.arguments
        for volume in range(data.shape[-1]):
            self._write(f"k{position}_{volume}", data[..., volume])
        self._write(f"c{position}", given["calibration"].read_slice(position)[..., 0])
        lines = extended(given["sampling"][..., position, 0].any(axis=0))
        write_cfl(self._folder / "pattern", np.broadcast_to(lines, data.shape[1:3]))
        self._digests[position] = hashlib.sha256(data.tobytes()).hexdigest()[:16]

    def calibrate(self, position):
        bart("ecalib", "-m1", *(self._folder / f"{x}{position}" for x in "cm"))

    def pics(self, position, prior, weight, iterations=ITERATIONS):
        """Return the magnitudes (x, y, volumes) of a slice that is prepared and calibrated."""
        options = ("-w1", f"-i{iterations}", f"-R{PRIORS[prior][0]}:{weight:g}")
        pattern, maps, out = (self._folder / x for x in ("pattern", f"m{position}", "out"))
        images = []
        for volume in range(self._kspace.data.shape[-1]):
            bart("pics", *options, "-p", pattern, self._folder / f"k{position}_{volume}", maps, out)
            images.append(np.abs(read_cfl(f"{out}.cfl").squeeze()))
        return np.stack(images, axis=-1)

    def _cached(self, position, prior, weight):
        folder = Path(os.environ.get("NCCFLOW_BENCHMARK_CACHE") or self._folder)
        path = folder / f"{self._digests[position]}-{prior}-{weight:g}-{ITERATIONS}.npy"
        if not path.exists():
            np.save(path, self.pics(position, prior, weight))
        return np.load(path)

    def tuned(self, mask, error):
        """Return the prior, the weight and the denoised series with the least `error`.

        `error(series, slices)` judges some slices. The prior is chosen on the middle slice, and
        its weight then on all of them.
        """
        everything = tuple(range(mask.shape[2]))
        middle = (len(everything) // 2,)
        for position in everything:
            self.prepare(position)
            self.calibrate(position)

        @cache
        def attempt(prior, step, slices):
            weight = PRIORS[prior][1] * 2.0**step
            images = np.stack([self._cached(n, prior, weight) for n in slices], axis=2)
            flat = ("-extent", "7,7,1") if slices == middle else ()
            series = dwidenoise(images, mask[:, :, slices], *flat)[0]
            return error(series, slices), weight, series

        def descend(prior, step, slices):
            while abs(step) < _FARTHEST:
                best = min(step, step - 1, step + 1, key=lambda n: attempt(prior, n, slices)[0])
                if best == step:
                    break
                step = best
            return step

        steps = {prior: descend(prior, 0, middle) for prior in PRIORS}
        prior = min(steps, key=lambda name: attempt(name, steps[name], middle)[0])
        return prior, *attempt(prior, descend(prior, steps[prior], everything), everything)[1:]
