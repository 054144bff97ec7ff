"""Spherical harmonics and fibre ODFs: by likelihood with sigma, and else by least squares."""

from collections.abc import Sequence

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError
from nccflow.interfaces import BrainMask, EstimateResponse, FitCSD, FitSH, StepNode
from nccflow.steps import CSD, SH, as_list, check_options, is_single_tissue


def init_hardi_wf(
    *,
    sh: bool = True,
    csd: bool = False,
    multi_tissue: bool = False,
    response_files: Sequence[str] | None = None,
    fa_threshold: float | None = None,
    sh_order_max: int | None = None,
    sh_basis: str = "descoteaux",
    smooth: float | None = None,
    shells: Sequence[float] | None = None,
    auto_mask: bool = True,
    inspect: bool = True,
    b0_thres: float = B0_THRESHOLD,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "hardi_wf",
) -> Workflow:
    """Build a workflow that fits spherical harmonics to each shell, and can end in fibre ODFs.

    Parameters
    ----------
    sh, csd
        Whether to fit spherical harmonics, and whether to deconvolve.
    multi_tissue
        Deconvolve several tissues from all shells, rather than one from the highest of `shells`.
    response_files
        The responses to use, such as a study's average, rather than the series' own.
    fa_threshold
        As in `nccflow.interfaces.EstimateResponse`.
    sh_order_max, sh_basis, smooth, shells, b0_thres, compress, num_threads
        As in `nccflow.interfaces.FitSH`.
    auto_mask, inspect
        As in `init_dti_wf`, whose inputs this workflow shares.

    Outputs
    -------
    coeff_files, odf_files, peaks_files, gfa_files
        One image for each shell.
    response_files, fod_files
        With `csd`, one file for each tissue; responses only if they were estimated.
    mask_file, out_files
        The mask, and a list of every result of the fits.
    """
    response_files, shells = as_list(response_files), as_list(shells)
    if not (sh or csd):
        raise InputError("The workflow has nothing to fit; set sh or csd.")
    check_options(dict(
        tensor=False, sh=sh, csd=csd, multi_tissue=multi_tissue, response_files=response_files,
        fa_threshold=fa_threshold, smooth=smooth, shells=shells,
    ))  # fmt: skip
    shell = (
        float(max(shells)) if shells and is_single_tissue(multi_tissue, response_files) else None
    )

    inputnode = Node(IdentityInterface([
        "in_file", "in_bval", "in_bvec", "in_grad", "mask_file", "sigma", "n_coils", "out_prefix",
    ], mandatory_inputs=False), "inputnode")  # fmt: skip
    outputs = [*SH.ports, *CSD.ports, "mask_file", "out_files"]
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    common = dict(inspect=inspect, b0_thres=b0_thres, compress=compress, num_threads=num_threads)
    harmonics = StepNode(FitSH(
        sh_order_max=sh_order_max, sh_basis=sh_basis, smooth=smooth, shells=shells, **common
    ), "sh")  # fmt: skip
    response = StepNode(EstimateResponse(
        multi_tissue=bool(multi_tissue), fa_threshold=fa_threshold, shell=shell, **common
    ), "response")  # fmt: skip
    fod = StepNode(FitCSD(
        response_files=response_files, sh_order_max=sh_order_max, sh_basis=sh_basis, shell=shell,
        **common,
    ), "csd")  # fmt: skip
    collect = StepNode(Merge(3), "collect")

    series = [
        ("in_file", "in_file"), ("in_bval", "in_bval"), ("in_bvec", "in_bvec"),
        ("in_grad", "in_grad"), ("out_prefix", "out_prefix"),
    ]  # fmt: skip
    with_noise = [*series, ("sigma", "sigma"), ("n_coils", "n_coils")]
    workflow, mask, mask_port = Workflow(name), inputnode, "mask_file"
    if auto_mask:
        mask, mask_port = (
            StepNode(BrainMask(b0_thres=b0_thres, compress=compress), "mask"),
            "out_file",
        )
        workflow.connect([(inputnode, mask, [*series, ("mask_file", "mask_file")])])
    if sh:
        workflow.connect([
            (inputnode, harmonics, [*with_noise]),
            (mask, harmonics, [(mask_port, "mask_file")]),
            (harmonics, outputnode, [("coeff_files", "coeff_files"), ("odf_files", "odf_files"),
                                     ("peaks_files", "peaks_files"), ("gfa_files", "gfa_files")]),
            (harmonics, collect, [("out_files", "in1")]),
        ])  # fmt: skip
    if csd:
        workflow.connect([
            (inputnode, fod, [*with_noise]),
            (mask, fod, [(mask_port, "mask_file")]),
            (fod, outputnode, [("fod_files", "fod_files")]),
            (fod, collect, [("out_files", "in2")]),
        ])  # fmt: skip
    if csd and not response_files:
        workflow.connect([
            (inputnode, response, [*with_noise]),
            (mask, response, [(mask_port, "mask_file")]),
            (response, fod, [("response_files", "response_files")]),
            (response, outputnode, [("response_files", "response_files")]),
            (response, collect, [("out_files", "in3")]),
        ])  # fmt: skip
    workflow.connect([
        (mask, outputnode, [(mask_port, "mask_file")]),
        (collect, outputnode, [("out", "out_files")]),
    ])  # fmt: skip
    return workflow
