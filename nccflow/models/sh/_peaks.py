"""The peaks of functions on the sphere, from their SH coefficients.

Local maxima on a mesh are refined by Newton's method. On the unit sphere a sum of even harmonics
up to order L is a homogeneous polynomial f of degree L. Its Hessian H has polynomial entries too,
and by Euler's theorem gives the rest: grad f = H u / (L - 1), and f = u . grad f / L.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from dipy.core.sphere import hemi_icosahedron
from numpy.typing import ArrayLike, NDArray

from nccflow.core import InputError
from nccflow.kernels import Voxels, helper, kernel, map_chunks
from nccflow.models.sh._basis import order_of, quadrature, sh_matrix

_CHUNK = 256
_MAX_STEP = 0.15  # Radians: the spacing of the mesh.
_TOLERANCE = 2e-3  # Radians; the error left after such a step is about its square.
_FLAT = 1e-5  # A function that varies by less than this share has no peak.
_MESH_LOSS = 0.85  # The least share of its height that a peak shows on the mesh.


class _Tables(NamedTuple):
    vertices: NDArray[np.float64]
    neighbours: NDArray[np.intp]
    basis: NDArray[np.float32]
    hessian: NDArray[np.float64]


def _exponents(degree: int) -> list[tuple[int, int, int]]:
    return [(a, b, degree - a - b) for a in range(degree + 1) for b in range(degree + 1 - a)]


@cache
def _tables(order: int) -> _Tables:
    vertices = np.ascontiguousarray(hemi_icosahedron.subdivide(n=3).vertices)
    neighbours = np.argsort(-np.abs(vertices @ vertices.T), axis=1)[:, 1:7]
    points, _ = quadrature(order)
    monomials = np.prod(points[:, None] ** np.array(_exponents(order)), axis=2)
    polynomials = np.linalg.lstsq(monomials, sh_matrix(order, points))[0]
    by_exponent = dict(zip(_exponents(order), polynomials, strict=True))
    hessian = []  # Rows xx, xy, xz, yy, yz, zz, each with the monomials of degree L - 2.
    for i, j in zip(*np.triu_indices(3), strict=True):
        for exponent in _exponents(order - 2):
            raised = np.add(exponent, np.bincount([i, j], minlength=3))
            hessian.append(raised[i] * (raised[j] - (i == j)) * by_exponent[tuple(raised)])
    basis = sh_matrix(order, vertices).astype(np.float32)
    return _Tables(vertices, neighbours.copy(), basis, np.array(hessian).T.copy())


@helper
def _hessian_at(
    entries: NDArray, degree: int, x: float, y: float, z: float, scratch: NDArray
) -> tuple[float, float, float, float, float, float]:
    z_powers, monomials = scratch[0], scratch[1]
    z_powers[0] = 1.0
    for c in range(degree):
        z_powers[c + 1] = z_powers[c] * z
    count, x_power = 0, 1.0
    for a in range(degree + 1):
        product = x_power
        for b in range(degree + 1 - a):
            monomials[count] = product * z_powers[degree - a - b]
            product *= y
            count += 1
        x_power *= x
    xx = xy = xz = yy = yz = zz = 0.0
    for k in range(count):
        xx += entries[0, k] * monomials[k]
        xy += entries[1, k] * monomials[k]
        xz += entries[2, k] * monomials[k]
        yy += entries[3, k] * monomials[k]
        yz += entries[4, k] * monomials[k]
        zz += entries[5, k] * monomials[k]
    return xx, xy, xz, yy, yz, zz


@helper
def _newton_maximum(
    entries: NDArray, order: int, x: float, y: float, z: float, scratch: NDArray
) -> tuple[float, float, float, float]:
    """Return the maximum that lies uphill of a unit vector, and the value there."""
    value = 0.0
    for _ in range(30):
        xx, xy, xz, yy, yz, zz = _hessian_at(entries, order - 2, x, y, z, scratch)
        gx = (xx * x + xy * y + xz * z) / (order - 1)
        gy = (xy * x + yy * y + yz * z) / (order - 1)
        gz = (xz * x + yz * y + zz * z) / (order - 1)
        radial = gx * x + gy * y + gz * z
        # Two tangents, a and b (Duff et al. 2017).
        sign = math.copysign(1.0, z)
        k = -1.0 / (sign + z)
        ax, ay, az = 1.0 + sign * x * x * k, sign * x * y * k, -sign * x
        bx, by, bz = x * y * k, sign + y * y * k, -y
        ga, gb = gx * ax + gy * ay + gz * az, gx * bx + gy * by + gz * bz
        # The curvature in their plane, positive at a maximum.
        hx = xx * ax + xy * ay + xz * az
        hy = xy * ax + yy * ay + yz * az
        hz = xz * ax + yz * ay + zz * az
        aa = radial - (hx * ax + hy * ay + hz * az)
        ab = -(hx * bx + hy * by + hz * bz)
        bb = 2.0 * radial - aa - (xx + yy + zz - (order - 1) * radial)
        # Damping makes it positive elsewhere too, and bounds the step.
        lowest = 0.5 * (aa + bb) - math.sqrt(0.25 * (aa - bb) ** 2 + ab * ab)
        damping = max(math.sqrt(ga * ga + gb * gb) / _MAX_STEP - lowest, 0.0) + 1e-12
        determinant = (aa + damping) * (bb + damping) - ab * ab
        da = ((bb + damping) * ga - ab * gb) / determinant
        db = ((aa + damping) * gb - ab * ga) / determinant
        value = radial / order + 0.5 * (da * ga + db * gb)
        step2 = da * da + db * db
        if not step2 < 1.0:
            return x, y, z, radial / order
        shrink = 1.0 / math.sqrt(1.0 + step2)
        x = (x + da * ax + db * bx) * shrink
        y = (y + da * ay + db * by) * shrink
        z = (z + da * az + db * bz) * shrink
        if step2 < _TOLERANCE**2:
            break
    return x, y, z, value


@kernel
def _mesh_maxima(values: NDArray, neighbours: NDArray, lowest: NDArray, found: NDArray) -> None:
    """Mark where (vertices, voxels) `values` has a local maximum above each voxel's `lowest`."""
    for vertex in range(len(values)):
        own, marks, near = values[vertex], found[vertex], neighbours[vertex]
        a, b, c = values[near[0]], values[near[1]], values[near[2]]
        d, e, f = values[near[3]], values[near[4]], values[near[5]]
        for k in range(len(own)):
            v = own[k]
            marks[k] = (
                (v > lowest[k])
                & ((v >= a[k]) & (v >= b[k]) & (v >= c[k]))
                & ((v >= d[k]) & (v >= e[k]) & (v >= f[k]))
            )


@kernel
def _refine(
    hessians: NDArray, order: int, voxels: NDArray, starts: NDArray, peaks: NDArray
) -> None:
    """Write x, y, z and the value of the peak above each start."""
    scratch = np.empty((2, hessians.shape[2]))
    for i in range(len(starts)):
        peaks[i, 0], peaks[i, 1], peaks[i, 2], peaks[i, 3] = _newton_maximum(
            hessians[voxels[i]], order, starts[i, 0], starts[i, 1], starts[i, 2], scratch
        )


@kernel
def _select(
    candidates: NDArray, voxels: NDArray, base: NDArray, share: float, cosine: float, peaks: NDArray
) -> None:
    """Keep the candidates, highest first, that are high enough and far from those kept."""
    for i in range(len(candidates)):
        new, kept, floor = candidates[i], peaks[voxels[i]], base[voxels[i]]
        if new[3] - floor < share * (kept[0, 3] - floor):
            continue
        for place in range(len(kept)):
            old = kept[place]
            if old[3] == 0.0:
                sign = math.copysign(1.0, new[2])
                old[0], old[1], old[2], old[3] = sign * new[0], sign * new[1], sign * new[2], new[3]
                break
            if abs(old[0] * new[0] + old[1] * new[1] + old[2] * new[2]) > cosine:
                break


def _peaks_of_block(block: NDArray, order: int, count: int, share: float, angle: float) -> NDArray:
    tables = _tables(order)
    scale = np.abs(block).max(axis=1, keepdims=True)
    usable = np.isfinite(scale) & (scale > 0)
    block = np.divide(block, scale, out=np.zeros(block.shape), where=usable)
    values = tables.basis @ block.T.astype(np.float32)
    top, base = values.max(axis=0), np.maximum(values.min(axis=0), 0)
    lowest = base + np.float32(_MESH_LOSS * share) * (top - base)
    lowest[top - base <= _FLAT * np.abs(top)] = np.inf
    found = np.empty(values.shape, bool)
    _mesh_maxima(values, tables.neighbours, lowest, found)
    vertices, voxels = np.divmod(np.flatnonzero(found), len(block))
    candidates = np.empty((len(voxels), 4))
    hessians = (block @ tables.hessian).reshape(len(block), 6, -1)
    _refine(hessians, order, voxels, tables.vertices[vertices], candidates)
    ranking = np.argsort(-candidates[:, 3])
    peaks = np.zeros((len(block), count, 4))
    cosine = math.cos(math.radians(max(angle, 1.0)))
    _select(candidates[ranking], voxels[ranking], base, share, cosine, peaks)
    peaks[..., 3] *= np.where(usable, scale, 0)
    return peaks


def find_peaks(
    coefficients: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    npeaks: int = 3,
    relative_peak_threshold: float = 0.5,
    min_separation_angle: float = 25.0,
    num_threads: int | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the unit directions (..., npeaks, 3) and the values (..., npeaks) of an ODF's peaks.

    `coefficients` are in DIPY's default basis, on the last axis; the directions are in their
    frame. Peaks come highest first, and missing ones are zero. As in DIPY, a peak is dropped if it
    lies within `min_separation_angle` degrees of a higher one, or if its height above the ODF's
    minimum (or zero) is less than `relative_peak_threshold` times that of the highest.
    """
    if npeaks < 1 or not 0 <= relative_peak_threshold <= 1 or not 0 <= min_separation_angle <= 90:
        raise InputError(
            "Peaks need npeaks from 1 up, a relative_peak_threshold from 0 to 1 and a "
            "min_separation_angle from 0 to 90 degrees."
        )
    voxels = Voxels(coefficients, mask)
    order = order_of(voxels.n_volumes)
    peaks = np.zeros((len(voxels), npeaks, 4))

    def work(chunk: slice) -> None:
        peaks[chunk] = _peaks_of_block(
            voxels.rows(chunk), order, npeaks, float(relative_peak_threshold), min_separation_angle
        )

    if order:
        map_chunks(work, len(voxels), _CHUNK, num_threads)
    return voxels.unmask(peaks[..., :3]), voxels.unmask(peaks[..., 3])
