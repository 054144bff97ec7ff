"""The workflows that fit models: by likelihood if they are given sigma, else by least squares."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow._choices import B0_THRESHOLD
from nccflow._errors import InputError
from nccflow.interfaces import BrainMask, EstimateResponse, FitCSD, FitSH, FitTensor
from nccflow.workflows._nodes import NOISE, SERIES, collect_files, make_node, make_ports, same

TENSOR_MAPS = tuple(
    f"{name}_file"
    for name in ("s0", "fa", "md", "ad", "rd", "mode", "evals", "v1", "color_fa", "flags")
)
SH_MAPS = ("coeff_files", "odf_files", "peaks_files", "gfa_files")
CSD_MAPS = ("response_files", "fod_files")

_INPUTS = (*SERIES, *NOISE, "out_prefix")


def init_dti_wf(
    *,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    shells: Sequence[float] | None = None,
    max_b: float | None = None,
    auto_mask: bool = True,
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
    shared = {"b0_thres": b0_thres, "compress": compress, "num_threads": num_threads}
    inputnode = make_ports("inputnode", (*_INPUTS, "mask_file"))
    outputnode = make_ports(
        "outputnode", ("out_file", "tensor_file", *TENSOR_MAPS, "mask_file", "out_files")
    )
    tensor = make_node(
        FitTensor,
        "tensor",
        fit_method=fit_method,
        tensor_format=tensor_format,
        shells=_as_list(shells),
        max_b=max_b,
        **shared,
    )

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, tensor, same(_INPUTS)),
        (tensor, outputnode, same(("out_file", *TENSOR_MAPS, "out_files"))),
        (tensor, outputnode, [("out_file", "tensor_file")]),
    ])  # fmt: skip
    _connect_mask(workflow, inputnode, [tensor, outputnode], shared if auto_mask else None)
    return workflow


def init_hardi_wf(
    *,
    sh: bool = True,
    csd: bool = False,
    multi_tissue: bool = False,
    response_files: Sequence[str] | None = None,
    sh_order_max: int | None = None,
    sh_basis: str = "descoteaux",
    smooth: float | None = None,
    shells: Sequence[float] | None = None,
    auto_mask: bool = True,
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
        Deconvolve three tissues from all shells, rather than one from the highest of `shells`.
    response_files
        The responses to use, such as a study's average, rather than the series' own.
    sh_order_max, sh_basis, smooth, shells, b0_thres, compress, num_threads
        As in `nccflow.interfaces.FitSH`.
    auto_mask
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
    if not (sh or csd):
        raise InputError("The workflow has nothing to fit; set sh or csd.")
    if (multi_tissue or response_files) and not csd:
        raise InputError("Responses serve only the deconvolution; set csd (--csd) too.")
    shared = {"b0_thres": b0_thres, "compress": compress, "num_threads": num_threads}
    harmonics = {"sh_order_max": sh_order_max, "sh_basis": sh_basis, **shared}
    inputnode = make_ports("inputnode", (*_INPUTS, "mask_file"))
    outputnode = make_ports("outputnode", (*SH_MAPS, *CSD_MAPS, "mask_file", "out_files"))

    workflow = Workflow(name)
    fits = []
    if sh:
        signal = make_node(FitSH, "sh", smooth=smooth, shells=_as_list(shells), **harmonics)
        workflow.connect([(signal, outputnode, same(SH_MAPS))])
        fits.append(signal)
    if csd:
        one_tissue = len(response_files) == 1 if response_files else not multi_tissue
        shell = float(max(shells)) if shells is not None and one_tissue else None
        fod = make_node(FitCSD, "csd", shell=shell, **harmonics)
        workflow.connect([(fod, outputnode, same(["fod_files"]))])
        fits.append(fod)
        if response_files:
            fod.inputs.response_files = list(response_files)
        else:
            response = make_node(
                EstimateResponse, "response", multi_tissue=multi_tissue, shell=shell, **shared
            )
            workflow.connect([
                (response, fod, same(["response_files"])),
                (response, outputnode, same(["response_files"])),
            ])  # fmt: skip
            fits.append(response)
    workflow.connect([(inputnode, fit, same(_INPUTS)) for fit in fits])
    _connect_mask(workflow, inputnode, [*fits, outputnode], shared if auto_mask else None)
    collect_files(workflow, [(fit, "out_files") for fit in fits], outputnode)
    return workflow


def _as_list(shells: Sequence[float] | None) -> list[float] | None:
    return None if shells is None else list(map(float, shells))


def _connect_mask(
    workflow: Workflow, inputnode: Node, users: list[Node], options: dict | None
) -> None:
    """Give `users` the input mask, by way of a `BrainMask` with `options` unless they are None."""
    source, port = inputnode, "mask_file"
    if options is not None:
        source, port = make_node(BrainMask, "mask", **{**options, "num_threads": 1}), "out_file"
        workflow.connect([(inputnode, source, same((*SERIES, "mask_file", "out_prefix")))])
    workflow.connect([(source, user, [(port, "mask_file")]) for user in users])
