"""Field maps of a simulated head in each form that BIDS defines, and those of the real scan."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from nccflow.core import beside
from nccflow.correction._warps import rigid
from nccflow.io import open_field_map
from nccflow.simulate import add_noise

ECHOES = 0.005, 0.025  # So far apart that the phase wraps every 50 Hz.
HERTZ_IN = {"Hz": 1, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}


def measure(head, hertz, pose=None):
    """Return the field, the magnitude and the affine of a scan on another grid, in another pose."""
    shape = np.array(head.mask.shape)[[1, 0, 2]] + [-3, 4, 2]
    affine = np.diag([1.0, 1, 1, 1])[:, [1, 0, 2, 3]] * [*(1.05 * head.voxel_size[[1, 0, 2]]), 1]
    affine[:3, 3] = head.centre - affine[:3, :3] @ (shape - 1) / 2
    back = np.linalg.solve((np.eye(4) if pose is None else pose) @ head.affine, affine)
    b0 = head.signal[..., 0]
    field, magnitude = (
        ndimage.affine_transform(x, back, output_shape=tuple(shape), mode="nearest")
        for x in (hertz, b0 * np.exp(-b0 / 900))  # Fluid is dark.
    )
    return field, np.abs(magnitude), affine


def write_field_map(start, kind, head, hertz, pose=None, **entries):
    """Write START_SUFFIX for a `kind` of map or a unit, and return the inputs that name them."""
    (field, magnitude, affine), rng = measure(head, hertz, pose), np.random.default_rng(0)
    start.parent.mkdir(parents=True, exist_ok=True)

    def save(suffix, values, **sidecar):
        path = start.with_name(f"{start.name}_{suffix}.nii.gz")
        nib.Nifti1Image(values.astype("f4"), affine).to_filename(path)
        beside(path, ".json").write_text(json.dumps(sidecar | entries))
        return str(path)

    coil = np.linspace(0, 9, len(field))[:, None, None]
    noise = 3 * rng.standard_normal((2, *field.shape, 2)).view(complex)[..., 0]
    first, second = (
        magnitude * np.exp(1j * (2 * np.pi * field * time + coil)) + own
        for time, own in zip(ECHOES, noise, strict=True)
    )
    turns = np.angle(second * first.conj()) / (2 * np.pi)
    times = {"EchoTime1": ECHOES[0], "EchoTime2": ECHOES[1]}
    if kind == "phases":
        maps = [
            save(f"phase{n + 1}", np.angle(echo), EchoTime=ECHOES[n])
            for n, echo in enumerate((first, second))
        ]
    elif kind in HERTZ_IN:
        maps = [save("fieldmap", field * (magnitude > 20) / HERTZ_IN[kind], Units=kind)]
    elif kind == "wrapped Hz":
        maps = [save("fieldmap", turns / (ECHOES[1] - ECHOES[0]), Units="Hz")]
    else:
        values = {
            "radians": 2 * np.pi * turns,
            "signed": np.round(8192 * turns),
            "unsigned": np.round(4095 * (turns + 0.5)),
        }
        maps = [save("phasediff", values[kind], **times)]
    suffix = "magnitude" if "fieldmap" in maps[0].rpartition("_")[2] else "magnitude1"
    return {"fieldmap_file": maps, "fieldmap_magnitude_file": save(suffix, add_noise(magnitude, 3))}


def real_map(folder, shift=0.0, degrees=0.0):
    """Return the map of `brain_ap_pa`, with its header moved along and about an oblique axis."""
    files = [folder / f"brain_ap_pa/{name}.nii.gz" for name in ("phasediff", "magnitude1")]
    found = open_field_map(files[:1], files[1]).read()
    centre = found.affine[:3] @ np.r_[np.array(found.hertz.shape) / 2, 1]
    step = np.repeat([shift, np.radians(degrees)], 3) / np.sqrt(3)
    return replace(found, affine=rigid(step, centre) @ found.affine)
