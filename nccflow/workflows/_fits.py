"""The third part of the pipeline, the fits: by likelihood with sigma, else by least squares."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError
from nccflow.interfaces import BrainMask, EstimateResponse, FitCSD, FitSH, FitTensor
from nccflow.steps import CSD, SH, Options, find_task
from nccflow.workflows._nodes import NOISE_MODEL, SERIES, collect_files, make_node, make_ports, same

_INPUTS = (*SERIES, *NOISE_MODEL, "out_prefix")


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
    return init_fit_wf(FitTensor, locals(), name, main_port="tensor_file")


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
        Deconvolve three tissues from all shells, rather than one from the highest of `shells`.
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
    options = dict(locals())
    if not (sh or csd):
        raise InputError("The workflow has nothing to fit; set sh or csd.")
    if (multi_tissue or response_files or fa_threshold) and not csd:
        raise InputError("Responses serve only the deconvolution; set csd (--csd) too.")
    inputnode = make_ports("inputnode", (*_INPUTS, "mask_file"))
    outputnode = make_ports("outputnode", (*SH.ports, *CSD.ports, "mask_file", "out_files"))

    workflow = Workflow(name)
    fits = []
    if sh:
        signal = make_node(FitSH, options)
        workflow.connect([(signal, outputnode, same(SH.ports))])
        fits.append(signal)
    if csd:
        one_tissue = len(response_files) == 1 if response_files else not multi_tissue
        shell = float(max(shells)) if shells is not None and one_tissue else None
        fod = make_node(FitCSD, options, shell=shell)
        workflow.connect([(fod, outputnode, same(["fod_files"]))])
        fits.append(fod)
        if not response_files:
            response = make_node(EstimateResponse, options, shell=shell, sh_order_max=None)
            workflow.connect([
                (response, fod, same(["response_files"])),
                (response, outputnode, same(["response_files"])),
            ])  # fmt: skip
            fits.append(response)
    workflow.connect([(inputnode, fit, same(_INPUTS)) for fit in fits])
    _connect_mask(workflow, inputnode, [*fits, outputnode], options)
    collect_files(workflow, [(fit, "out_files") for fit in fits], outputnode)
    return workflow


def init_fit_wf(interface: type, options: Options, name: str, main_port: str = "") -> Workflow:
    """Build the workflow of a fit that is one node; `main_port` is another name for `out_file`."""
    fit = make_node(interface, options)
    ports = [port for port in find_task(interface)[0].ports if port != main_port]
    outputs = same((*ports, "out_files"))
    if main_port:
        outputs += [("out_file", "out_file"), ("out_file", main_port)]
    inputnode = make_ports("inputnode", (*_INPUTS, "mask_file"))
    outputnode = make_ports("outputnode", (*(port for _, port in outputs), "mask_file"))

    workflow = Workflow(name)
    workflow.connect([(inputnode, fit, same(_INPUTS)), (fit, outputnode, outputs)])
    _connect_mask(workflow, inputnode, [fit, outputnode], options)
    return workflow


def _connect_mask(workflow: Workflow, inputnode: Node, users: list[Node], options: Options) -> None:
    """Give `users` the input mask, with `auto_mask` by way of a `BrainMask`."""
    source, port = inputnode, "mask_file"
    if options["auto_mask"]:
        source, port = make_node(BrainMask, options), "out_file"
        workflow.connect([(inputnode, source, same((*SERIES, "mask_file", "out_prefix")))])
    workflow.connect([(source, user, [(port, "mask_file")]) for user in users])
