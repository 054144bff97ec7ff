"""What all interfaces share: their ports, their hash, and how they read and write.

An interface derives from `Interface`, takes one of the input specs and implements `_run`::

    def _run(self) -> None:
        series = self._open_series()
        noise = self._load_noise(series)
        if noise is not None:
            self._require_raw(series, "a likelihood fit")
        fit = Model(series.gradients("fsl")).fit(series.data, noise=noise, mask=series.mask)
        self._metadata["Model"] = {"Description": "...", "Parameters": {...}}
        self._save(map_suffix("tensor", "fa"), fit.fa, series.grid, {"Units": "1"}, port="fa_file")
"""

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    OutputMultiObject,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from numpy.typing import ArrayLike, NDArray

import nccflow
from nccflow.core import (
    ALIGNMENT,
    INSPECTION,
    MISSING,
    RUN_NAME,
    SIGMA,
    VOLUME_SCALES,
    DataWarning,
    InputError,
    beside,
    stem_of,
    warn,
)
from nccflow.interfaces._inspection import inspect, is_cleared, looks_denoised, without_inspection
from nccflow.interfaces._traits import InputFile, as_trait, with_options
from nccflow.io import (
    Grid,
    Series,
    describe_floor,
    find_gradients,
    is_among,
    load_map,
    open_image,
    open_series,
    read_blocks,
    read_sidecar,
    save_image,
    write_gradients,
    write_sidecar,
)
from nccflow.io.kspace import bart_pair
from nccflow.kernels import resolve_threads, serial_libraries
from nccflow.ncc import NoiseModel
from nccflow.noise import as_series, estimate_scales, rounding_step
from nccflow.steps import INSPECT, NOISE, READ


class InputSpec(BaseInterfaceInputSpec):
    """The inputs of every interface."""

    num_threads = traits.Range(
        low=1, nohash=True, desc="number of threads (default: all CPUs that the process may use)"
    )
    out_prefix = traits.Str(
        hash_files=False, desc="stem of the outputs' names (default: the stem of in_file)"
    )
    compress = traits.Bool(True, usedefault=True, desc="write .nii.gz rather than .nii")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Add what Nipype's hash lacks: the version, exact floats, and files read unasked."""
        listed, digest = super().get_hashval(hash_method=hash_method)
        values = self.get_traitsfree()
        hashed = {name: values[name] for name, _ in listed}
        extra = [
            ("nccflow_version", nccflow.__version__),
            ("exact_numbers", [repr(x) for x in _leaves(hashed) if isinstance(x, float)]),
            ("input_name", [Path(x).name for x in _leaves(values.get("in_file")) if x]),
            ("companions", [_digest(path) for path in self.companions() if path.is_file()]),
        ]
        digest = hashlib.md5(repr((digest, extra)).encode(), usedforsecurity=False).hexdigest()
        return listed + extra, digest

    def files(self) -> list[Path]:
        """Return the existing files that the inputs name."""
        values = self.get_traitsfree()
        return [
            Path(value)
            for name in sorted(values)
            if not self.has_metadata(name, "hash_files", False)
            for value in _leaves(values[name])
            if isinstance(value, str) and Path(value).is_file()
        ]

    def companions(self) -> list[Path]:
        """Return the files that are read, if they exist, although no input names them."""
        found, values = [beside(path, ".json") for path in self.files()], self.get_traitsfree()
        found += [half for path in self.files() for half in bart_pair(path)]
        tables = [next(_leaves(values.get(x)), None) for x in ("in_bval", "in_bvec", "in_grad")]
        for image in _leaves(values.get("in_file", [])):  # Those of a MapNode are lists.
            with suppress(InputError):  # The run reports it.
                found += find_gradients(image, *tables)
        return found


@with_options(*READ.without("allow_corrected"))
class SeriesInputSpec(InputSpec):
    """The inputs of an interface that reads a diffusion series."""

    in_file = as_trait(READ["in_file"], mandatory=True)
    mask_file = InputFile(desc="voxels to process, on the grid of in_file")


@with_options(*INSPECT.options)
class NoiseInputSpec(SeriesInputSpec):
    """The inputs of an interface that reads a series and can use its noise model."""

    sigma = as_trait(NOISE["sigma"], desc="standard deviation of one real channel: a number or map")
    n_coils = as_trait(
        NOISE["n_coils"],
        desc="effective number of coils N, where 1 is Rician noise: a number or map",
    )
    allow_corrected = as_trait(READ["allow_corrected"])


class SeriesOutputSpec(TraitedSpec):
    """The outputs of an interface that writes a series."""

    out_file = File(exists=True, desc="the series")
    out_bval = File(exists=True, desc="its b-values, if it has a gradient table")
    out_bvec = File(exists=True, desc="its unit directions, in FSL's frame")
    out_files = OutputMultiObject(File(exists=True), desc="every file of the other outputs")


class Interface(SimpleInterface):
    """Runs `_run` within the thread limit, then gives each saved file its sidecar.

    A sidecar holds the file's own entries, the `_metadata` of the run, its sources, and every
    `DataWarning` of this run and of those that made its inputs. A failed run leaves no output.
    """

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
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
        self._warnings: list[str] = []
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
            ):
                warnings.simplefilter("always", DataWarning)
                self._run()
            issued = {str(w.message): w for w in caught if str(w.message) not in self._warnings}
            self._warnings += [
                self._word(x) for x, w in issued.items() if w.category is DataWarning
            ]
            self._write_sidecars()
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
        if "out_files" in self.output_spec.class_trait_names():
            self._results.setdefault("out_files", [str(path) for path in self._written])
        return runtime

    def _word(self, warning: str) -> str:
        """Return a warning of this run as the sidecars record it."""
        return f"{self._run_name}: {warning}" if self._run_name else warning

    def _input(self, name: str) -> Any:
        """Return the value of an input, or None if it is not set."""
        value = getattr(self.inputs, name, None)
        return value if isdefined(value) else None

    @property
    def _num_threads(self) -> int:
        return resolve_threads(self._input("num_threads"))

    def _open_series(self, *, fit: bool = True, as_raw: bool = False) -> Series:
        """Check the series, its gradients and its mask, and with the input `inspect` its values.

        Without `fit`, a table that does not match the values is only a warning. `as_raw` says
        that the noise will be modelled even without `sigma`.
        """
        series = open_series(
            self.inputs.in_file,
            bval=self._input("in_bval"),
            bvec=self._input("in_bvec"),
            grad=self._input("in_grad"),
            mask=self._input("mask_file"),
            b0_threshold=self.inputs.b0_thres,
            bvec_norm=self.inputs.bvec_norm,
        )
        self._inherit_warnings(series.sidecar)
        self._run_name = self._run_name or series.sidecar.get(RUN_NAME)
        series = self._inspect(series, fit, as_raw or self._input("sigma") is not None)
        if series.inspection:
            self._metadata[INSPECTION] = series.inspection
        self._metadata["B0Threshold"] = self.inputs.b0_thres
        return series

    def _inspect(self, series: Series, fit: bool, as_raw: bool) -> Series:
        leave_out = self._input("leave_out") or ()
        if not self._input("inspect"):
            return without_inspection(series, leave_out) if leave_out else series
        if not leave_out and is_cleared(series, fit=fit):
            return series
        return inspect(series, leave_out, fit=fit, as_raw=as_raw)

    def _require_raw(self, series: Series, action: str) -> None:
        """Refuse an `action`, such as "a likelihood fit", that assumes NCC noise it cannot have."""
        if series.is_raw:
            return
        name = series.image.path.name
        cause = (
            f"{name} is already denoised, and {action} would treat its noise floor twice"
            if series.floor == "removed"
            else f"{name} is regularised or smoothed, so it lacks the noise that {action} assumes"
        )
        if not self.inputs.allow_corrected:
            raise InputError(
                f"{cause}; give the raw series, or set allow_corrected (--allow-corrected)."
            )
        warn(f"{cause}.")

    def _load_field(self, name: str, grid: Grid) -> float | NDArray | None:
        """Return the input `sigma` or `n_coils` as a number or a map, or None if it is not set."""
        value = self._input(name)
        if not isinstance(value, str):
            return value
        self._inherit_warnings(read_sidecar(value))
        values = load_map(value, grid)
        return float(values.flat[0]) if values.min() == values.max() else values

    def _load_noise(self, series: Series) -> NoiseModel | None:
        """Return the given noise model, or None without `sigma`.

        Without `n_coils`, N is the one that was estimated with the sigma map, or else 1.
        """
        sigma = self._load_field("sigma", series.grid)
        if sigma is None:
            return None
        n_coils = self._load_field("n_coils", series.grid)
        if n_coils is None and isinstance(self.inputs.sigma, str):
            n_coils = read_sidecar(self.inputs.sigma).get("MedianNCoils")
        n_coils = 1.0 if n_coils is None else n_coils
        scales = self._load_scales(series, float(np.nanmedian(n_coils)))
        noise = NoiseModel(sigma, n_coils, volume_scales=scales)
        self._metadata.update(summarise_noise(noise, series.mask))
        return noise

    def _load_scales(self, series: Series, n_coils: float | None) -> ArrayLike | None:
        """Return the factors on sigma for each volume, if the sigma map was estimated with some.

        The map's header says that it was. They are measured again if its sidecar is lost, as
        Nipype may arrange, or is of other volumes.
        """
        path = self._input("sigma")
        if not isinstance(path, str) or VOLUME_SCALES not in open_image(path).description:
            return None
        scales = read_sidecar(path).get(VOLUME_SCALES)
        if isinstance(scales, list) and len(scales) == series.data.shape[3]:
            return scales
        if not series.is_raw:
            return None
        values = as_series(series.data, series.gtab, None, series.grid.voxel_size)
        return estimate_scales(values, n_coils, rounding_step(values))

    def _path(self, suffix: str) -> Path:
        """Return STEM_`suffix` in the working directory; the suffix has its extension."""
        stem = self._input("out_prefix") or stem_of(next(_leaves(self.inputs.in_file)))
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
    ) -> str:
        """Save the image STEM_`suffix`, put it on the output `port`, and return its path.

        A series must say under "NoiseFloor" in `sidecar` whether its floor is "present",
        "removed" or "altered". It counts as altered if another tool had denoised the input.
        """
        if sidecar.get("NoiseFloor") == "removed" and looks_denoised({**self._metadata, **sidecar}):
            sidecar = {**sidecar, "NoiseFloor": "altered"}
        if suffix.endswith("_dwi"):  # BIDS asks this of every series.
            sidecar = {"SkullStripped": False, **sidecar}
        label = f"nccflow {VOLUME_SCALES}" * (suffix == SIGMA and VOLUME_SCALES in self._metadata)
        path = self._path(suffix + (".nii.gz" if self.inputs.compress else ".nii"))
        if port == "out_file" and self._input("out_file"):
            path = Path.cwd() / self.inputs.out_file
        save_image(
            self._claim(path, sidecar),
            _finite(np.asarray(data), suffix),
            grid,
            description=describe_floor(sidecar["NoiseFloor"]) if "NoiseFloor" in sidecar else label,
            intent=intent,
            num_threads=self._num_threads,
        )
        if port is not None:
            self._results[port] = str(path)
        return str(path)

    def _save_gradients(self, image: str | Path, gtab: Any, grid: Grid) -> None:
        """Save a table in the voxel frame beside `image`, on the ports out_bval and out_bvec."""
        bval, bvec = (self._claim(beside(image, ending)) for ending in (".bval", ".bvec"))
        write_gradients(bval, bvec, gtab, grid.affine)
        self._results.update(out_bval=str(bval), out_bvec=str(bvec))

    def _inherit_warnings(self, sidecar: Mapping[str, Any]) -> None:
        if "SidecarVersion" in sidecar:
            self._warnings += map(str, _leaves(sidecar.get("Warnings") or []))

    def _write_sidecars(self) -> None:
        record = {
            "Sources": [
                x.name for x in self.inputs.files() if not x.name.endswith((ALIGNMENT, MISSING))
            ],
            "Warnings": list(dict.fromkeys(self._warnings)),
        }
        for path, sidecar in self._written.items():
            if sidecar is not None:
                write_sidecar(path, {**self._metadata, **sidecar, **record})


def summarise_noise(noise: NoiseModel, mask: NDArray[np.bool_] | None) -> dict[str, Any]:
    """Return the sidecar's entries for the typical sigma and N, and any scales of the volumes."""
    scales = {} if noise.volume_scales is None else {VOLUME_SCALES: noise.volume_scales}
    return scales | {
        key: float(np.median(np.asarray(value)[mask] if np.ndim(value) else value))
        for key, value in (("MedianSigma", noise.sigma), ("MedianNCoils", noise.n_coils))
    }


def _finite(values: NDArray, name: str) -> NDArray:
    """Return `values` with zero for each one that float32 cannot hold."""
    limit = np.finfo(np.float32).max
    if values.dtype.kind not in "fc" or (
        values.dtype.kind == "f" and -limit <= values.min() and values.max() <= limit
    ):
        return values
    valid = np.abs(values) <= limit
    if not valid.all():
        warn(f"{np.count_nonzero(~valid)} values of {name} were not finite, and are set to 0.")
    return np.where(valid, values, 0)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _digest(path: Path) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with suppress(InputError):  # The run reports a file that cannot be read.
        for block in read_blocks(path):
            digest.update(block)
    return digest.hexdigest()
