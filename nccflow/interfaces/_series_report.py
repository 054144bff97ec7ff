"""The report on a series."""

from nipype.interfaces.base import InputMultiObject, traits

from nccflow.core import INSPECTION
from nccflow.interfaces.base import InputFile, Report, ReportInputSpec, with_options
from nccflow.io import read_sidecar
from nccflow.report import series_page
from nccflow.steps import READ


@with_options(READ["b0_thres"])
class _SeriesReportInputSpec(ReportInputSpec):
    in_file = InputMultiObject(InputFile(), mandatory=True, desc="each run, from PrepareSeries")
    run_prefixes = traits.List(traits.Str, hash_files=False, desc="the stem of each run's results")
    mrtrix_table = traits.Bool(False, usedefault=True, desc="whether the user's table is MRtrix3's")


class SeriesReport(Report):
    """Show a series and its results, and check the axes of its gradient table."""

    input_spec = _SeriesReportInputSpec

    def _run(self) -> None:
        first = read_sidecar(self.inputs.in_file[0])
        self._metadata |= {key: first[key] for key in (INSPECTION, "B0Threshold") if key in first}
        self._write_page(series_page, self.inputs.in_file, mrtrix_table=self.inputs.mrtrix_table)
