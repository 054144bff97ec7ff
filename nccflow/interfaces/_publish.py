"""The last node of a run, which moves results from the working directory to the user's folder."""

import os
import shutil
import zlib
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    Directory,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from nccflow.core import InputError, beside, with_one_desc
from nccflow.interfaces.base import MessagesInputSpec
from nccflow.io import (
    explain_write_errors,
    is_among,
    link_or_copy,
    read_blocks,
    read_sidecar,
    write_blocks,
    write_sidecar,
)
from nccflow.io.bids import name_sources
from nccflow.kernels import map_items, resolve_threads

_FILES_AT_ONCE = 2  # While one is read or written, the other can be compressed.


class _PublishInputSpec(MessagesInputSpec):
    in_files = InputMultiObject(File(exists=True), mandatory=True, desc="results, finally named")
    out_dir = Directory(mandatory=True, desc="absolute path of the folder to fill")
    protected = traits.List(traits.Str, usedefault=True, desc="inputs; replacing one is an error")
    reused = traits.List(
        traits.Str, usedefault=True, desc="inputs that a result only repeats, such as a given mask"
    )
    settings = traits.Dict(usedefault=True, desc="what was asked for, to record in each sidecar")
    num_threads = traits.Range(low=1, nohash=True, desc="number of threads for compression")


class _PublishOutputSpec(TraitedSpec):
    out_files = traits.List(File(), desc="the files in out_dir, apart from sidecars")
    warnings = traits.List(traits.Str, desc="the distinct warnings of all sidecars")


class Publish(SimpleInterface):
    """Compress results and their sidecars into a hidden folder, then give them their names.

    Nothing takes a final name until everything has been written. A file that is already there,
    with the time stamp of its source, is left alone. A name with several `desc-` entities becomes a
    link to the same name with one.
    """

    input_spec = _PublishInputSpec
    output_spec = _PublishOutputSpec
    _always_run = True  # The user may have deleted a result.

    def _run_interface(self, runtime: Any) -> Any:
        out_dir = Path(self.inputs.out_dir)
        targets = {
            source: out_dir / (source.name + ".gz" * (source.suffix == ".nii"))
            for source in map(Path, self.inputs.in_files)
            if source.suffix != ".json"  # Each sidecar is written anew.
        }
        staging = out_dir / f".nccflow-{zlib.crc32(os.fsencode(runtime.cwd)):08x}"
        self._results.update(out_files=list(map(str, targets.values())), warnings=[])
        with explain_write_errors(out_dir):
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir(parents=True)
            try:
                new = [x for x in targets.items() if not is_among(x[1], self.inputs.reused)]
                links = [
                    x for _, path in new for x in (path, beside(path, ".json")) if x != _valid(x)
                ]
                new = [(source, _valid(target)) for source, target in new]
                for source, target in new:
                    self._stage_sidecar(source, staging / target.name)
                _stage_files(new, staging, resolve_threads(self.inputs.num_threads or None))
                self._rename(staging, out_dir, links)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
        return runtime

    def _stage_sidecar(self, source: Path, staged: Path) -> None:
        if source.suffix not in (".bval", ".bvec") and (sidecar := read_sidecar(source)):
            warnings = list(dict.fromkeys(self.inputs.warnings + sidecar.get("Warnings", [])))
            self._results["warnings"] = list(dict.fromkeys(self._results["warnings"] + warnings))
            files = [*self._results["out_files"], *self.inputs.protected, *self.inputs.reused]
            sources = name_sources(
                sidecar.get("Sources", []), map(Path, files), Path(self.inputs.out_dir)
            )
            sidecar.update(Sources=sources, Warnings=warnings, Settings=self.inputs.settings)
            sidecar["Notes"] = list(dict.fromkeys(self.inputs.notes + sidecar.get("Notes", [])))
            write_sidecar(staged, sidecar)

    def _rename(self, staging: Path, out_dir: Path, links: list[Path]) -> None:
        """Move sidecars first, so that no image is ever without the record of its noise floor."""
        staged = sorted(staging.iterdir(), key=lambda path: (path.suffix != ".json", path.name))
        moves = {path: out_dir / path.name.removesuffix(".part") for path in staged}
        inputs = [*self.inputs.protected, *self.inputs.reused]
        inputs += [beside(path, ".json") for path in inputs]
        for target in (*moves.values(), *links):
            if is_among(target, inputs) or target.is_dir():
                raise InputError(
                    f"The output {target} would replace an input or a folder; "
                    "choose another output folder."
                )
        for path, target in moves.items():
            if path.suffix != ".json" or not _is_equal(path, target):
                path.replace(target)
        for link in dict.fromkeys(links):
            if _valid(link).exists():
                link_or_copy(link, Path(_valid(link).name), staging)


def _valid(path: Path) -> Path:
    return path.with_name(with_one_desc(path.name))


def _stage_files(pairs: list[tuple[Path, Path]], staging: Path, threads: int) -> None:
    """Write each source whose target is out of date to `staging`, the largest first."""
    at_once = min(threads, _FILES_AT_ONCE)

    def stage(pair: tuple[Path, Path]) -> None:
        source, target = pair
        stamp, staged = source.stat().st_mtime_ns, staging / f"{target.name}.part"
        if not target.is_file() or target.stat().st_mtime_ns != stamp:
            gzip = target.name != source.name
            write_blocks(staged, read_blocks(source), gzip=gzip, num_threads=threads // at_once)
            os.utime(staged, ns=(stamp, stamp))

    map_items(stage, sorted(pairs, key=lambda pair: -pair[0].stat().st_size), at_once)


def _is_equal(path: Path, other: Path) -> bool:
    return other.is_file() and other.read_bytes() == path.read_bytes()
