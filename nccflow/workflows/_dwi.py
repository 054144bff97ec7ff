"""The whole pipeline: check, then each run, then [correct | join | preproc], then the fits."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError, PathLike, muted_warnings
from nccflow.interfaces import (
    ApplyAlignment,
    CheckInputs,
    JoinRuns,
    ReceiveCorrected,
    RegionStatistics,
    SeriesReport,
    StepNode,
)
from nccflow.steps import (
    CSD,
    FIELD_PORTS,
    KURTOSIS,
    REGIONS,
    SERIES_STEPS,
    SH,
    TENSOR,
    as_list,
    check_options,
    resolve_options,
)
from nccflow.workflows._denoise import RUN_INPUTS, init_runs_wf
from nccflow.workflows._dti import init_dti_wf
from nccflow.workflows._hardi import init_hardi_wf


def init_dwi_wf(
    *,
    denoise: bool = True,
    likelihood: bool = True,
    correct: bool = False,
    phase_encoding: str | Sequence[str] | None = None,
    readout_time: float | Sequence[float] | None = None,
    unring: bool = False,
    join: Sequence[PathLike | Mapping[str, Any]] | None = None,
    preproc: Workflow | Node | None = None,
    tensor: bool = True,
    kurtosis: bool = False,
    sh: bool = True,
    csd: bool = False,
    report: bool = True,
    prior: str = "auto",
    weight: float | None = None,
    patch_size: int | None = None,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    max_b: float | None = None,
    kurtosis_method: str = "auto",
    kurtosis_max_b: float | None = None,
    shells: Sequence[float] | None = None,
    sh_order_max: int | None = None,
    sh_basis: str = "descoteaux",
    smooth: float | None = None,
    multi_tissue: bool = False,
    response_files: Sequence[str] | None = None,
    fa_threshold: float | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    allow_corrected: bool = False,
    inspect: bool = True,
    leave_out: Sequence[int] | None = None,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "dwi_wf",
) -> Workflow:
    """Build `init_denoise_wf`, `init_dti_wf` and `init_hardi_wf` as one workflow.

    Its first node refuses what the commands refuse, and warns of options that have no effect.

    Parameters
    ----------
    denoise
        True removes the noise floor in the denoiser, and the fits are least squares.
        False leaves the series raw, and the fits remove the floor by maximum likelihood.
    likelihood
        Without denoising, False asks for least squares and no noise estimate. That suits a
        series which is already denoised or resampled.
    correct
        Whether to correct motion, eddy currents, lost slices and gain, and with the input
        `reverse_file` or `fieldmap_file`, or with opposite runs, also susceptibility. Without
        denoising, the noise floor then stays in, and the fits are least squares.
    phase_encoding, readout_time, unring
        As in `init_correct_wf`.
    join
        Further runs to join to `in_file`. Each is a file, or a dictionary of its inputs, such as
        `in_file` and `phase_file`; it shares `sigma`, `n_coils` and `noise_file` with the first
        unless it has its own. Each run is denoised on its own. `leave_out` applies to the first,
        and a dictionary may hold that key too.
    preproc
        The lab's motion and eddy-current correction, to run between denoising and fitting: a
        node, or a workflow with an `inputnode` and an `outputnode`. It receives `in_file` and
        whichever of `in_bval`, `in_bvec` and `mask_file` it has. It returns `out_file` and the
        rotated directions `out_bvec`, and may return `out_bval` and `mask_file`. If it returns
        no mask, one is computed from the corrected series. The noise level and the acquisition's
        metadata are carried past it.
    tensor, kurtosis, sh, csd
        Which models to fit.
    report
        Whether to check the axes of the gradient table and write the HTML report.

    The other parameters are those of the three builders, and the inputs are those of
    `init_denoise_wf`; `reverse_file`, `fieldmap_file` and `fieldmap_magnitude_file` as in
    `init_correct_wf`; and `labels_file`, `names_file` and `anat_file` as in
    `nccflow.interfaces.RegionStatistics`.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The series, the table and the mask that were fitted.
    sigma_file, n_coils_file, residual_file, rank_file
        As in `init_denoise_wf`, for the first run.
    field_file, confounds_file
        As in `init_correct_wf`.
    tensor_file, fa_file, md_file, v1_file, mk_file and the other maps
        As in `init_dti_wf`.
    coeff_files, odf_files, peaks_files, gfa_files, response_files, fod_files
        As in `init_hardi_wf`.
    regions_file, anat_transform_file
        With `labels_file`, the table of regions, and with `anat_file` also its transform.
    report_file, out_files
        The report, and a list of every result and sidecar.
    """
    shells, response_files, phase_encoding, readout_time = map(
        as_list, (shells, response_files, phase_encoding, readout_time)
    )  # An iterator can be read only once.
    options = resolve_options(dict(
        denoise=denoise, likelihood=likelihood, correct=correct, phase_encoding=phase_encoding,
        readout_time=readout_time, unring=unring, join=join, preproc=preproc and True,
        tensor=tensor, sh=sh, csd=csd, prior=prior, weight=weight, patch_size=patch_size,
        fit_method=fit_method, tensor_format=tensor_format, max_b=max_b, shells=shells,
        sh_order_max=sh_order_max, sh_basis=sh_basis, smooth=smooth, multi_tissue=multi_tissue,
        response_files=response_files, fa_threshold=fa_threshold, b0_thres=b0_thres,
        bvec_norm=bvec_norm, kurtosis=kurtosis, kurtosis_method=kurtosis_method,
        kurtosis_max_b=kurtosis_max_b,
    ), SERIES_STEPS)  # fmt: skip
    check_options(options)
    later_runs = options.get("join", [])
    common: dict[str, Any] = dict(b0_thres=b0_thres, compress=compress, num_threads=num_threads)

    of_regions = [option.name for option in REGIONS.options]
    inputs = [*RUN_INPUTS, *FIELD_PORTS, *of_regions, "out_prefix"]
    outputs = [port for step in SERIES_STEPS for port in step.ports]
    outputs += ["out_file", "out_bval", "out_bvec", "mask_file", "report_file", "out_files"]
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    check = StepNode(CheckInputs(options=options), "check")
    denoise_wf = init_runs_wf(
        join=later_runs, estimate_noise=denoise or likelihood, denoise=denoise,
        fit=tensor or kurtosis or sh or csd, correct=correct, phase_encoding=phase_encoding,
        readout_time=readout_time, prior=prior, weight=weight, patch_size=patch_size,
        bvec_norm=bvec_norm, allow_corrected=allow_corrected, inspect=inspect, leave_out=leave_out,
        preproc=preproc is not None, name="denoise_wf", **common,
    )  # fmt: skip
    maps, collect = StepNode(Merge(2), "maps"), StepNode(Merge(4), "collect")

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, check, [(port, port) for port in inputs]),
        (inputnode, denoise_wf, [(port, f"inputnode.{port}") for port in RUN_INPUTS]),
        (check, denoise_wf, [("out_prefix", "inputnode.out_prefix"),
                             ("warnings", "prepare.warnings"), ("notes", "prepare.notes")]),
        (denoise_wf, outputnode, [("outputnode.sigma_file", "sigma_file"),
                                  ("outputnode.n_coils_file", "n_coils_file"),
                                  ("outputnode.residual_file", "residual_file"),
                                  ("outputnode.rank_file", "rank_file")]),
        (denoise_wf, collect, [("outputnode.out_files", "in1")]),
    ])  # fmt: skip
    if later_runs:
        workflow.connect([(check, denoise_wf, [("run_prefixes", "inputnode.run_prefixes")])])

    # `series` is the node that makes the series to be fitted, and `at` leads to its ports.
    series, at = denoise_wf, "outputnode."
    if correct:
        resample = ApplyAlignment(unring=unring, inspect=inspect, **common)
        series, at = StepNode(resample, "correct"), ""
        workflow.connect([
            (inputnode, denoise_wf, [(port, f"inputnode.{port}") for port in FIELD_PORTS]),
            (inputnode, series, [("mask_file", "roi_file")]),
            (check, series, [("out_prefix", "out_prefix")]),
            (denoise_wf, series, [("outputnode.run_files", "in_file"),
                                  ("outputnode.sigma_files", "sigma"),
                                  ("outputnode.missing_files", "missing_file"),
                                  ("outputnode.alignment_file", "alignment_file")]),
            (series, outputnode, [("field_file", "field_file"),
                                  ("confounds_file", "confounds_file")]),
        ])  # fmt: skip
    elif later_runs:
        series, at = StepNode(JoinRuns(same_distortion=preproc is None, **common), "join"), ""
        workflow.connect([
            (check, series, [("out_prefix", "out_prefix")]),
            (denoise_wf, series, [("outputnode.run_files", "in_file"),
                                  ("outputnode.mask_files", "mask_file"),
                                  ("outputnode.sigma_files", "sigma")]),
        ])  # fmt: skip
    if preproc is not None:
        receive = StepNode(ReceiveCorrected(**common), "receive")
        workflow.connect([
            *_preproc_table(series, at, preproc, receive),
            (series, receive, [(at + "sigma_file", "sigma")]),
            (check, receive, [("out_prefix", "out_prefix")]),
        ])  # fmt: skip
        series, at = receive, ""
    if series is not denoise_wf:
        workflow.connect([(series, collect, [("out_files", "in2")])])

    fits = []
    if tensor or kurtosis:
        with muted_warnings():  # `check_options` has given them, and knows of the other fits.
            dti_wf = init_dti_wf(
                tensor=tensor, kurtosis=kurtosis, fit_method=fit_method, max_b=max_b,
                kurtosis_method=kurtosis_method, kurtosis_max_b=kurtosis_max_b, shells=shells,
                tensor_format=tensor_format, auto_mask=False, inspect=inspect, **common,
            )  # fmt: skip
        fits.append((dti_wf, TENSOR.ports + KURTOSIS.ports, "in1"))
    if sh or csd:
        with muted_warnings():
            hardi_wf = init_hardi_wf(
                sh=sh, csd=csd, multi_tissue=multi_tissue, response_files=response_files,
                fa_threshold=fa_threshold, sh_order_max=sh_order_max, sh_basis=sh_basis,
                smooth=smooth, shells=shells, auto_mask=False, inspect=inspect, **common,
            )  # fmt: skip
        fits.append((hardi_wf, SH.ports + CSD.ports, "in2"))
    for fit_wf, ports, slot in fits:
        workflow.connect([
            (check, fit_wf, [("out_prefix", "inputnode.out_prefix")]),
            (series, fit_wf, [(at + "out_file", "inputnode.in_file"),
                              (at + "out_bval", "inputnode.in_bval"),
                              (at + "out_bvec", "inputnode.in_bvec"),
                              (at + "mask_file", "inputnode.mask_file")]),
            (fit_wf, outputnode, [(f"outputnode.{port}", port) for port in ports]),
            (fit_wf, maps, [("outputnode.out_files", slot)]),
        ])  # fmt: skip
        if likelihood and not (denoise or correct):  # Then the fits remove the noise floor.
            workflow.connect([
                (denoise_wf, fit_wf, [("outputnode.sigma_file", "inputnode.sigma"),
                                      ("outputnode.n_coils_file", "inputnode.n_coils")]),
            ])  # fmt: skip
        elif fit_wf.name == "dti_wf":  # Sigma then serves only the standard errors and the flags.
            source, port = (check, "") if series is denoise_wf and not denoise else (series, at)
            workflow.connect([(source, fit_wf, [(port + "sigma_file", "inputnode.sigma")])])
    if fits:  # Labels come through a port, so the node is there without them, and does nothing.
        regions = StepNode(RegionStatistics(**common), "regions")
        workflow.connect([
            (inputnode, regions, [(port, port) for port in of_regions]),
            (check, regions, [("out_prefix", "out_prefix")]),
            (series, regions, [(at + "out_file", "dwi_file"), (at + "mask_file", "mask_file")]),
            (maps, regions, [("out", "in_file")]),
            (maps, collect, [("out", "in3")]),
            (regions, collect, [("out_files", "in4")]),
            (regions, outputnode, [("out_file", "regions_file"),
                                   ("transform_file", "anat_transform_file")]),
        ])  # fmt: skip

    workflow.connect([
        (series, outputnode, [(at + "out_file", "out_file"), (at + "out_bval", "out_bval"),
                              (at + "out_bvec", "out_bvec"), (at + "mask_file", "mask_file")]),
    ])  # fmt: skip
    if report:
        page = StepNode(SeriesReport(b0_thres=b0_thres), "report")
        prepared = "outputnode.prepared_files" if later_runs else "prepare.out_file"
        workflow.connect([
            (check, page, [("out_prefix", "out_prefix"), ("run_prefixes", "run_prefixes"),
                           ("mrtrix_table", "mrtrix_table")]),
            (denoise_wf, page, [(prepared, "in_file")]),
            (collect, page, [("out", "result_files")]),
            (page, outputnode, [("report_file", "report_file"), ("out_files", "out_files")]),
        ])  # fmt: skip
    else:
        workflow.connect([(collect, outputnode, [("out", "out_files")])])
    return workflow


def _preproc_table(series: Workflow | Node, at: str, step: Workflow | Node, receive: Node) -> list:
    """Return the connections around the lab's `step`, for whichever ports it has."""
    nested = isinstance(step, Workflow)
    into, out_of = ("inputnode.", "outputnode.") if nested else ("", "")
    first, last = (step.get_node(name) if nested else step for name in ("inputnode", "outputnode"))
    takes = first.inputs.copyable_trait_names() if first else []
    gives = last.outputs.copyable_trait_names() if last else []
    if "in_file" not in takes or not {"out_file", "out_bvec"} <= set(gives):
        raise InputError(
            f"The preproc step {step.name} must take in_file and return out_file and out_bvec; "
            "wrap it in a workflow whose inputnode and outputnode have these fields."
        )
    ports = [
        ("out_file", "in_file"), ("out_bval", "in_bval"), ("out_bvec", "in_bvec"),
        ("mask_file", "mask_file"),
    ]  # fmt: skip
    unchanged = [] if "out_bval" in gives else [(at + "out_bval", "in_bval")]
    return [
        (series, step, [(at + output, into + port) for output, port in ports if port in takes]),
        (step, receive, [(out_of + output, port) for output, port in ports if output in gives]),
        (series, receive, [(at + "out_file", "before_file"), *unchanged]),
    ]
