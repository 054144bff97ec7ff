"""Where the image of some readouts lies in the scanner, and along which axis EPI distorts it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nccflow.core import InputError, warn
from nccflow.io.kspace._readouts import Encoding, Readouts

LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
_UNEVEN = 0.02  # Most that a gap between slices may differ from the mean gap, as a share of it.
_SAME_PLACE = 0.5  # Slices closer than this share of a voxel's longest side are the same slice.
_SAME_AXES = 0.02  # About a degree, over which the coils' sensitivities hardly change.


def locate(imaging: Readouts, encoding: Encoding) -> tuple[NDArray, NDArray, bool]:
    """Return the slice counters in spatial order, the affine, and whether that can be trusted."""
    path, frames = imaging.path, imaging["frame"]
    slices, first, own = np.unique(imaging["slice"], return_index=True, return_inverse=True)
    frame = frames[0].astype(float)
    oriented = _is_frame(frame)
    if not oriented:
        warn(
            "The file does not orient its image, so its axes are taken to be LPS; "
            "check left and right against a scanner's image."
        )
        frame = np.eye(3)
    elif not np.allclose(frames, frames[0], atol=1e-3):
        raise InputError(
            f"The slices of {path} are not parallel, or their axes turn as the phase encoding "
            "changes; put each stack and direction in its own file."
        )
    elif doubt := imaging.protocol.orientation_doubt:
        warn(
            f"The image may be mirrored or turned, as {doubt}; check it against a scanner's image."
        )
        oriented = False
    positions = np.nan_to_num(imaging["position"][first].astype(float))
    moved = float(np.abs((np.nan_to_num(imaging["position"]) - positions[own]) @ frame[:, 2]).max())
    if moved > _SAME_PLACE * encoding.voxel_size.max():
        warn(
            f"Readouts with one slice number lie up to {moved:.3g} mm apart; unless the scanner "
            "followed the subject's motion, the volumes have their slices in different orders."
        )
    order = np.argsort(positions @ frame[:, 2], kind="stable")
    axes = frame * encoding.voxel_size
    steps = np.diff(positions[order], axis=0)
    if steps.any():
        axes[:, 2] = steps.mean(axis=0)
        uneven = np.abs(steps - axes[:, 2]).max() > _UNEVEN * np.linalg.norm(axes[:, 2])
        if uneven or abs(axes[:, 2] @ frame[:, 2]) < 1e-3:
            raise InputError(
                f"The slices of {path} are unevenly spaced, which a NIfTI image cannot show; "
                "put each stack in its own file."
            )
    affine = np.eye(4)
    affine[:3, :3] = axes
    affine[:3, 3] = positions[order[0]] - axes @ (np.array(encoding.matrix) // 2)
    affine[:3] *= LPS_TO_RAS[:, None]
    return slices[order], affine, oriented


def _is_frame(frame: NDArray) -> bool:
    return bool(np.allclose(frame.T @ frame, np.eye(3), atol=1e-2))


def matching_slices(
    reference: Readouts, imaging: Readouts, slices: NDArray, encoding: Encoding
) -> NDArray:
    """Return the counter that a calibration scan has for each of the images' `slices`.

    A scanner may count slices in the order of their excitation, which the two need not share. So
    the positions decide, if both scans state them.
    """
    ours, theirs = imaging["frame"][0], reference["frame"][0]
    if not (_is_frame(ours) and _is_frame(theirs)):
        return slices
    remedy = "remove it and give coil maps"
    if not np.allclose(ours[:, :2], theirs[:, :2], atol=_SAME_AXES):
        raise reference.refusal("has a calibration scan with other axes than the images", remedy)
    counters, first = np.unique(reference["slice"], return_index=True)
    places = np.nan_to_num(reference["position"][first])
    wanted = np.nan_to_num([imaging["position"][np.argmax(imaging["slice"] == n)] for n in slices])
    if not places.any() or len(np.unique(wanted, axis=0)) < len(slices):
        return slices
    distances = np.linalg.norm(wanted[:, None] - places, axis=-1)
    if lacking := np.count_nonzero(distances.min(axis=1) > _SAME_PLACE * encoding.voxel_size.max()):
        raise reference.refusal(
            f"has no calibration lines at the places of {lacking} of its {len(slices)} slices",
            "convert it with all of them",
        )
    return counters[distances.argmin(axis=1)]


def describe_train(shot: Readouts, encoding: Encoding, polarities: NDArray) -> dict[str, Any]:
    """Return the BIDS fields of one `shot`; `polarities` is 1 where a shot's lines ascend.

    A higher field moves signal along the second axis in the direction in which the lines follow
    each other. The samples of Siemens have the other sign of phase, and so the other direction.
    """
    lines = np.sort(shot["line"])
    fields: dict[str, Any] = {"ParallelReductionFactorInPlane": int(np.diff(lines).max())}
    origin, step = int(shot["origin"][0, 0]), fields["ParallelReductionFactorInPlane"]
    shorter, longer = sorted([origin - lines[0], lines[-1] + 1 - origin])
    if longer - shorter > step:
        fields["PartialFourier"] = round(float(0.5 + shorter / encoding.encoded[1]), 3)
    if np.ptp(polarities):
        warn(
            "The volumes were phase-encoded in opposite directions, so the sidecar names none; "
            "split the series by direction before you correct it."
        )
        return fields
    ascending = bool(polarities[0]) != shot.protocol.siemens
    fields["PhaseEncodingDirection"] = "j" if ascending else "j-"
    ramps = encoding.ramps
    if spacing := encoding.echo_spacing or (ramps and ramps.up + ramps.flat + ramps.down):
        per_line = 1e-6 * spacing * (len(lines) - 1) / np.ptp(lines)
        effective = float(per_line * encoding.grid[1] / encoding.matrix[1])
        fields["EffectiveEchoSpacing"] = round(effective, 9)
        fields["TotalReadoutTime"] = round(effective * (encoding.matrix[1] - 1), 9)
    return fields
