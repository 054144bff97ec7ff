"""The correction as a workflow of its own."""

from collections.abc import Sequence

from nipype import IdentityInterface, Node, Workflow

from nccflow.core import B0_THRESHOLD
from nccflow.interfaces import ApplyAlignment, EstimateMotion, StepNode
from nccflow.steps import FIELD_PORTS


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

    For a raw series use `init_dwi_wf(correct=True)`, which denoises it first.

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
    fieldmap_file, fieldmap_magnitude_file
        Without those, a measured field map and its magnitude, as in `AlignFieldMap`.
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
    inputnode = Node(IdentityInterface([
        "in_file", "in_bval", "in_bvec", "in_grad", *FIELD_PORTS, "mask_file", "sigma",
        "out_prefix",
    ], mandatory_inputs=False), "inputnode")  # fmt: skip
    outputnode = Node(IdentityInterface([
        "out_file", "out_bval", "out_bvec", "mask_file", "sigma_file", "field_file",
        "confounds_file", "out_files",
    ], mandatory_inputs=False), "outputnode")  # fmt: skip
    motion = StepNode(EstimateMotion(
        phase_encoding=phase_encoding, readout_time=readout_time, b0_thres=b0_thres,
        bvec_norm=bvec_norm, num_threads=num_threads,
    ), "motion")  # fmt: skip
    correct = StepNode(ApplyAlignment(
        unring=unring, b0_thres=b0_thres, bvec_norm=bvec_norm, compress=compress,
        num_threads=num_threads,
    ), "correct")  # fmt: skip

    series = [
        ("in_file", "in_file"), ("in_bval", "in_bval"), ("in_bvec", "in_bvec"),
        ("in_grad", "in_grad"), ("out_prefix", "out_prefix"),
    ]  # fmt: skip
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, motion, [*series, *((port, port) for port in FIELD_PORTS),
                             ("mask_file", "mask_file")]),
        (inputnode, correct, [*series, ("sigma", "sigma")]),
        (motion, correct, [("alignment_file", "alignment_file")]),
        (correct, outputnode, [("out_file", "out_file"), ("out_bval", "out_bval"),
                               ("out_bvec", "out_bvec"), ("mask_file", "mask_file"),
                               ("sigma_file", "sigma_file"), ("field_file", "field_file"),
                               ("confounds_file", "confounds_file"), ("out_files", "out_files")]),
    ])  # fmt: skip
    return workflow
