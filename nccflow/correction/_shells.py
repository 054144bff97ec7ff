"""Register one group of volumes within itself and then to a target, and check both results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nccflow.correction._alignment import Sample, Volumes
from nccflow.correction._groups import LEAST_VOLUMES
from nccflow.correction._splines import QuadraticSpline, QuinticSpline
from nccflow.correction.outliers import find_lost, mark_empty
from nccflow.correction.registration import (
    ALL_MOVES,
    GOOD_CORRELATION,
    MIN_CORRELATION,
    Group,
    RigidRegistration,
    is_tube,
    make_level,
    spacings,
    translations,
)
from nccflow.kernels import map_items

_SURROUNDINGS = 0.2  # Margin around the brain in a group's mean, as a share of its radius.
_ROUGH_VOLUMES = 4  # Their mean is enough to bring a group near the others.
# A volume is retried, and then given up, below these shares of its group's median correlation.
_RETRY, _MISALIGNED = 0.6, 0.35
_NOISE_CORRELATION = 0.1  # Volumes that correlate less with their prediction show little but noise.
_LEAST_COVERAGE = 0.8  # A result that keeps less of a volume's brain in view is checked.
_OUTLINE_BIAS = 0.07  # Of the brain's radius. Mutual information is 2 to 4 mm off in adults.
_F = np.float32


class Mean(NamedTuple):
    modulated: NDArray[np.float32]
    plain: NDArray[np.float32]
    """Not multiplied by the Jacobian. That holds the detail of the b=0 images that gave the field,
    and would push a weighted image, whose contrast is the opposite, half a degree away."""


@dataclass
class Outcome:
    """What the checks of one group found."""

    correlation: float = 1.0
    """Of the detail of its mean with that of the target."""
    is_placed: bool = True
    """Whether its position relative to the target is known as well as such an object allows."""
    is_aligned: bool = True
    """Whether its volumes could be registered to each other. If not, they were left in place."""
    failed: list[int] = field(default_factory=list)
    """The volumes that matched the others from no start, and were left in place."""


class ShellRegistration:
    """Registers the groups of `volumes` one after another, and updates their alignment."""

    def __init__(self, volumes: Volumes, threads: int) -> None:
        self.volumes, self.alignment, self.threads = volumes, volumes.alignment, threads
        brain, first = self.alignment.brain, volumes.runs[0]
        self.spacings = spacings(brain, first.voxel_size)
        self.levels = [make_level(brain, first.voxel_size, x, volumes.field) for x in self.spacings]
        self.rigid = RigidRegistration(brain, first.affine, self.spacings)
        reach = np.ceil(_SURROUNDINGS * self.alignment.radius / first.voxel_size).astype(int)
        self.around = ndimage.maximum_filter(brain, 2 * reach + 1)
        reference = Group(volumes, np.array([np.argmin(first.bvals)]), threads)
        image = volumes.values(reference.members[0])
        self.has_detail = self.rigid.has_detail(image)
        reference.enter(self.levels[1], self.spacings[1])
        self.moves = reference.determined_moves(strict=not self.has_detail)
        """The rigid moves that the images determine, in the group that determines the fewest."""

    @property
    def is_brain(self) -> bool:
        """Whether inner detail can fix a whole pose, unlike in a cord or a bottle."""
        return self.has_detail and self.rigid.is_solid and self.moves.shape == ALL_MOVES.shape

    @property
    def _least_correlation(self) -> float:
        """The few voxels inside a cord match by chance more often than a brain does."""
        return MIN_CORRELATION if self.is_brain else GOOD_CORRELATION

    def __call__(
        self,
        members: NDArray[np.intp],
        placed: NDArray[np.intp],
        targets: Sequence[Mean] = (),
        *,
        same_shell: bool = False,
        mean_only: bool = False,
    ) -> Outcome:
        """Register `members` to the first of two `targets` that matches, or to their first volume.

        `placed` are the volumes of the run that are done. `mean_only` leaves out the last steps,
        which change each volume a little, but not their mean.
        """
        volumes, poses = self.volumes, self.alignment.poses
        volumes.copy_poses(placed, members)
        volumes.cached = dict(
            zip(members, map_items(volumes.values, members, self.threads), strict=True)
        )
        mark_empty(volumes, members)
        group, outcome = self._within(members, placed)
        if not outcome.is_aligned and targets and len(members) < LEAST_VOLUMES:
            # A few directions at high b may have less in common than each has with the target.
            alone = [self(x, placed, targets, same_shell=same_shell) for x in members[:, None]]
            return min(alone, key=lambda x: x.correlation)
        eddy = self._has_eddy(group)
        valid = np.setdiff1d(members, outcome.failed)
        images = [x.modulated if same_shell else x.plain for x in targets]
        if images:
            target = self._roughly(members, valid, placed, images, same_shell, outcome)
        else:
            poses[members] = poses[members] @ np.linalg.inv(poses[valid[0]])

        group.enter(self.levels[2], self.spacings[2])
        comparison = group.compare(refit=True)
        if len(members) > 1:
            find_lost(group, comparison)
        if len(members) > 1 and outcome.is_aligned and not mean_only:
            group.interpolate_lost()
            group.refine(3, eddy=eddy, detail=True)
            find_lost(group, group.compare(refit=False))
        if not images:
            poses[members] = poses[members] @ np.linalg.inv(poses[valid[0]])
        elif len(members) > 1:
            mean = self.mean(valid, self.alignment.brain)[not same_shell]
            match = self.rigid.finely(mean, target, group.shear() if eddy else None, self.moves)
            outcome.correlation = match.correlation
            if match.correlation > self._least_correlation:
                poses[members] = poses[members] @ match.pose
                self.alignment.eddy[members, :3] += match.eddy
                outcome.is_placed = True
        self._leave_in_place(np.array(outcome.failed, int), np.union1d(placed, valid))
        self.alignment.levels[members] = group.scales
        return outcome

    def _has_eddy(self, group: Group) -> bool:
        """In a tube, the shifts serve for them, and anisotropy would pass for the rest."""
        enough = len(group.members) >= LEAST_VOLUMES and min(group.bvals) > 0
        return bool(enough and group.run.axis is not None and not is_tube(self.moves))

    def _within(self, members: NDArray[np.intp], placed: NDArray[np.intp]) -> tuple[Group, Outcome]:
        """Register the volumes to each other, and retry those that then match poorly."""
        group = Group(self.volumes, members, self.threads)
        group.moves, eddy = self.moves, self._has_eddy(group)
        if not eddy:
            self.volumes.predict_eddy(placed, members)
        if len(members) == 1:
            return group, Outcome()
        start, coverage = self._state(members), self._coverage(members)
        self._descend(group, eddy, detail=False)
        if np.any(self._coverage(members) < _LEAST_COVERAGE * coverage):
            # In a thin slab, volumes of unlike contrast can escape comparison by leaving the view.
            tried = [(group.agreement(), self._state(members))]
            self._restore(members, start)
            tried.append((group.agreement(), start))
            group = Group(self.volumes, members, self.threads)
            self._descend(group, eddy, detail=True)
            tried.append((group.agreement(), self._state(members)))
            best = max(tried, key=lambda x: x[0])[1]
            self._restore(members, best)
            if best is start:
                return group, Outcome(is_aligned=False)
        scores = self._scores(group)
        if scores is not None:
            # A shell may show less than the b=0 image does, such as a cord without its vertebrae.
            moves = group.determined_moves(strict=not self.has_detail)
            if moves.shape[1] < self.moves.shape[1]:
                self.moves = moves
                self._restore(members, start)
                return self._within(members, placed)
            if scores.min() < _RETRY:
                scores = self._retry(group, scores, eddy)
        if scores is None:
            self._restore(members, start)
            return group, Outcome(is_aligned=False)
        return group, Outcome(failed=members[scores < _MISALIGNED].tolist())

    def _descend(self, group: Group, eddy: bool, *, detail: bool) -> None:
        """Go through the two coarser levels. With `detail`, the first has a shorter reach."""
        group.moves = self.moves
        group.enter(self.levels[0], self.spacings[0])
        group.refine(25, eddy=False, directional=False, detail=detail)
        group.refine(4, eddy=eddy, detail=detail)
        group.enter(self.levels[1], self.spacings[1])
        group.refine(5, eddy=eddy, detail=True)

    def _state(self, members: NDArray[np.intp]) -> tuple[NDArray, NDArray]:
        return self.alignment.poses[members], self.alignment.eddy[members]

    def _restore(self, members: NDArray[np.intp], state: Sequence[NDArray]) -> None:
        self.alignment.poses[members], self.alignment.eddy[members] = state

    def _coverage(self, members: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return the share of the brain that lies in each volume's field of view."""
        points = self.levels[0].points[:, self.levels[0].in_brain]
        warps = map(self.volumes.warp, members)
        return np.array([warp.covers(warp.locate(points, None)[0]).mean() for warp in warps])

    def _scores(self, group: Group) -> NDArray | None:
        """Return each volume's correlation over the median, or None if they show only noise.

        Any two heads have an outline in common, so the inner detail decides if there is any.
        """
        is_empty = self.alignment.lost[group.members, : group.run.n_slices].all(axis=1)
        regions = [self.rigid.inner] * self.is_brain + [self.around]
        for correlation in group.correlations(regions):
            if (typical := np.median(correlation[~is_empty])) > _NOISE_CORRELATION:
                return np.where(is_empty, 1, correlation / typical)
        return None

    def _retry(self, group: Group, scores: NDArray, eddy: bool) -> NDArray | None:
        """Register each poor volume anew, from where its neighbour in time lies."""
        members, poses = group.members, self.alignment.poses
        poor, good = members[scores < _RETRY], members[scores >= _RETRY]
        before = self._state(members)
        target = self.mean(good, self.around).modulated
        self._leave_in_place(poor, good)
        for volume in poor:
            image = self.mean(np.array([volume]), np.ones_like(self.around)).modulated
            match = self.rigid(image, target, group.moves)
            if match.correlation > self._least_correlation:
                poses[volume] = poses[volume] @ match.pose
        retried = self._scores(group)
        worse = np.ones(len(members), bool) if retried is None else retried < scores
        self._restore(members[worse], [x[worse] for x in before])
        group.refine(5, eddy=eddy, detail=True)
        return self._scores(group)

    def _leave_in_place(self, members: NDArray[np.intp], known: NDArray[np.intp]) -> None:
        """Assume that the head lay as in the volume before, and that eddy currents were usual."""
        self.volumes.copy_poses(known, members)
        self.volumes.predict_eddy(known, members)

    def _roughly(
        self,
        members: NDArray[np.intp],
        valid: NDArray[np.intp],
        placed: NDArray[np.intp],
        targets: Sequence[NDArray],
        same_shell: bool,
        outcome: Outcome,
    ) -> NDArray:
        """Move the group to within a voxel of one of the targets, and return that target."""
        poses, radius = self.alignment.poses, self.alignment.radius
        few, everywhere = valid[:: -(-len(valid) // _ROUGH_VOLUMES)], np.ones_like(self.around)
        image, target = self.mean(few, self.around)[not same_shell], targets[0]
        match = self.rigid.finely(image, target, None, self.moves)
        if match.correlation <= GOOD_CORRELATION:
            image = self.mean(valid, everywhere)[not same_shell]
            # Most often, the head has hardly moved from one volume to the next.
            following = valid[np.isin(valid - 1, placed)][:1]
            starts = [np.linalg.inv(poses[v]) @ poses[v - 1] for v in following]
            match = self.rigid(image, target, self.moves, starts)
            if match.correlation <= self._least_correlation and len(targets) > 1:
                other = self.rigid(image, targets[1], self.moves, starts)
                if other.correlation > self._least_correlation:
                    match, target = other, targets[1]
        outcome.correlation, pose = match.correlation, match.pose
        # Under another contrast, a cord may also match the fluid beside it.
        is_far = (
            not (self.is_brain or same_shell) and self.rigid.distance(pose) > self.rigid.half_width
        )
        if match.correlation <= self._least_correlation or is_far:
            # Only the outline is left. That of a brain is biased, and most others are round.
            if not self.is_brain:
                pose = self.rigid.roughly(image, target, translations(self.moves))
            distance = self.rigid.distance(pose)
            is_possible = distance < self.rigid.half_width
            outcome.is_placed = is_possible and not self.is_brain
            if not is_possible or (self.is_brain and distance < _OUTLINE_BIAS * radius):
                return target
        poses[members] = poses[members] @ pose
        return target

    def mean(self, members: NDArray, where: NDArray[np.bool_], *, sharp: bool = False) -> Mean:
        """Return the mean of aligned volumes, with NaN where most of them are not known."""
        volumes, points = self.volumes, np.array(np.nonzero(where), _F)
        offsets = None if volumes.field is None else volumes.field.maps[:, where]
        total, jacobian, count = np.zeros((3, points.shape[1]), _F)

        def sample(volume: int) -> Sample:
            image = (QuinticSpline if sharp else QuadraticSpline)(volumes.interpolated(volume))
            return volumes.read(volume, image, points, offsets)

        for first in range(0, len(members), 8):
            for found in map_items(sample, members[first : first + 8], self.threads):
                total += found.values * found.valid
                jacobian += found.jacobian * found.valid
                count += found.valid
        total[count < len(members) / 2] = np.nan
        means = np.full((2, *where.shape), np.nan, _F)
        means[0][where], means[1][where] = (total / np.maximum(x, 1e-3) for x in (count, jacobian))
        return Mean(*means)
