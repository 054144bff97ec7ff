"""The workflows that start from k-space."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.core import B0_THRESHOLD, check_choice
from nccflow.interfaces import BY_METHOD, CheckKSpaceInputs, ReconReport, StepNode
from nccflow.recon import SENSE, resolve_options
from nccflow.steps import CORRECT, FIELD_PORTS, KURTOSIS, TENSOR, as_list, check_kspace_options
from nccflow.workflows._dti import init_dti_wf
from nccflow.workflows._dwi import init_dwi_wf

# The inputs, beside in_file, that say how k-space is read and how its results are named.
_READING = (
    *("in_bval", "in_bvec", "in_grad", "sampling_file", "trajectory_file", "trajectory_units"),
    *("coil_maps_file", "noise_file", "axes", "shape", "voxel_size", "out_prefix"),
)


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
    check_choice("method", method, BY_METHOD)
    of_method = {"weight": weight, **(options or {})}
    resolve_options(method, of_method, 2)

    inputs = ["in_file", "sigma", *_READING]
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface([
        "out_file", "out_bval", "out_bvec", "phase_file", "sigma_file", "out_prefix",
        "report_file", "out_files",
    ], mandatory_inputs=False), "outputnode")  # fmt: skip
    recon = StepNode(BY_METHOD[method](
        b0_thres=b0_thres, bvec_norm=bvec_norm, compress=compress, num_threads=num_threads,
        **of_method,
    ), "recon")  # fmt: skip

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, recon, [(port, port) for port in inputs]),
        (recon, outputnode, [("out_file", "out_file"), ("out_bval", "out_bval"),
                             ("out_bvec", "out_bvec"), ("phase_file", "phase_file"),
                             ("out_prefix", "out_prefix")]),
    ])  # fmt: skip
    if method == SENSE:
        workflow.connect([(recon, outputnode, [("sigma_file", "sigma_file")])])
    if report:
        page = StepNode(ReconReport(b0_thres=b0_thres, bvec_norm=bvec_norm), "report")
        workflow.connect([
            (inputnode, page, [(port, port) for port in ("in_file", *_READING)]),
            (recon, page, [("out_files", "result_files")]),
            (page, outputnode, [("report_file", "report_file"), ("out_files", "out_files")]),
        ])  # fmt: skip
    else:
        workflow.connect([(recon, outputnode, [("out_files", "out_files")])])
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
    kurtosis: bool = False,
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
    correction, `reverse_file`, `fieldmap_file` and `fieldmap_magnitude_file` are as in
    `init_correct_wf`.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The series that was fitted, its table and its mask.
    phase_file, sigma_file
        As in `init_recon_wf`.
    field_file, confounds_file
        As in `init_correct_wf`.
    tensor_file, s0_file, fa_file, md_file, ad_file, rd_file, v1_file, color_fa_file, flags_file
        As in `init_dti_wf`, and with `kurtosis` also its `mk_file` and the others.
    report_file, out_files
        The report, and a list of every result.
    """
    is_denoised = method == SENSE
    between: dict[str, Any] = dict(
        correct=correct, phase_encoding=phase_encoding, readout_time=readout_time, unring=unring,
        inspect=inspect, leave_out=as_list(leave_out),
    )  # fmt: skip
    check_kspace_options({**between, "fit_method": fit_method}, is_denoised=is_denoised)
    tensor: dict[str, Any] = dict(
        fit_method=fit_method, tensor_format=tensor_format, shells=shells, max_b=max_b,
        kurtosis=kurtosis,
    )  # fmt: skip
    common: dict[str, Any] = dict(b0_thres=b0_thres, compress=compress, num_threads=num_threads)

    inputs = ["in_file", "sigma", *_READING, "mask_file", *FIELD_PORTS]
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface([
        "out_file", "out_bval", "out_bvec", "phase_file", "sigma_file", "mask_file",
        *CORRECT.ports, *TENSOR.ports, *KURTOSIS.ports, "report_file", "out_files",
    ], mandatory_inputs=False), "outputnode")  # fmt: skip
    check = StepNode(CheckKSpaceInputs(correct=correct), "check")
    recon_wf = init_recon_wf(
        method=method, weight=weight, options=options, bvec_norm=bvec_norm, report=False, **common
    )
    recon_wf.get_node("recon").inputs.require_gradients = True
    if is_denoised:
        fit_wf = init_dwi_wf(sh=False, report=False, **between, **tensor, **common)
        fit_wf.inputs.inputnode.n_coils = 1.0  # SENSE combines the coils into one.
    else:
        fit_wf = init_dti_wf(**tensor, **common)
    collect = StepNode(Merge(3), "collect")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, check, [(port, port) for port in ("in_file", *FIELD_PORTS)]),
        (check, recon_wf, [("out_file", "inputnode.in_file")]),
        (inputnode, recon_wf, [(port, f"inputnode.{port}") for port in ("sigma", *_READING)]),
        (inputnode, fit_wf, [("mask_file", "inputnode.mask_file")]),
        (recon_wf, fit_wf, [("outputnode.out_file", "inputnode.in_file"),
                            ("outputnode.out_bval", "inputnode.in_bval"),
                            ("outputnode.out_bvec", "inputnode.in_bvec"),
                            ("outputnode.out_prefix", "inputnode.out_prefix")]),
        (recon_wf, outputnode, [("outputnode.phase_file", "phase_file"),
                                ("outputnode.sigma_file", "sigma_file")]),
        (fit_wf if is_denoised else recon_wf, outputnode, [("outputnode.out_file", "out_file"),
                                                           ("outputnode.out_bval", "out_bval"),
                                                           ("outputnode.out_bvec", "out_bvec")]),
        (fit_wf, outputnode, [(f"outputnode.{x}", x) for x in (*TENSOR.ports, *KURTOSIS.ports)]),
        (fit_wf, outputnode, [("outputnode.mask_file", "mask_file")]),
        (recon_wf, collect, [("outputnode.out_files", "in1")]),
        (fit_wf, collect, [("outputnode.out_files", "in3")]),
    ])  # fmt: skip
    if is_denoised:
        workflow.connect([
            (inputnode, fit_wf, [(port, f"inputnode.{port}") for port in FIELD_PORTS]),
            (recon_wf, fit_wf, [("outputnode.sigma_file", "inputnode.sigma"),
                                ("outputnode.phase_file", "inputnode.phase_file")]),
            (fit_wf, outputnode, [("outputnode.field_file", "field_file"),
                                  ("outputnode.confounds_file", "confounds_file")]),
        ])  # fmt: skip
    else:
        workflow.connect([(fit_wf, collect, [("mask.out_files", "in2")])])
    if report:
        page = StepNode(ReconReport(b0_thres=b0_thres, bvec_norm=bvec_norm), "report")
        workflow.connect([
            (inputnode, page, [(port, port) for port in ("in_file", *_READING)]),
            (collect, page, [("out", "result_files")]),
            (page, outputnode, [("report_file", "report_file"), ("out_files", "out_files")]),
        ])  # fmt: skip
        if is_denoised:
            workflow.connect([(fit_wf, page, [("denoise_wf.prepare.out_file", "series_file")])])
    else:
        workflow.connect([(collect, outputnode, [("out", "out_files")])])
    return workflow
