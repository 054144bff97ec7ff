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
    check_field_map,
    check_reversed_images,
    refuse_without_correction,
)


@with_options(ALIGN["correct"], *(option for option in ALIGN.options if option.is_port))
class _InputSpec(BaseInterfaceInputSpec):
    in_file = as_trait(RECON["in_file"], mandatory=True)


class _OutputSpec(TraitedSpec):
    out_file = File(exists=True, desc="in_file, so that the reconstruction waits for the checks")


class CheckKSpaceInputs(SimpleInterface):
    """Refuse images for the field that cannot be used, before the reconstruction takes its time."""

    input_spec = _InputSpec
    output_spec = _OutputSpec
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        if isdefined(paths := self.inputs.reverse_file):
            if self.inputs.correct:
                check_reversed_images(paths)
            else:
                warn_unused("reverse_file", ALIGN["reverse_file"].spelling)
        given = self.inputs.get_traitsfree()
        refuse_without_correction({**given, "reverse_file": None})
        check_field_map(given)
        self._results["out_file"] = self.inputs.in_file
        return runtime
