"""How every interface runs, and saves its results with their sidecars."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import SimpleInterface, isdefined
from numpy.typing import ArrayLike, NDArray

import nccflow
from nccflow.core import (
    ALIGNMENT,
    MISSING,
    WHOLE_BRAIN,
    DataWarning,
    InputError,
    beside,
    recorded_notes,
    stem_of,
    warn,
)
from nccflow.interfaces.base._specs import leaves
from nccflow.io import (
    Grid,
    describe_floor,
    is_among,
    looks_denoised,
    read_sidecar,
    save_image,
    write_gradients,
    write_sidecar,
)
from nccflow.kernels import resolve_threads, serial_libraries

# A result keeps the warnings and notes of the files on these ports.
_INHERITED = (
    *("in_file", "before_file", "sigma", "n_coils", "alignment_file", "field_file"),
    *("response_files", "result_files"),
)
_NO_SOURCES = (ALIGNMENT, MISSING, WHOLE_BRAIN, ".json")


class Interface(SimpleInterface):
    """Runs `_run` within the thread limit, then gives each saved file its sidecar.

    A sidecar holds the file's own entries, the `_metadata` of the run, its sources, and the
    warnings and notes of this run and of those that made its inputs. A failed run leaves no output.
    An input that is given as None stays unset.
    """

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**{name: value for name, value in inputs.items() if value is not None})
        self._reset()

    @property
    def version(self) -> str:
        return nccflow.__version__

    def _run(self) -> None:
        raise NotImplementedError

    def _reset(self) -> None:
        self._results: dict[str, Any] = {}
        self._metadata: dict[str, Any] = {}
        self._written: dict[Path, Mapping[str, Any] | None] = {}
        self._warnings: list[str] = list(self._input("warnings") or ())
        self._notes: list[str] = list(self._input("notes") or ())
        self._run_name: str | None = self._input("run_name")

    def _run_interface(self, runtime: Any) -> Any:
        self._reset()
        name = self._input("out_file")
        if name is not None and not name.endswith((".nii", ".nii.gz")):
            raise InputError(f"out_file is {name}; give a name that ends in .nii or .nii.gz.")
        try:
            with (
                serial_libraries(),
                warnings.catch_warnings(record=True) as caught,
                recorded_notes() as notes,
            ):
                warnings.simplefilter("always", DataWarning)
                self._inherit_messages()
                self._run()
            issued = {str(w.message): w for w in caught if str(w.message) not in self._warnings}
            self._warnings += [
                self._word(x) for x, w in issued.items() if w.category is DataWarning
            ]
            self._notes += [self._word(x) for x in notes if x not in self._notes]
            sidecars = self._write_sidecars()
        except BaseException:
            for path, sidecar in self._written.items():
                path.unlink(missing_ok=True)
                if sidecar is not None:
                    beside(path, ".json").unlink(missing_ok=True)
            raise
        for warning in issued.values():
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        files = [*self._results.get("out_files", ()), *map(str, [*self._written, *sidecars])]
        common = {"out_files": files, "warnings": self._warnings, "notes": self._notes}
        offered = self.output_spec.class_trait_names()
        self._results.update({port: x for port, x in common.items() if port in offered})
        return runtime

    def _word(self, warning: str) -> str:
        """Return a warning or note of this run as the sidecars record it."""
        return f"{self._run_name}: {warning}" if self._run_name else warning

    def _input(self, name: str) -> Any:
        """Return the value of an input, or None if it is not set."""
        value = getattr(self.inputs, name, None)
        return value if isdefined(value) else None

    @property
    def _num_threads(self) -> int:
        return resolve_threads(self._input("num_threads"))

    def _path(self, suffix: str) -> Path:
        """Return STEM_`suffix` in the working directory; the suffix has its extension."""
        stem = self._input("out_prefix") or stem_of(next(leaves(self.inputs.in_file)))
        return Path.cwd() / f"{stem}_{suffix}"

    def _claim(self, path: Path, sidecar: Mapping[str, Any] | None = None) -> Path:
        """Declare an output before writing it, with the entries of its sidecar if it has one."""
        inputs = self.inputs.files() + self.inputs.companions()
        for target in [path] if sidecar is None else [path, beside(path, ".json")]:
            if is_among(target, inputs):
                raise InputError(
                    f"The output {target} is also an input; choose another name or folder."
                )
        self._written[path] = sidecar
        return path

    def _save(
        self,
        suffix: str,
        data: ArrayLike,
        grid: Grid,
        sidecar: Mapping[str, Any],
        *,
        port: str | None = None,
        intent: tuple[str, tuple[float, ...]] | None = None,
        description: str = "",
    ) -> str:
        """Save the image STEM_`suffix`, put it on the output `port`, and return its path.

        A series must say under "NoiseFloor" in `sidecar` whether its floor is "present",
        "removed" or "altered". It counts as altered if another tool had denoised the input.
        Any other image may have a `description` in its header.
        """
        if sidecar.get("NoiseFloor") == "removed" and looks_denoised({**self._metadata, **sidecar}):
            sidecar = {**sidecar, "NoiseFloor": "altered"}
        if suffix.endswith("_dwi"):  # BIDS asks this of every series.
            sidecar = {"SkullStripped": False, **sidecar}
        if "NoiseFloor" in sidecar:
            description = describe_floor(sidecar["NoiseFloor"])
        path = self._path(suffix + (".nii.gz" if self.inputs.compress else ".nii"))
        if port == "out_file" and self._input("out_file"):
            path = Path.cwd() / self.inputs.out_file
        save_image(
            self._claim(path, sidecar),
            _finite(np.asarray(data), suffix),
            grid,
            description=description,
            intent=intent,
            num_threads=self._num_threads,
        )
        if port is not None:
            self._results[port] = str(path)
        return str(path)

    def _save_mask(self, suffix: str, mask: NDArray, grid: Grid, method: str, port: str) -> None:
        sidecar = {"Description": "Brain mask", "Type": "Brain", "Method": method}
        self._save(suffix, mask, grid, sidecar, port=port)

    def _save_gradients(self, image: str | Path, gtab: Any, grid: Grid) -> dict[str, str]:
        """Save a table in the voxel frame beside `image`; return it by the ports of a series."""
        bval, bvec = (self._claim(beside(image, ending)) for ending in (".bval", ".bvec"))
        write_gradients(bval, bvec, gtab, grid.affine)
        return {"out_bval": str(bval), "out_bvec": str(bvec)}

    def _save_series(self, suffix: str, data: NDArray, gtab: Any, grid: Grid, about: dict) -> None:
        """Save a series and any table, on the ports out_file, out_bval and out_bvec."""
        path = self._save(suffix, data, grid, {"Units": "arbitrary", **about}, port="out_file")
        if gtab is not None:
            self._results.update(self._save_gradients(path, gtab, grid))

    def _inherit_messages(self) -> None:
        for path in leaves([self._input(port) for port in _INHERITED]):
            sidecar = read_sidecar(path) if isinstance(path, str) else {}
            if "SidecarVersion" in sidecar:
                self._notes += map(str, leaves(sidecar.get("Notes") or []))
                self._warnings += map(str, leaves(sidecar.get("Warnings") or []))

    def _write_sidecars(self) -> list[Path]:
        names = dict.fromkeys(path.name for path in self.inputs.files() + self.inputs.tables())
        record = {
            "Sources": [name for name in names if not name.endswith(_NO_SOURCES)],
            "Warnings": list(dict.fromkeys(self._warnings)),
            "Notes": list(dict.fromkeys(self._notes)),
        }
        described = {path: x for path, x in self._written.items() if x is not None}
        for path, sidecar in described.items():
            own = {"Sources": sidecar["Sources"]} if "Sources" in sidecar else {}
            write_sidecar(path, {**self._metadata, **sidecar, **record, **own})
        return [beside(path, ".json") for path in described]


def _finite(values: NDArray, name: str) -> NDArray:
    """Return `values` with zero for each one that float32 cannot hold."""
    limit = np.finfo(np.float32).max
    if values.dtype.kind not in "fc" or (
        values.dtype.kind == "f" and -limit <= values.min() and values.max() <= limit
    ):
        return values
    valid = np.abs(values) <= limit
    if not valid.all():
        warn(
            f"{np.count_nonzero(~valid)} values of {name} were not finite, and are set to 0; "
            "look for extreme values in the input."
        )
    return np.where(valid, values, 0)
