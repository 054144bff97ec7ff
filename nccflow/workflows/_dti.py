"""The tensor and kurtosis fits: by likelihood with sigma, and else by least squares."""

from collections.abc import Sequence

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError
from nccflow.interfaces import BrainMask, FitKurtosis, FitTensor, StepNode
from nccflow.steps import KURTOSIS, TENSOR, as_list, check_options


def init_dti_wf(
    *,
    tensor: bool = True,
    kurtosis: bool = False,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    shells: Sequence[float] | None = None,
    max_b: float | None = None,
    kurtosis_method: str = "auto",
    kurtosis_max_b: float | None = None,
    auto_mask: bool = True,
    inspect: bool = True,
    b0_thres: float = B0_THRESHOLD,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "dti_wf",
) -> Workflow:
    """Build a workflow that fits diffusion tensors, and on request kurtosis.

    Parameters
    ----------
    tensor, kurtosis
        Which models to fit.
    fit_method, tensor_format, shells, max_b, b0_thres, compress, num_threads
        As in `nccflow.interfaces.FitTensor`.
    kurtosis_method, kurtosis_max_b
        As in `nccflow.interfaces.FitKurtosis`.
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
    kurtosis_file, kurtosis_diffusivity_file, kurtosis_flags_file
        The two tensors of the kurtosis fit, and its flags.
    mk_file, ak_file, rk_file, mkt_file, kfa_file
        Its maps of kurtosis.
    mask_file, out_files
        The mask, and a list of every result of the fits.
    """
    if not (tensor or kurtosis):
        raise InputError("The workflow has nothing to fit; set tensor or kurtosis.")
    check_options(dict(
        tensor=tensor, kurtosis=kurtosis, sh=False, denoise=False, fit_method=fit_method,
        max_b=max_b, kurtosis_method=kurtosis_method, kurtosis_max_b=kurtosis_max_b,
    ))  # fmt: skip
    inputnode = Node(IdentityInterface([
        "in_file", "in_bval", "in_bvec", "in_grad", "mask_file", "sigma", "n_coils", "out_prefix",
    ], mandatory_inputs=False), "inputnode")  # fmt: skip
    outputs = ["out_file", *TENSOR.ports, *KURTOSIS.ports, "mask_file", "out_files"]
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    common = dict(
        tensor_format=tensor_format, shells=as_list(shells), inspect=inspect, b0_thres=b0_thres,
        compress=compress, num_threads=num_threads,
    )  # fmt: skip
    dti = StepNode(FitTensor(fit_method=fit_method, max_b=max_b, **common), "tensor")
    dki = StepNode(FitKurtosis(
        kurtosis_method=kurtosis_method, kurtosis_max_b=kurtosis_max_b, **common
    ), "kurtosis")  # fmt: skip
    collect = StepNode(Merge(2), "collect")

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
    if tensor:
        workflow.connect([
            (inputnode, dti, [*series, ("sigma", "sigma"), ("n_coils", "n_coils")]),
            (mask, dti, [(mask_port, "mask_file")]),
            (dti, outputnode, [("out_file", "out_file"), ("out_file", "tensor_file"),
                               ("s0_file", "s0_file"), ("fa_file", "fa_file"),
                               ("md_file", "md_file"), ("ad_file", "ad_file"),
                               ("rd_file", "rd_file"), ("mode_file", "mode_file"),
                               ("evals_file", "evals_file"), ("v1_file", "v1_file"),
                               ("color_fa_file", "color_fa_file"), ("flags_file", "flags_file")]),
            (dti, collect, [("out_files", "in1")]),
        ])  # fmt: skip
    if kurtosis:
        workflow.connect([
            (inputnode, dki, [*series, ("sigma", "sigma"), ("n_coils", "n_coils")]),
            (mask, dki, [(mask_port, "mask_file")]),
            (dki, outputnode, [("out_file", "kurtosis_file"),
                               ("tensor_file", "kurtosis_diffusivity_file"),
                               ("flags_file", "kurtosis_flags_file"), ("mk_file", "mk_file"),
                               ("ak_file", "ak_file"), ("rk_file", "rk_file"),
                               ("mkt_file", "mkt_file"), ("kfa_file", "kfa_file")]),
            (dki, collect, [("out_files", "in2")]),
        ])  # fmt: skip
    workflow.connect([
        (mask, outputnode, [(mask_port, "mask_file")]),
        (collect, outputnode, [("out", "out_files")]),
    ])  # fmt: skip
    return workflow
