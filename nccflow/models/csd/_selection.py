"""The choice of the voxels that stand for white matter, grey matter and fluid.

A tumour or an infarct can hold more voxels that look pure than the rest of the brain does. But it
lies in one place, and healthy tissue is spread out. So regions of restricted diffusion are left
out, and grey matter and fluid are drawn evenly from cubes all over the brain.
"""

from itertools import count

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import InputError, note, warn
from nccflow.core.shells import count_directions
from nccflow.kernels import Voxels, map_chunks
from nccflow.models.csd._response import zonal_matrix
from nccflow.models.sh import DEFAULT_ORDER, weighted_shells

_MAX_VOXELS = 500  # Of one tissue.
_EROSIONS = 3  # Voxels at the edge of a mask, where motion and fat pass for anisotropy.
_DARK = 0.2  # Of tissue's b=0 signal. Bone and background are darker.
_LOWEST_FA = 0.3  # Noise alone gives grey matter nearly as much.
# Single fibres must make up this share of the voxels, though this many are always enough.
_FEW_SHARE, _ENOUGH = 0.005, 100
_LOWERED = 0.9  # A lowered threshold is this share of the FA that enough voxels reach.
_DIRECTIONS_PER_TERM = 5  # Fewer would let a symmetric profile fit a crossing.
# Fluid diffuses this many times as fast as the lower quartile of the voxels, which is tissue.
_FLUID, _TISSUE_QUANTILE = 1.5, 0.25
_FLUID_FA, _GREY_FA = 0.4, 0.15  # The highest; noise raises fluid's, since it has little signal.
_GREY_SHARE = 0.1  # In a noisy scan, this share of the tissue counts as grey whatever its FA.
# Fluid raises the diffusivity of the grey matter that it touches, and tissue lowers fluid's. So
# each is taken from near this quantile of its diffusivities.
_GREY_QUANTILE = 0.2
_FLUID_QUANTILE = 0.95
_FLUID_KEPT = 0.1  # The share of the fluid that is pure enough.
# Voxels with this share of fluid's MD are nearly all fluid. What is much brighter is a cyst.
_NEARLY_PURE, _CYST = 0.7, 1.5
_MAX_CUBES = 500  # They are about 15 mm wide in an adult.
_FA_BINS = 10
# Of a region's MD, against that of tissue with the same FA. Healthy regions vary by about 6%.
_RESTRICTED = 0.85
_SPREADS = 2.5  # It must also lie this many of the faster regions' standard deviations below them.
_MAX_RESIDUAL = np.log(2)  # A voxel whose MD noise has taken to zero must not decide a region.
_NOTED_SHARE, _MAX_SHARE = 0.05, 0.3  # Of the tissue, that is restricted.
_TRIM = 2.0  # In median absolute deviations, which keeps 82% of a normal distribution.


class Candidates:
    """The voxels that hold tissue, with their tensors' FA, MD and S0. Methods return their rows."""

    def __init__(self, voxels: Voxels, fa: NDArray, md: NDArray, s0: NDArray) -> None:
        self._voxels, self._fa, self._md, self._s0 = voxels, fa, md, s0
        self._places = np.column_stack([voxels.values(x) for x in np.indices(voxels.shape or (1,))])
        self._cubes, side = _cubes(self._places)
        self._fast = md > _FLUID * self._typical(md, np.arange(len(md)), _TISSUE_QUANTILE)
        self._healthy = ~self._restricted(side // 2 * 2 + 1)

    def single_fibres(self, axes: NDArray, gtab: GradientTable, fa_threshold: float) -> NDArray:
        """Return the half of the anisotropic rows that is most nearly symmetric about its axis.

        Choosing the highest FA instead would favour the voxels that noise has sharpened.
        """
        rows = np.flatnonzero(self._healthy)
        rows = rows[_anisotropic(self._fa[rows], fa_threshold)]
        ranking = np.argsort(_asymmetry(self._voxels.rows(rows), axes[rows], gtab), kind="stable")
        return rows[ranking[: min((len(rows) + 1) // 2, _MAX_VOXELS)]]

    def isotropic(self) -> list[NDArray[np.intp]]:
        """Return rows of grey matter and of fluid, told apart by their diffusivity."""
        fa = self._fa
        fluid = np.flatnonzero(self._fast & (fa < _FLUID_FA))
        slow = np.flatnonzero(~self._fast & self._healthy)
        grey = slow[fa[slow] <= max(_GREY_FA, self._typical(fa, slow, _GREY_SHARE))]
        if not len(fluid) or not len(grey):
            raise InputError(
                f"The mask holds {len(grey)} voxels of grey matter and {len(fluid)} of fluid; "
                "give one that covers the whole brain, or use a single tissue."
            )
        purest = self._purest_fluid(fluid)
        self._warn_of_cyst(purest, fluid)
        return [self._purest_grey(grey)[:_MAX_VOXELS], purest[:_MAX_VOXELS]]

    def _purest_grey(self, rows: NDArray) -> NDArray[np.intp]:
        """Grey matter is found in most cubes, so each gives its best voxels."""
        distance = np.abs(self._md - self._typical(self._md, rows, _GREY_QUANTILE))
        rows = self._evenly(rows, distance)[: 2 * _MAX_VOXELS]
        return self._trimmed(self._trimmed(rows, self._md), self._s0)

    def _purest_fluid(self, rows: NDArray) -> NDArray[np.intp]:
        """Pure fluid is found in few cubes, so only each cube's fastest voxels compete."""
        md, s0 = self._md, self._s0
        rows = self._evenly(rows, -md)
        nearly_pure = rows[md[rows] >= _NEARLY_PURE * np.quantile(md[rows], _FLUID_QUANTILE)]
        rows = rows[s0[rows] <= _CYST * self._typical(s0, nearly_pure)]
        distance = np.abs(md - np.quantile(md[rows], _FLUID_QUANTILE))
        rows = rows[distance[rows] <= np.quantile(distance[rows], _FLUID_KEPT)]
        return self._trimmed(self._evenly(rows, distance), s0)

    def _warn_of_cyst(self, chosen: NDArray, fluid: NDArray) -> None:
        """Compare with the far half of the brain. Dividing by MD allows for less pure fluid."""
        distance = np.linalg.norm(self._places - np.median(self._places[chosen], axis=0), axis=1)
        if not len(far := fluid[distance[fluid] > np.median(distance)]):
            return
        here, there = (
            np.median(self._s0[x] / self._md[x]) for x in (chosen, self._purest_fluid(far))
        )
        if here > _CYST * there:
            warn(
                "The voxels of the fluid's response are much brighter than fluid elsewhere, as in "
                "a cyst, so its density may be too low; estimate it with a mask of healthy brain."
            )

    def _restricted(self, width: int) -> NDArray[np.bool_]:
        """Return which rows lie in or beside a region whose tissue diffuses too slowly."""
        voxels, tissue = self._voxels, ~self._fast & (self._md > 0)
        if not tissue.any():
            return tissue
        log_md = np.log(self._md, out=np.zeros(len(tissue)), where=tissue)
        bins = (self._fa * _FA_BINS).astype(int)

        def local_mean(values: NDArray) -> NDArray:
            return voxels.values(ndimage.uniform_filter(voxels.unmask(values * 1.0), width))

        density = np.where(tissue, local_mean(tissue), 1)
        slow = np.zeros(len(tissue), bool)
        for _ in range(3):  # A large lesion lowers the first estimates of what is normal.
            residual = np.zeros(len(tissue))
            for members in (tissue & (bins == i) for i in np.unique(bins[tissue & ~slow])):
                residual[members] = log_md[members] - np.median(log_md[members & ~slow])
            regional = local_mean(np.clip(residual, -_MAX_RESIDUAL, _MAX_RESIDUAL)) / density
            spread = np.diff(np.quantile(regional[tissue & ~slow], [0.5, 0.84]))
            slow = tissue & (regional < min(np.log(_RESTRICTED), -_SPREADS * spread[0]))
        share = slow.sum() / max(tissue.sum(), 1)
        if share > _MAX_SHARE:
            warn(
                f"Diffusion is restricted in {share:.0%} of the tissue, so the responses of white "
                "and grey matter may be a lesion's; estimate them with a mask of healthy brain."
            )
        elif share > _NOTED_SHARE:
            note(f"Diffusion is restricted in {share:.0%} of the tissue, which no response uses.")
        beside = voxels.values(ndimage.maximum_filter(voxels.unmask(slow), width)) > 0
        return slow if beside[tissue].all() else beside

    def _trimmed(self, rows: NDArray, values: NDArray) -> NDArray[np.intp]:
        """Return the rows whose values are typical of `rows`."""
        deviation = np.abs(values - self._typical(values, rows))
        return rows[deviation[rows] <= _TRIM * self._typical(deviation, rows)]

    def _evenly(self, rows: NDArray, cost: NDArray) -> NDArray[np.intp]:
        """Return each cube's best row, then its next, and so on while half the cubes have one."""
        rows = rows[np.argsort(cost[rows], kind="stable")]
        cubes = self._cubes[rows]
        order = np.argsort(cubes, kind="stable")
        rank = np.empty(len(rows), int)
        rank[order] = np.arange(len(rows)) - np.searchsorted(cubes[order], cubes[order])
        limit = np.median(np.unique_counts(cubes).counts)
        return rows[np.argsort(rank, kind="stable")[: np.count_nonzero(rank < limit)]]

    def _typical(self, values: NDArray, rows: NDArray, quantile: float = 0.5) -> float:
        """Return the median, over the cubes, of a quantile of each cube's values in `rows`."""
        cubes = self._cubes[rows]
        ordered = values[rows[np.lexsort([values[rows], cubes])]]
        counts = np.unique_counts(cubes).counts
        places = np.cumsum(counts) - counts + quantile * (counts - 1)
        return float(np.median(np.interp(places, np.arange(len(rows)), ordered)))


def _cubes(places: NDArray) -> tuple[NDArray[np.intp], int]:
    """Return each voxel's cube and the cubes' side, for the smallest that are few enough."""
    places = (places - places.min(axis=0)).T.astype(np.intp)
    for side in count(3):
        cubes = np.ravel_multi_index(tuple(places // side), places.max(axis=1) // side + 1)
        if np.count_nonzero(np.bincount(cubes)) <= _MAX_CUBES:
            break
    return cubes, side


def interior(
    voxels: Voxels, gtab: GradientTable, reference_shell: NDArray, num_threads: int | None
) -> NDArray[np.bool_]:
    """Return the voxels that hold tissue with a decaying signal, away from the mask's edge."""

    def means(chunk: slice) -> NDArray:
        block = voxels.rows(chunk)
        block[~np.isfinite(block).all(axis=1)] = 0
        return np.array(
            [block[:, gtab.b0s_mask].mean(axis=1), block[:, reference_shell].mean(axis=1)]
        )

    s0, weighted = np.hstack(map_chunks(means, len(voxels), 4096, num_threads))
    valid = (s0 > weighted) & (weighted > 0)
    if not valid.any():
        raise InputError("No voxel has a signal that falls with b; check the mask and b-values.")
    # Weighted by the signal that decays, the median is that of tissue even in an image of air.
    typical = np.quantile(s0[valid], 0.5, weights=(s0 - weighted)[valid], method="inverted_cdf")
    tissue = voxels.unmask(valid & (s0 > _DARK * typical))
    if tissue.ndim != 3:
        return tissue
    outline = np.pad(voxels.mask if not voxels.mask.all() else tissue, 1, mode="edge")
    for _ in range(_EROSIONS):
        outline = ndimage.binary_erosion(outline, border_value=1)
        inner = tissue & outline[1:-1, 1:-1, 1:-1]
        if inner.sum() < 2 * _MAX_VOXELS:
            break
        tissue = inner
    return tissue


def _anisotropic(fa: NDArray, threshold: float) -> NDArray[np.intp]:
    """Return the rows above the threshold, which is lowered if too few reach it."""
    enough = int(np.clip(len(fa) * _FEW_SHARE, 1, _ENOUGH))
    if np.count_nonzero(fa >= threshold) < enough:
        reached = np.partition(fa, -enough)[-enough]
        if reached < (lowest := min(_LOWEST_FA, threshold)):
            raise InputError(
                f"Only {np.count_nonzero(fa >= lowest)} of {len(fa)} voxels have an FA above "
                f"{lowest:g}, too few for a fibre response; give a mask with white matter, "
                "a lower fa_threshold (--fa-threshold), or a response from another scan."
            )
        warn(
            f"Only {np.count_nonzero(fa >= threshold)} voxels have an FA above {threshold:g}; "
            f"the response comes from those above {_LOWERED * reached:.2f}, and may be too "
            "broad. Check its voxels, or set fa_threshold (--fa-threshold)."
        )
        threshold = _LOWERED * reached
    return np.flatnonzero(fa >= threshold)


def _asymmetry(y: NDArray, axes: NDArray, gtab: GradientTable) -> NDArray[np.float64]:
    """Return a measure of how much of each row's anisotropy is not symmetric about its axis."""
    asymmetric, symmetric = np.zeros((2, len(y)))
    for volumes in weighted_shells(gtab).values():
        signal = y[:, volumes] - y[:, volumes].mean(axis=1, keepdims=True)
        order = min(
            2 * (count_directions(gtab.bvecs[volumes]) // _DIRECTIONS_PER_TERM), DEFAULT_ORDER
        )
        basis = zonal_matrix(order, axes @ gtab.bvecs[volumes].T)
        explained = np.square(signal[:, None] @ np.linalg.qr(basis).Q).sum(axis=(1, 2))
        symmetric += explained
        asymmetric += np.square(signal).sum(axis=1) - explained
    return np.arctan2(asymmetric, symmetric)
