"""The workflows that start from k-space."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError, check_choice
from nccflow.interfaces import BY_METHOD, ReconReport
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.recon import SENSE, resolve_options
from nccflow.steps import CORRECT, RECON, SENSE_ONLY, TENSOR, Options, options_of, ports_of
from nccflow.workflows._dwi import init_dwi_wf
from nccflow.workflows._fits import init_dti_wf
from nccflow.workflows._nodes import (
    IN,
    OUT,
    SERIES_OUTPUTS,
    TO_SERIES,
    build,
    collect_files,
    make_node,
    make_ports,
    same,
)

_INPUTS = ports_of([RECON])
_IMAGES = (*SERIES_OUTPUTS, "phase_file")


def init_recon_wf(
    *,
    method: str = "nltv",
    weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    report: bool = True,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "recon_wf",
) -> Workflow:
    """Build a workflow that turns a k-space file into magnitude and phase images.

    Parameters
    ----------
    method, weight, options
        As in `nccflow.reconstruct`; `options` holds the method's other keywords.
    report
        Whether to write the HTML report.
    b0_thres, bvec_norm, compress, num_threads
        As in `nccflow.interfaces.NLTVBregmanRecon`.

    Inputs
    ------
    in_file
        Siemens, ISMRMRD, BART, NumPy or complex NIfTI k-space. The other inputs are optional.
    in_bval, in_bvec, in_grad
        The gradient table, if it is neither beside the file nor in its header.
    sampling_file, trajectory_file, coil_maps_file, noise_file
    axes, shape, trajectory_units, voxel_size, sigma, out_prefix
        As in the interface.

    Outputs
    -------
    out_file, phase_file
        The magnitude and the phase.
    sigma_file
        With the method "sense", the map of their noise.
    out_bval, out_bvec
        The gradient table, if there is one.
    out_prefix, report_file, out_files
        The stem of the names, the report, and a list of every result.
    """
    asked = dict(locals())
    check_choice("method", method, BY_METHOD)
    chosen = {"weight": weight, **(options or {})}
    resolve_options(method, chosen, 2)
    outputs = (*_IMAGES, "out_prefix")
    inputnode = make_ports("inputnode", _INPUTS)
    outputnode = make_ports("outputnode", (*outputs, "sigma_file", "report_file", "out_files"))
    recon = make_node(BY_METHOD[method], asked, **chosen)

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, recon, same(_INPUTS)),
        (recon, outputnode, same(outputs)),
    ])  # fmt: skip
    if method == SENSE:
        workflow.connect(recon, "sigma_file", outputnode, "sigma_file")
    page = _add_report(workflow, inputnode, asked) if report else None
    collect_files(workflow, [(recon, "out_files")], outputnode, page)
    return workflow


def init_kspace_dwi_wf(
    *,
    method: str = "nltv",
    weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    correct: bool = False,
    phase_encoding: str | None = None,
    readout_time: float | None = None,
    unring: bool = False,
    inspect: bool = True,
    leave_out: Sequence[int] | None = None,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    shells: Sequence[float] | None = None,
    max_b: float | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    report: bool = True,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "kspace_dwi_wf",
) -> Workflow:
    """Build a workflow from undersampled diffusion k-space to tensor maps.

    With the method "sense", which suits EPI best, the complex images are denoised with their own
    sigma map. The other methods have a prior of their own, and their images are fitted as they
    are. Neither leaves a noise floor, so the tensors are fitted by least squares.

    Parameters
    ----------
    correct, phase_encoding, readout_time, unring, inspect, leave_out
        As in `init_dwi_wf`, and only for the method "sense". By default, the direction and the
        readout time of EPI come from the k-space file.

    The other parameters are those of `init_recon_wf` and `init_dti_wf`.

    Inputs
    ------
    Those of `init_recon_wf`, and `mask_file` on the grid of the reconstructed image. For the
    correction, `reverse_file` takes images with the opposite phase encoding.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The series that was fitted, its table and its mask.
    phase_file, sigma_file
        As in `init_recon_wf`.
    field_file, confounds_file
        As in `init_correct_wf`.
    tensor_file, s0_file, fa_file, md_file, ad_file, rd_file, v1_file, color_fa_file, flags_file
        As in `init_dti_wf`.
    report_file, out_files
        The report, and a list of every result.
    """
    asked = dict(locals())
    if fit_method in LIKELIHOOD_FITS:
        raise InputError(
            f"The {fit_method} fit is for raw magnitudes, and this route removes their noise; "
            "choose a least-squares fit."
        )
    denoises = method == SENSE
    if not denoises:
        refuse_without_sense(asked)
    maps = (*TENSOR.ports, "mask_file")
    inputnode = make_ports("inputnode", (*_INPUTS, "mask_file", "reverse_file"))
    outputnode = make_ports(
        "outputnode", (*_IMAGES, "sigma_file", *CORRECT.ports, *maps, "report_file", "out_files")
    )
    recon_wf = build(init_recon_wf, asked, report=False)
    recon_wf.get_node("recon").inputs.require_gradients = True
    fit_wf = _init_denoised_fit_wf(asked) if denoises else build(init_dti_wf, asked)

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, recon_wf, same(_INPUTS, target=IN)),
        (inputnode, fit_wf, same(["mask_file"], target=IN)),
        (recon_wf, fit_wf, [(OUT + a, IN + b) for a, b in TO_SERIES]),
        (recon_wf, fit_wf, same(["out_prefix"], OUT, IN)),
        (recon_wf, outputnode, same(["phase_file", "sigma_file"], OUT)),
        (fit_wf if denoises else recon_wf, outputnode, same(SERIES_OUTPUTS, OUT)),
        (fit_wf, outputnode, same(maps, OUT)),
    ])  # fmt: skip
    results = [(recon_wf, "out_files"), (fit_wf, "out_files")]
    page = _add_report(workflow, inputnode, asked) if report else None
    if denoises:
        noise = [(OUT + "sigma_file", IN + "sigma"), (OUT + "phase_file", IN + "phase_file")]
        workflow.connect([
            (recon_wf, fit_wf, noise),
            (inputnode, fit_wf, same(["reverse_file"], target=IN)),
            (fit_wf, outputnode, same(CORRECT.ports, OUT)),
        ])  # fmt: skip
        if page is not None:
            workflow.connect(fit_wf, "denoise_wf.prepare.out_file", page, "series_file")
    else:
        results.insert(1, (fit_wf, "mask_file"))
    collect_files(workflow, [(source, OUT + port) for source, port in results], outputnode, page)
    return workflow


def refuse_without_sense(asked: Options) -> None:
    """Refuse the options that act on the images between SENSE and the tensor fit."""
    for name, option in options_of(SENSE_ONLY).items():
        if asked.get(name) not in (None, option.default):
            raise InputError(
                f"{name} ({option.spelling}) acts between SENSE and "
                "the tensor fit; add --method sense --tensor, or give the reconstructed images to "
                "nccflow run."
            )


def _init_denoised_fit_wf(options: Options) -> Workflow:
    """Build the pipeline for images of one combined coil, as far as the tensors."""
    workflow = build(init_dwi_wf, options, sh=False, report=False)
    workflow.inputs.inputnode.n_coils = 1.0
    return workflow


def _add_report(workflow: Workflow, inputnode: Node, options: Options) -> Node:
    page = make_node(ReconReport, options, bvec_norm=options["bvec_norm"])
    workflow.connect([(inputnode, page, same(_INPUTS))])
    return page
