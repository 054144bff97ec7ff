"""The tensor fit: by likelihood with sigma, and else by least squares."""

from collections.abc import Sequence

from nipype import IdentityInterface, Node, Workflow

from nccflow.core import B0_THRESHOLD
from nccflow.interfaces import BrainMask, FitTensor, StepNode
from nccflow.steps import TENSOR


def init_dti_wf(
    *,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    shells: Sequence[float] | None = None,
    max_b: float | None = None,
    auto_mask: bool = True,
    inspect: bool = True,
    b0_thres: float = B0_THRESHOLD,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "dti_wf",
) -> Workflow:
    """Build a workflow that fits diffusion tensors.

    Parameters
    ----------
    fit_method, tensor_format, shells, max_b, b0_thres, compress, num_threads
        As in `nccflow.interfaces.FitTensor`.
    auto_mask
        Whether to compute a brain mask when none is given, rather than fit every voxel.
    inspect
        Whether to check the values first, as `nccflow.inspect_series` does.

    Inputs
    ------
    in_file, in_bval, in_bvec, in_grad, mask_file, out_prefix
        As in `init_denoise_wf`.
    sigma, n_coils
        The noise of a raw series, for the likelihood fit. Leave them out for a denoised series.

    Outputs
    -------
    out_file, tensor_file
        The tensor, under both names.
    s0_file, fa_file, md_file, ad_file, rd_file, mode_file, evals_file, v1_file, color_fa_file
        Its maps.
    flags_file
        Which voxels not to trust.
    mask_file, out_files
        The mask, and a list of every result of the fit.
    """
    inputnode = Node(IdentityInterface([
        "in_file", "in_bval", "in_bvec", "in_grad", "mask_file", "sigma", "n_coils", "out_prefix",
    ], mandatory_inputs=False), "inputnode")  # fmt: skip
    outputs = ["out_file", *TENSOR.ports, "mask_file", "out_files"]
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    tensor = StepNode(FitTensor(
        fit_method=fit_method, tensor_format=tensor_format, shells=shells, max_b=max_b,
        inspect=inspect, b0_thres=b0_thres, compress=compress, num_threads=num_threads,
    ), "tensor")  # fmt: skip

    series = [
        ("in_file", "in_file"), ("in_bval", "in_bval"), ("in_bvec", "in_bvec"),
        ("in_grad", "in_grad"), ("out_prefix", "out_prefix"),
    ]  # fmt: skip
    workflow, mask, mask_port = Workflow(name), inputnode, "mask_file"
    if auto_mask:
        mask, mask_port = (
            StepNode(BrainMask(b0_thres=b0_thres, compress=compress), "mask"),
            "out_file",
        )
        workflow.connect([(inputnode, mask, [*series, ("mask_file", "mask_file")])])
    workflow.connect([
        (inputnode, tensor, [*series, ("sigma", "sigma"), ("n_coils", "n_coils")]),
        (mask, tensor, [(mask_port, "mask_file")]),
        (mask, outputnode, [(mask_port, "mask_file")]),
        (tensor, outputnode, [("out_file", "out_file"), ("out_file", "tensor_file"),
                              ("s0_file", "s0_file"), ("fa_file", "fa_file"),
                              ("md_file", "md_file"), ("ad_file", "ad_file"),
                              ("rd_file", "rd_file"), ("mode_file", "mode_file"),
                              ("evals_file", "evals_file"), ("v1_file", "v1_file"),
                              ("color_fa_file", "color_fa_file"), ("flags_file", "flags_file"),
                              ("out_files", "out_files")]),
    ])  # fmt: skip
    return workflow
