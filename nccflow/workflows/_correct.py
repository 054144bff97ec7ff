"""The correction as a workflow of its own."""

from collections.abc import Sequence

from nipype import Workflow

from nccflow.core import B0_THRESHOLD
from nccflow.interfaces import ApplyAlignment, EstimateMotion
from nccflow.steps import CORRECT
from nccflow.workflows._nodes import SERIES, SERIES_OUTPUTS, make_node, make_ports, same


def init_correct_wf(
    *,
    phase_encoding: str | Sequence[str] | None = None,
    readout_time: float | Sequence[float] | None = None,
    unring: bool = False,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "correct_wf",
) -> Workflow:
    """Build a workflow that corrects a denoised series, or joins and corrects several runs.

    For a raw series use `init_dwi_wf(correct=True)`, whose denoiser also follows the motion.

    Parameters
    ----------
    phase_encoding, readout_time, unring, b0_thres, bvec_norm, compress, num_threads
        As in `nccflow.interfaces.CorrectSeries`.

    Inputs
    ------
    in_file
        The series, or a list of runs; the only input that is required.
    in_bval, in_bvec, in_grad
        The gradient table of each, if that is not beside it.
    reverse_file
        Images with the opposite phase encoding, for the field. Opposite runs need none.
    mask_file
        The brain in the first run, where images are compared.
    sigma
        The noise of each raw run, as a number or a map.
    out_prefix
        The stem of the outputs' names.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The corrected series, its table and its mask.
    sigma_file, field_file
        The noise on its grid, and the field in Hz; each only if it is known.
    confounds_file, out_files
        The table of motion and replaced slices, and a list of every result.
    """
    options = dict(locals())
    shared = (*SERIES, "out_prefix")
    outputs = (*SERIES_OUTPUTS, "mask_file", "sigma_file", *CORRECT.ports, "out_files")
    inputnode = make_ports("inputnode", (*shared, "reverse_file", "mask_file", "sigma"))
    outputnode = make_ports("outputnode", outputs)
    motion = make_node(EstimateMotion, options, bvec_norm=bvec_norm)
    correct = make_node(ApplyAlignment, options, bvec_norm=bvec_norm)

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, motion, same((*shared, "reverse_file", "mask_file"))),
        (inputnode, correct, same((*shared, "sigma"))),
        (motion, correct, same(["alignment_file"])),
        (correct, outputnode, same(outputs)),
    ])  # fmt: skip
    return workflow
