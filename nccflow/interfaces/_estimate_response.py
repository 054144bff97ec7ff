"""The estimate of response functions."""

from nipype.interfaces.base import File, traits

from nccflow.core import InputError, map_suffix
from nccflow.interfaces.base import (
    HarmonicsInterface,
    NoiseInputSpec,
    OutputSpec,
    as_trait,
    file_list,
    shell_input,
    with_options,
)
from nccflow.io import write_response
from nccflow.models import estimate_response
from nccflow.models.csd import TISSUES, default_shell
from nccflow.models.sh import DEFAULT_ORDER, select_shell
from nccflow.steps import CSD, SH


@with_options(CSD["multi_tissue"])
class _EstimateResponseInputSpec(NoiseInputSpec):
    shell = shell_input()
    sh_order_max = as_trait(SH["sh_order_max"], desc="highest even order (default: 8)")
    fa_threshold = traits.Range(
        0.0,
        1.0,
        0.7,
        exclude_low=True,
        exclude_high=True,
        usedefault=True,
        desc="lowest FA of a single fibre; lowered, with a warning, if few voxels reach it",
    )


class _EstimateResponseOutputSpec(OutputSpec):
    out_file = File(exists=True, desc="response of a single fibre, as MRtrix3 text")
    response_files = file_list("that file, then those of any grey matter and fluid")
    voxels_file = File(exists=True, desc="voxels used: 1 white matter, 2 grey matter, 3 fluid")


class EstimateResponse(HarmonicsInterface):
    """Estimate response functions without the noise floor, for `FitCSD`, DIPY and `dwi2fod`.

    Give `sigma` with raw magnitudes, and leave it out for denoised data. `mask_file` should be
    the brain. See `nccflow.models.estimate_response`.
    """

    input_spec = _EstimateResponseInputSpec
    output_spec = _EstimateResponseOutputSpec

    def _run(self) -> None:
        series = self._open_series()
        gtab, noise = series.gradients(), self._noise_of_raw(series)
        multi_tissue, shell = self.inputs.multi_tissue, self._input("shell")
        if multi_tissue and shell is not None:
            raise InputError("A multi-tissue response has every shell; leave out the shell.")
        if not multi_tissue:
            shell, _ = select_shell(gtab, shell or default_shell(gtab))
        order = self._input("sh_order_max") or DEFAULT_ORDER
        response = estimate_response(
            series.data,
            gtab,
            noise=noise,
            mask=series.mask,
            multi_tissue=multi_tissue,
            sh_order_max=order,
            fa_threshold=self.inputs.fa_threshold,
            num_threads=self._num_threads,
        )
        assert response.voxels is not None
        parameters = {
            "FitMethod": "gaussian" if noise is None else "ML",
            "Shells": response.shells if multi_tissue else [shell],
            "SphericalHarmonicDegree": order,
            "FAThreshold": self.inputs.fa_threshold,
        }
        self._metadata["Model"] = {"Description": "Response function", "Parameters": parameters}
        paths = [
            self._claim(
                self._path(f"model-csd_param-{tissue}_response.txt"),
                {
                    "Description": "Zonal SH coefficients: a row a shell, a column an even order",
                    "Units": "arbitrary",
                    "Voxels": (response.voxels == label).sum(),
                },
            )
            for label, tissue in enumerate(TISSUES if multi_tissue else TISSUES[:1], 1)
        ]
        write_response(response, *paths, shell=shell)
        self._results.update(out_file=str(paths[0]), response_files=list(map(str, paths)))
        about = {"Description": "1: single fibre; 2: grey matter; 3: fluid", "Units": "1"}
        suffix = map_suffix("csd", "voxels")
        self._save(suffix, response.voxels, series.grid, about, port="voxels_file")
