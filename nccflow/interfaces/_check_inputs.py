"""The first node of the pipeline, which makes the checks that the commands make."""

from nipype.interfaces.base import File, TraitedSpec, traits

from nccflow.core import joined_stems, stem_of
from nccflow.interfaces.base import BaseInputSpec, Interface, as_trait, with_options
from nccflow.io import find_former_sigma
from nccflow.steps import READ, SERIES_STEPS, check_runs, open_runs, options_of

_PORTS = [option for option in options_of(SERIES_STEPS).values() if option.is_port]


@with_options(*_PORTS)
class _CheckInputsInputSpec(BaseInputSpec):
    in_file = as_trait(READ["in_file"], mandatory=True)
    options = traits.Dict(usedefault=True, desc="the arguments of the builder")


class _CheckInputsOutputSpec(TraitedSpec):
    out_prefix = traits.Str(desc="the stem of the fitted series' results")
    run_prefixes = traits.List(
        traits.Str, desc="the stem of each run's results, if they are joined"
    )
    mrtrix_table = traits.Bool(desc="whether the user's table is MRtrix3's, in the scanner's axes")
    sigma_file = File(desc="the sigma map beside a series that a command has denoised")
    warnings = traits.List(traits.Str, desc="the warnings of the checks")
    notes = traits.List(traits.Str, desc="their notes")


class CheckInputs(Interface):
    """Refuse inputs and options that do not go together, from headers and tables alone."""

    input_spec = _CheckInputsInputSpec
    output_spec = _CheckInputsOutputSpec
    _always_run = True  # The runs to join are in `options`, whose files are not hashed whole.

    def _run(self) -> None:
        options = self.inputs.options | {port.name: self._input(port.name) for port in _PORTS}
        runs, stem = open_runs(options), self._input("out_prefix")
        check_runs(runs, options)
        if sigma := find_former_sigma(runs[0]):
            self._results["sigma_file"] = sigma
        stems = [stem or stem_of(self.inputs.in_file)]
        if len(runs) > 1:
            stems = joined_stems([run.image.path for run in runs], stem)
        self._results.update(
            out_prefix=stems[0], run_prefixes=stems[1:], mrtrix_table=len(self.inputs.tables()) == 1
        )
