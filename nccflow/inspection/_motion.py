"""How far each volume lies from the others, by rigid registration of their coarse copies."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.core import named
from nccflow.inspection._findings import Finding, Stage, numbers
from nccflow.inspection._statistics import compact_blocks
from nccflow.inspection._summary import LEAST_SLICES, SeriesSummary
from nccflow.inspection._table import Table

_LIMIT = 0.5  # Least motion reported, in voxels, as an RMS over the object's surface.
_EDDY_LIMIT = 1.0  # The same for eddy currents, which most scans have, and between shells.
# Eddy currents are ordinary, and only a note, up to this size and in this share of the volumes.
_LARGE_EDDY, _FEW_VOLUMES = 2.0, 0.2
_Z_THRESHOLD = 3.0  # Standard errors that a displacement must exceed.
# Least share of the difference between two images that motion must explain.
_LEAST_EXPLAINED = 0.42
# Above this share, shifts count even along an axis on which the object is cut off.
_WELL_EXPLAINED = 0.65
_LEAST_IF_SMALL = 0.8  # The least share in a small image, where chance explains more.
# Numbers of surface points between which the least share is interpolated.
_FEW_POINTS = (700, 2500)
_POINTS = 4000  # Surface points sampled at most, which bounds the time.
_BLOCKS = 64  # Blocks of points, whose scatter gives the standard error.
_ITERATIONS = 6  # Most Gauss-Newton iterations.
_LEAST_CELLS = 400  # A smaller object is not registered.
_LEAST_FOR_EDDY = 10  # Fewest volumes of a shell in which eddy currents are told from motion.


class Motion(NamedTuple):
    findings: list[Finding]
    voxels: NDArray[np.float64]
    """Each volume's displacement from the usual position of its shell, or NaN."""


def check_motion(summary: SeriesSummary, table: Table, voxel_size: NDArray, stage: Stage) -> Motion:
    images = summary.cells.values
    distance = np.full(len(images), np.nan)
    head, significant = np.zeros(len(images)), np.zeros(len(images), bool)
    groups = [
        (b, volumes) for b, volumes in table.groups if summary.above_noise[volumes].mean() > 0.5
    ]
    usable = np.array(images.shape[1:]) >= LEAST_SLICES
    if not groups or usable.sum() < 2 or summary.inside.sum() < _LEAST_CELLS:
        return Motion([], distance)
    surface = _SurfaceRegistration(summary, voxel_size, usable)
    outlines = []
    for b, volumes in groups:
        stack = images[volumes] / summary.means[volumes, None, None, None].astype(np.float32)
        mean = stack.mean(axis=0)
        outlines.append(_outline(mean, summary))
        if len(volumes) == 1:
            continue
        poses, errors, explained = surface.register(mean, stack)
        distance[volumes] = rest = from_centre(poses)
        if b and len(volumes) >= _LEAST_FOR_EDDY:
            design = np.column_stack([np.ones(len(volumes)), table.bvecs[volumes]])
            rest = from_centre(poses - design @ np.linalg.lstsq(design, poses)[0])
        head[volumes] = rest - errors
        significant[volumes] = (distance[volumes] > _Z_THRESHOLD * errors) & (
            explained > surface.least_explained
        )

    main = max(range(len(groups)), key=lambda index: len(groups[index][1]))
    found = surface.register(outlines[main], np.array(outlines), other_contrast=True)
    for (_, volumes), pose, error, explained in zip(groups, *found, strict=True):
        separation = np.linalg.norm(pose)
        # Where the field of view cuts off one side, fluid around the other passes for a shift.
        shift = (
            separation if explained > _WELL_EXPLAINED else np.linalg.norm(pose[surface.enclosed])
        )
        if shift > max(_EDDY_LIMIT, _Z_THRESHOLD * error) and explained > surface.least_explained:
            distance[volumes] = np.fmax(distance[volumes], separation)
            head[volumes], significant[volumes] = separation, True
    return Motion(judge_motion(np.where(significant, distance, 0), head, stage), distance)


def judge_motion(distance: NDArray, head: NDArray, stage: Stage) -> list[Finding]:
    """Judge each volume's displacement in voxels, of which `head` does not follow the gradient."""
    moved = np.minimum(distance, head) > _LIMIT
    volumes = np.flatnonzero(moved | (distance > _EDDY_LIMIT))
    if not len(volumes):
        return []
    size = float(distance[volumes].max())
    kind = "motion" if moved.any() else "eddy"
    cause = "Motion or eddy currents" if moved.any() else "Eddy currents or motion"
    fault = f"{cause} displace {named('volume', volumes)} by up to {size:.1f} voxels"
    is_ordinary = size < _LARGE_EDDY and len(volumes) <= _FEW_VOLUMES * len(distance)
    if kind == "eddy" and is_ordinary and stage is not Stage.MEASURED:
        return [Finding(kind, "note", f"{fault}, as in many scans.", numbers(volumes), size=size)]
    harm = "which blurs the maps and raises FA at edges"
    return [stage.finding(kind, fault, harm, volumes, size)]


def from_centre(poses: NDArray) -> NDArray:
    """Return the distance of each pose from their geometric median (Weiszfeld 1937)."""
    centre = np.median(poses, axis=0)
    for _ in range(20):
        distances = np.linalg.norm(poses - centre, axis=1)
        centre = np.average(poses, axis=0, weights=1 / (distances + 0.02))
    return np.asarray(distances)


def _outline(image: NDArray, summary: SeriesSummary) -> NDArray:
    """Cap an image at the level of tissue, which leaves what all shells have in common."""
    low, tissue = np.quantile(image, 0.1), np.quantile(image[summary.inside], 0.25)
    return np.asarray(np.clip((image - low) / max(tissue - low, 1e-6), 0, 1))


class _SurfaceRegistration:
    """Points on the object's surface, and how the rigid motions displace them.

    The surface is used because the cortex, unlike white matter, looks alike in all directions.
    The motions are scaled so that the length of a pose is the displacement, in voxels.
    """

    def __init__(self, summary: SeriesSummary, voxel_size: NDArray, usable: NDArray) -> None:
        self.usable = usable
        ends = [summary.inside.take([0, -1], axis).mean() for axis in np.flatnonzero(usable)]
        self.enclosed = np.flatnonzero(np.array(ends) < 0.1 * summary.inside.mean())
        """The shifts along which both sides of the object are in view."""
        near = ndimage.maximum_filter(summary.inside, 1 + 2 * usable)
        near &= ~ndimage.minimum_filter(summary.inside, 1 + 4 * usable)
        inner = np.zeros_like(near)
        inner[tuple(slice(1, -1) if use else slice(None) for use in usable)] = True
        points = np.argwhere(near & inner if (near & inner).sum() > _LEAST_CELLS else inner)
        self.points = np.random.default_rng(0).permutation(points)[:_POINTS].T
        self.least_explained = float(
            np.interp(len(points), _FEW_POINTS, [_LEAST_IF_SMALL, _LEAST_EXPLAINED])
        )
        """The share that a displacement must explain: in a small image, chance explains more."""
        labels = compact_blocks(self.points.T, min(_BLOCKS, len(points) // 64))
        self.blocks = (labels == np.unique(labels)[:, None]).astype(float)
        cell = summary.cells.spacing * voxel_size / voxel_size.min()
        offsets = (self.points.T - self.points.mean(axis=1)) * cell
        shifts = [np.broadcast_to(axis, offsets.shape) for axis in np.eye(3)[usable]]
        rotation_axes = np.eye(3) if usable.all() else np.eye(3)[~usable]
        motions = np.array(shifts + [np.cross(axis, offsets) for axis in rotation_axes])
        gram = np.einsum("apx,bpx->ab", motions, motions) / len(offsets)
        whiten = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.eye(len(gram))))
        self.motions = np.einsum("ab,bpx->axp", whiten, motions / cell)

    def register(
        self, reference: NDArray, images: NDArray, other_contrast: bool = False
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return each image's pose, its standard error, and the share of variance it explains.

        `other_contrast` allows for another shell, in which the object looks larger or smaller.
        """
        at = tuple(self.points)
        gradient = np.zeros(self.points.shape)
        for axis in np.flatnonzero(self.usable):
            gradient[axis] = np.gradient(reference, axis=axis)[at]
        jacobian = np.einsum("axp,xp->pa", self.motions, gradient)
        level = reference[at].astype(float)
        others = [np.ones_like(level)]
        if other_contrast:
            others += [np.linalg.norm(gradient, axis=0), level**2]
        # A block's intensity depends on its fibres, so it is a nuisance regressor.
        local = self.blocks * level
        local /= np.maximum(np.linalg.norm(local, axis=1, keepdims=True), 1e-30)
        shared = np.column_stack(others)
        nuisance = np.vstack([local, np.linalg.qr(shared - local.T @ (local @ shared))[0].T])
        jacobian -= nuisance.T @ (nuisance @ jacobian)
        # A rotation that changes nothing, as of a cylinder about its axis, is held at zero.
        solver = np.linalg.pinv(jacobian, rtol=0.15)
        poses = np.zeros((len(images), len(solver)))
        values = images[(slice(None), *at)].astype(float)
        residuals, active = np.empty_like(values), np.arange(len(images))
        for count in range(_ITERATIONS):
            values -= values @ nuisance.T @ nuisance
            if count == 0:
                before = np.mean(values**2, axis=1)
            steps = values @ solver.T
            poses[active] -= steps
            residuals[active] = values - steps @ jacobian.T
            active = active[np.linalg.norm(steps, axis=1) > _LIMIT]
            if not len(active):
                break
            places = self.points + np.tensordot(poses[active], self.motions, 1)
            values = np.array([
                ndimage.map_coordinates(images[index], where, float, order=1, mode="nearest")
                for index, where in zip(active, places, strict=True)
            ])  # fmt: skip
        # Neighbouring points share their errors, so the scatter between blocks measures them.
        influences = np.array([(residuals * row) @ self.blocks.T for row in solver])
        errors = np.sqrt(np.sum(influences**2, axis=(0, 2)))
        errors[active] = np.maximum(errors[active], np.linalg.norm(steps, axis=1).max())
        return poses, errors, 1 - np.mean(residuals**2, axis=1) / np.maximum(before, 1e-12)
