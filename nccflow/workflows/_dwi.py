"""The whole pipeline: the front end of a run, the stage that takes the runs, and the fits."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import Node, Workflow

from nccflow.core import B0_THRESHOLD, InputError, PathLike
from nccflow.interfaces import SeriesReport
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.steps import CORRECT, FITS, FRONT, SERIES_STEPS, Options, ports_of
from nccflow.workflows._fits import init_dti_wf, init_hardi_wf
from nccflow.workflows._fronts import connect_fronts
from nccflow.workflows._nodes import (
    IN,
    NOISE_MODEL,
    OUT,
    SERIES,
    SERIES_OUTPUTS,
    TO_SERIES,
    build,
    collect_files,
    feed,
    make_node,
    make_ports,
    merge,
    same,
)
from nccflow.workflows._plan import refuse_without_correction
from nccflow.workflows._runs import Stream, connect_correction, connect_runs, stream_of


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
    sh: bool = True,
    csd: bool = False,
    report: bool = True,
    prior: str = "auto",
    weight: float | None = None,
    patch_size: int | None = None,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    max_b: float | None = None,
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
        `reverse_file` or with opposite runs also susceptibility. Without denoising, the noise
        floor then stays in, and the fits are least squares.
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
    tensor, sh, csd
        Which models to fit.
    report
        Whether to check the axes of the gradient table and write the HTML report.

    The other parameters are those of the three builders, and the inputs are those of
    `init_denoise_wf`, and `reverse_file` as in `init_correct_wf`.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The series, the table and the mask that were fitted.
    sigma_file, n_coils_file, residual_file, rank_file
        As in `init_denoise_wf`, for the first run.
    field_file, confounds_file
        As in `init_correct_wf`.
    tensor_file, fa_file, md_file, v1_file and the other maps
        As in `init_dti_wf`.
    coeff_files, odf_files, peaks_files, gfa_files, response_files, fod_files
        As in `init_hardi_wf`.
    report_file, out_files
        The report, and a list of every result.
    """
    options = dict(locals(), auto_mask=False)
    _refuse_conflicts(options)
    fits = []
    if tensor:
        fits.append(build(init_dti_wf, options))
    if sh or csd:
        fits.append(build(init_hardi_wf, options))
    fitted = [*((name, port) for port, name in TO_SERIES), ("mask_file", "mask_file")]
    checks, maps = ([port for step in part for port in step.ports] for part in (FRONT, FITS))
    inputnode = make_ports("inputnode", ports_of(SERIES_STEPS))
    outputs = (*SERIES_OUTPUTS, "mask_file", *checks, *CORRECT.ports, *maps)
    outputnode = make_ports("outputnode", (*outputs, "report_file", "out_files"))

    workflow = Workflow(name)
    fronts, names = connect_fronts(workflow, inputnode, options)
    offered: Stream = {port: (fronts[0], OUT + port) for port in checks}
    if correct:
        series, results, more = connect_correction(workflow, fronts, names["out_prefix"], options)
        offered |= more
    else:
        runs = [stream_of(front) | {"out_prefix": names["out_prefix"]} for front in fronts]
        series, results = connect_runs(workflow, runs, options)
    workflow.connect(feed(series | offered, outputnode, [*fitted, *same(offered)]))
    taken = [port for port in series if port not in NOISE_MODEL or (likelihood and not denoise)]
    for fit in fits:
        given = fit.get_node("outputnode").outputs.trait_names()
        workflow.connect([
            *feed(series, fit, same(taken, target=IN)),
            (fit, outputnode, same([port for port in maps if port in given], OUT)),
        ])  # fmt: skip
    page = None
    if report:
        page = make_node(SeriesReport, options)
        workflow.connect([
            (inputnode, page, [(port, port.replace("in_", "source_")) for port in SERIES]),
            (fronts[0], page, [(f"prepare.{port}", name) for port, name in TO_SERIES]),
            *feed(names, page, same(names)),
        ])  # fmt: skip
        if join:
            later = merge(workflow, [(x, "prepare.out_file") for x in fronts[1:]], "later_runs")
            workflow.connect(*later, page, "more_files")
    before, after = ([(x, OUT + "out_files") for x in part] for part in (fronts, fits))
    collect_files(workflow, [*before, *results, *after], outputnode, page)
    return workflow


def _refuse_conflicts(options: Options) -> None:
    correct, denoise, method = options["correct"], options["denoise"], options["fit_method"]
    if options["preproc"] is not None and correct:
        raise InputError(
            "A preproc step takes the place of nccflow's correction; leave out one of them, or "
            "nest init_correct_wf in your step."
        )
    if options["preproc"] is not None and not denoise:
        raise InputError(
            "The likelihood does not hold after resampling, so a preproc step needs denoise=True."
        )
    if options["join"] and options["likelihood"] and not (denoise or correct):
        raise InputError(
            "Each run has its own noise, and a likelihood fit takes only one model; "
            "denoise the runs that you join (leave out --no-denoise)."
        )
    if options["tensor"] and method in LIKELIHOOD_FITS and correct:
        raise InputError(
            f"The likelihood of the {method} fit does not hold after resampling; "
            "choose another fit method, or leave out the correction."
        )
    if options["tensor"] and method in LIKELIHOOD_FITS and (denoise or not options["likelihood"]):
        raise InputError(
            f"The {method} fit is for raw data, and after denoising it would remove the noise "
            "floor twice; give the raw series with denoise=False (--no-denoise)."
        )
    refuse_without_correction(options)
