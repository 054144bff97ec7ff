"""The last nodes of the workflows, which check the gradient table and write the HTML report."""

from collections.abc import Callable
from functools import partial

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    TraitedSpec,
    traits,
)

from nccflow.interfaces._base import Interface, SeriesInputSpec
from nccflow.interfaces._recon import _KSpaceInputSpec, _Recon
from nccflow.interfaces._traits import InputFile
from nccflow.io import Results, Series, find_gradients, open_series, write_text
from nccflow.report import check_gradients, misfit, recon_page, series_page


class _ResultsInputSpec(BaseInterfaceInputSpec):
    result_files = InputMultiObject(InputFile(), mandatory=True, desc="what the other nodes wrote")
    notes = traits.List(traits.Str, usedefault=True, desc="warnings that no node gave")


class _ReportOutputSpec(TraitedSpec):
    report_file = File(exists=True, desc="self-contained HTML page")
    out_files = traits.List(File(exists=True), desc="result_files and the page")


class _Report(Interface):
    output_spec = _ReportOutputSpec

    def _write_page(self, page: Callable[..., str], source: str, *series: Series) -> None:
        """Write the page, and a sidecar with the check of the table and all warnings.

        `source` is the prefix of the ports that hold the user's own files, and `series` are
        the runs.
        """
        files = (self._input(f"{source}_{kind}") for kind in ("file", "bval", "bvec", "grad"))
        mrtrix_table = len(find_gradients(*files)) == 1
        path = self._path("report.html")
        stem, runs = path.name.removesuffix("_report.html"), self._input("run_prefixes") or ()
        results = Results(self.inputs.result_files, stem, runs)
        for run, one in zip(results.runs, series, strict=False):
            run.series = one
        self._warnings += self.inputs.notes
        for sidecar in results.sidecars.values():
            self._inherit_warnings(sidecar)
        check = results.axes = check_gradients(results, "world" if mrtrix_table else "fsl")
        if check is not None:
            self._metadata["GradientCheck"] = {
                "Verdict": check.verdict,
                "Best": check.plausible[0] if check.verdict != "undecided" else None,
                "Reference": "xyz" if mrtrix_table else "bvec",
                "Coherence": {name: round(x, 4) for name, x in check.coherence.items()},
            }
            if check.verdict == "suspect":
                self._warnings.insert(0, misfit(check, "table" if mrtrix_table else "bvec file"))
        html = page(results, list(dict.fromkeys(self._warnings)))
        write_text(self._claim(path, {"Description": "Report"}), html)
        self._results.update(
            report_file=str(path), out_files=[*self.inputs.result_files, str(path)]
        )


class _SeriesReportInputSpec(SeriesInputSpec, _ResultsInputSpec):
    source_file = InputFile(mandatory=True, desc="the series as the user gave it")
    source_bval = InputFile(desc="the b-values that the user named")
    source_bvec = InputFile(desc="the directions that the user named")
    source_grad = InputFile(desc="the MRtrix3 table that the user named")
    more_files = InputMultiObject(InputFile(), desc="the runs after the first, beside their tables")
    run_prefixes = traits.List(traits.Str, hash_files=False, desc="the stem of each run's results")


class SeriesReport(_Report):
    """Show a series and its results. A faulty table is described in the user's own frame."""

    input_spec = _SeriesReportInputSpec

    def _run(self) -> None:
        paths, threshold = self._input("more_files") or (), self.inputs.b0_thres
        more = [open_series(path, b0_threshold=threshold) for path in paths]
        self._write_page(series_page, "source", self._open_series(), *more)


class _ReconReportInputSpec(_KSpaceInputSpec, _ResultsInputSpec):
    series_file = InputFile(desc="the reconstructed series as the denoiser read it, if one did")


class ReconReport(_Report, _Recon):
    """Show the k-space that a reconstruction read, and what it made of it."""

    input_spec = _ReconReportInputSpec
    _method = "zero-filled"

    def _run(self) -> None:
        units = self._input("trajectory_units") or "auto"
        path = self._input("series_file")
        series = [open_series(path, b0_threshold=self.inputs.b0_thres)] if path else []
        self._write_page(partial(recon_page, self._read(), units), "in", *series)
