"""The refusal of an image that is not NIfTI, with the command that converts it."""

import shlex
from contextlib import suppress
from itertools import islice
from pathlib import Path

from nccflow.core import InputError

_DICOM_MARK = slice(128, 132)  # Where every DICOM file has the letters DICM.
_MOST_FILES = 20  # Files of a folder that are tested for DICOM.


def refuse_other_formats(path: Path) -> None:
    """Refuse an MRtrix3, NRRD or DICOM image; each command keeps the gradient table."""
    name = path.name.lower()
    stem = path.name[: len(name.removesuffix(".gz").rpartition(".")[0])]
    image, bval, bvec, sidecar = (
        str(path.parent / f"{stem}.{ending}") for ending in ("nii.gz", "bval", "bvec", "json")
    )
    if name.endswith((".mif", ".mif.gz", ".mih")):
        kind = "an MRtrix3 image"
        words = ["mrconvert", str(path), image, "-export_grad_fsl", bvec, bval]
        words += ["-json_export", sidecar]
        hint = " (without -export_grad_fsl and its two files, if it has no gradient table)"
    elif name.endswith((".nrrd", ".nhdr")):
        kind, hint = "a NRRD image", " (DWIConvert comes with 3D Slicer)"
        words = ["DWIConvert", "--conversionMode", "NrrdToFSL", "--inputVolume", str(path)]
        words += ["--outputVolume", image, "--outputBValues", bval, "--outputBVectors", bvec]
    elif name.endswith((".dcm", ".ima")) or _is_dicom(path):
        kind, hint = "DICOM", ""
        words = ["dcm2niix", "-z", "y", "-o", ".", str(path if path.is_dir() else path.parent)]
    else:
        return
    raise InputError(f"{path} is {kind}; convert it to NIfTI{hint} with `{shlex.join(words)}`.")


def _is_dicom(path: Path) -> bool:
    with suppress(OSError):
        for file in islice(path.rglob("*"), _MOST_FILES) if path.is_dir() else [path]:
            if file.is_file():
                with file.open("rb") as opened:
                    if opened.read(_DICOM_MARK.stop)[_DICOM_MARK] == b"DICM":
                        return True
    return False
