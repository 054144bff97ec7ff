"""What the two reports share: the check of the gradient table, and the page with its sidecar."""

from collections.abc import Callable, Sequence

from nipype.interfaces.base import File, InputMultiObject

from nccflow.core import CORRECTED, TABLES_AGREE
from nccflow.interfaces.base._interface import Interface
from nccflow.interfaces.base._specs import MessagesInputSpec, OutputSpec, ThreadsInputSpec
from nccflow.interfaces.base._traits import InputFile
from nccflow.io import Results, open_series, write_text
from nccflow.report import check_gradients, misfit


class ReportInputSpec(ThreadsInputSpec, MessagesInputSpec):
    result_files = InputMultiObject(InputFile(), mandatory=True, desc="what the other nodes wrote")


class _ReportOutputSpec(OutputSpec):
    report_file = File(exists=True, desc="self-contained HTML page")


class Report(Interface):
    """Adds a page to the results, which `out_files` passes on."""

    output_spec = _ReportOutputSpec

    def _write_page(
        self, page: Callable[..., str], paths: Sequence[str], *, mrtrix_table: bool
    ) -> None:
        """Write the page on the runs `paths`; a faulty table is described in the user's frame."""
        path = self._path("report.html")
        stem, runs = path.name.removesuffix("_report.html"), self._input("run_prefixes") or ()
        results = Results(self.inputs.result_files, stem, runs)
        for run, file in zip(results.runs, paths, strict=False):
            run.series = open_series(file, b0_threshold=self.inputs.b0_thres)
        check = results.axes = check_gradients(results, "world" if mrtrix_table else "fsl")
        if check is not None:
            self._metadata["GradientCheck"] = {
                "Verdict": check.verdict,
                "Best": check.plausible[0] if check.verdict != "undecided" else None,
                "Reference": "xyz" if mrtrix_table else "bvec",
                "Coherence": {name: round(x, 4) for name, x in check.coherence.items()},
            }
            # If the runs' tables disagree, the join has named the one at fault.
            agree = results.sidecars.get(CORRECTED, {}).get(TABLES_AGREE, True)
            if check.verdict == "suspect" and agree:
                self._warnings.insert(0, misfit(check, "table" if mrtrix_table else "bvec file"))
        html = page(results, *(list(dict.fromkeys(x)) for x in (self._warnings, self._notes)))
        write_text(self._claim(path, {"Description": "Report"}), html)
        self._results.update(report_file=str(path), out_files=self.inputs.result_files)
