"""Scans of a simulated head on disk, for the tests of the correction's pipeline."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from nccflow.core import beside
from nccflow.io import write_gradients
from tests.support.heads import acquire, make_field

READOUT = 0.05


def distorted(head, direction, seed=0, hertz=25.0, **options):
    """Scan a head under `make_field`, with phase encoding along "j" or "j-"."""
    shift = make_field(head, hertz) * READOUT * (1 if direction == "j" else -1)
    return acquire(head, shift=shift, seed=seed, **options)


def write_run(path, scan, affine, direction=None, *, b0_only=False, **entries):
    """Write a scan with its table and its sidecar, or with `b0_only` as fmap/ holds it."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    data = scan.data[..., scan.gtab.b0s_mask] if b0_only else scan.data
    nib.Nifti1Image(data, affine).to_filename(path)
    if not b0_only:
        write_gradients(beside(path, ".bval"), beside(path, ".bvec"), scan.gtab, affine)
    if direction is not None:
        entries = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT, **entries}
    beside(path, ".json").write_text(json.dumps(entries))
    return path


def restore(source, target, axes):
    """Copy a series with phase encoding along j to a file whose axes are such as "PSL"."""
    image = nib.load(source)
    change = nib.orientations.ornt_transform(
        nib.io_orientation(image.affine), nib.orientations.axcodes2ornt(axes)
    )
    stored = image.as_reoriented(change)
    stored.header.set_dim_info()
    stored.to_filename(target)
    # FSL's directions are along the array's axes, with x reversed if the determinant is positive.
    mirror = [np.c_[[-np.sign(np.linalg.det(x.affine)), 1, 1]] for x in (image, stored)]
    along = mirror[0] * np.loadtxt(beside(source, ".bvec")) * change[:, 1:]
    np.savetxt(beside(target, ".bvec"), mirror[1] * along[np.argsort(change[:, 0])])
    beside(target, ".bval").write_bytes(beside(source, ".bval").read_bytes())
    phase, across = ("ijk"[int(axis)] for axis in change[1:, 0])
    entries = {"PhaseEncodingAxis": phase, "SliceEncodingDirection": across}
    beside(target, ".json").write_text(json.dumps(entries))
    return target
