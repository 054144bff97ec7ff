"""The first node of the pipeline from k-space, which makes the checks that its command makes."""

from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
)

from nccflow.core import warn_unused
from nccflow.interfaces.base import as_trait, with_options
from nccflow.steps import (
    ALIGN,
    RECON,
    check_reversed_images,
)


@with_options(ALIGN["correct"], ALIGN["reverse_file"])
class _InputSpec(BaseInterfaceInputSpec):
    in_file = as_trait(RECON["in_file"], mandatory=True)


class _OutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="in_file, so that the reconstruction waits for the checks")


class CheckKSpaceInputs(SimpleInterface):
    """Refuse reversed images that cannot be used, before the reconstruction takes its time."""

    input_spec = _InputSpec
    output_spec = _OutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        if isdefined(paths := self.inputs.reverse_file):
            if self.inputs.correct:
                check_reversed_images(paths)
            else:
                warn_unused("reverse_file", ALIGN["reverse_file"].spelling)
        self._results["out_file"] = self.inputs.in_file
        return runtime
