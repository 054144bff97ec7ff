"""The report on a reconstruction."""

from functools import partial

from nipype.interfaces.base import InputMultiObject

from nccflow.interfaces.base import InputFile, KSpaceInputSpec, Report, ReportInputSpec, read_inputs
from nccflow.report import recon_page


class _ReconReportInputSpec(KSpaceInputSpec, ReportInputSpec):
    series_file = InputMultiObject(InputFile(), desc="the images as a denoiser read them, if any")


class ReconReport(Report):
    """Show the k-space that a reconstruction read, and what it made of it."""

    input_spec = _ReconReportInputSpec

    def _run(self) -> None:
        units = self._input("trajectory_units") or "auto"
        page = partial(recon_page, read_inputs(self.inputs), units)
        is_mrtrix = len(self.inputs.tables()) == 1
        self._write_page(page, self._input("series_file") or (), mrtrix_table=is_mrtrix)
