"""The ports that interfaces share, and the hash of their inputs."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    TraitedSpec,
    traits,
)

import nccflow
from nccflow.core import (
    InputError,
    beside,
)
from nccflow.interfaces.base._traits import (
    InputFile,
    as_trait,
    with_options,
)
from nccflow.io import (
    checksum_of,
    find_gradients,
    read_blocks,
)
from nccflow.io.kspace import bart_pair
from nccflow.steps import (
    INSPECT,
    NOISE,
    READ,
)


class BaseInputSpec(BaseInterfaceInputSpec):
    """The inputs of every interface."""

    out_prefix = traits.Str(
        hash_files=False, desc="stem of the outputs' names (default: the stem of in_file)"
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Add what Nipype's hash lacks: the version, exact floats, and the files' contents.

        Nipype knows a file by its size and its time, which an edited copy may keep. That is enough
        only for the large files that our own nodes wrote.
        """
        listed, digest = super().get_hashval(hash_method=hash_method)
        values = self.get_traitsfree()
        hashed = {name: values[name] for name, _ in listed}
        files = [path for path in self.files() if not _is_intermediate(path)] + self.companions()
        extra = [
            ("nccflow_version", nccflow.__version__),
            ("exact_numbers", [repr(x) for x in leaves(hashed) if isinstance(x, float)]),
            ("input_name", [Path(x).name for x in leaves(values.get("in_file")) if x]),
            ("contents", [_checksum(path) for path in dict.fromkeys(files) if path.is_file()]),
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
            for value in leaves(values[name])
            if isinstance(value, str) and Path(value).is_file()
        ]

    def tables(self) -> list[Path]:
        """Return the gradient files of `in_file`, whether they are named or lie beside it."""
        found, values = list[Path](), self.get_traitsfree()
        named = [next(leaves(values.get(x)), None) for x in ("in_bval", "in_bvec", "in_grad")]
        for image in leaves(values.get("in_file", [])):  # Those of a MapNode are lists.
            with suppress(InputError):  # The run reports it.
                found += find_gradients(image, *named)
        return found

    def companions(self) -> list[Path]:
        """Return the files that are read, if they exist, although no input names them."""
        sidecars = [beside(path, ".json") for path in self.files()]
        return [*sidecars, *(half for x in self.files() for half in bart_pair(x)), *self.tables()]


class ThreadsInputSpec(BaseInputSpec):
    num_threads = traits.Range(
        low=1, nohash=True, desc="number of threads (default: all CPUs that the process may use)"
    )


class InputSpec(ThreadsInputSpec):
    """The inputs of an interface that writes images."""

    compress = traits.Bool(True, usedefault=True, desc="write .nii.gz rather than .nii")


class MessagesInputSpec(BaseInterfaceInputSpec):
    warnings = traits.List(
        traits.Str, usedefault=True, hash_files=False, desc="to add to the sidecars"
    )
    notes = traits.List(
        traits.Str, usedefault=True, hash_files=False, desc="to add to the sidecars"
    )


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


@with_options(READ["b0_thres"], READ["bvec_norm"])
class RunsInputSpec(ThreadsInputSpec):
    """The inputs of an interface that reads one series or several runs."""

    in_file = InputMultiObject(InputFile(), mandatory=True, desc="a series, or several runs")
    in_bval = InputMultiObject(InputFile(), desc="FSL b-values of each (default: beside it)")
    in_bvec = InputMultiObject(InputFile(), desc="FSL directions of each (default: beside it)")
    in_grad = InputMultiObject(InputFile(), desc="MRtrix3 table of each, instead of FSL's files")

    def companions(self) -> list[Path]:
        """Add the tables that lie beside later runs and reversed images."""
        endings = (".bval", ".bvec", ".b")
        return super().companions() + [beside(x, end) for x in self.files() for end in endings]


class OutputSpec(TraitedSpec):
    out_files = traits.List(File(exists=True), desc="every result, and then their sidecars")


class SeriesOutputSpec(OutputSpec):
    """The outputs of an interface that writes a series."""

    out_file = File(exists=True, desc="the series")
    out_bval = File(exists=True, desc="its b-values, if it has a gradient table")
    out_bvec = File(exists=True, desc="its unit directions, in FSL's frame")


def leaves(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists and dictionaries."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def _is_intermediate(path: Path) -> bool:
    return path.with_name("_node.pklz").exists() and beside(path, ".json").exists()


def _checksum(path: Path) -> str | None:
    with suppress(InputError):  # The run reports a file that cannot be read.
        return checksum_of(read_blocks(path))
    return None
