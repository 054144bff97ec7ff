"""The whole pipeline: the front end of a run, the stage that takes the runs, and the fits."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow._choices import B0_THRESHOLD
from nccflow._errors import InputError
from nccflow.interfaces import SeriesReport
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.steps import FITS, FRONT, ports_of
from nccflow.workflows._denoise import init_front_wf
from nccflow.workflows._fits import init_dti_wf, init_hardi_wf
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
    same,
)
from nccflow.workflows._runs import connect_runs, stream_of


def init_dwi_wf(
    *,
    denoise: bool = True,
    likelihood: bool = True,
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
    `init_denoise_wf`.

    Outputs
    -------
    out_file, out_bval, out_bvec, mask_file
        The series, the table and the mask that were fitted.
    sigma_file, n_coils_file, residual_file, rank_file
        As in `init_denoise_wf`.
    tensor_file, fa_file, md_file, v1_file and the other maps
        As in `init_dti_wf`.
    coeff_files, odf_files, peaks_files, gfa_files, response_files, fod_files
        As in `init_hardi_wf`.
    report_file, out_files
        The report, and a list of every result.
    """
    options = dict(locals(), auto_mask=False)
    if preproc is not None and not denoise:
        raise InputError(
            "The likelihood does not hold after resampling, so a preproc step needs denoise=True."
        )
    if tensor and fit_method in LIKELIHOOD_FITS and (denoise or not likelihood):
        raise InputError(
            f"The {fit_method} fit is for raw data, and after denoising it would remove the noise "
            "floor twice; give the raw series with denoise=False (--no-denoise)."
        )
    front = init_front_wf(options, "denoise_wf")
    fits = []
    if tensor:
        fits.append(build(init_dti_wf, options))
    if sh or csd:
        fits.append(build(init_hardi_wf, options))
    fitted = [*((name, port) for port, name in TO_SERIES), ("mask_file", "mask_file")]
    checks, maps = ([port for step in part for port in step.ports] for part in (FRONT, FITS))
    inputnode = make_ports("inputnode", ports_of(FRONT))
    outputnode = make_ports(
        "outputnode", (*SERIES_OUTPUTS, "mask_file", *checks, *maps, "report_file", "out_files")
    )

    workflow = Workflow(name)
    series, corrected = connect_runs(workflow, [stream_of(front)], options)
    workflow.connect([
        (inputnode, front, same(ports_of(FRONT), target=IN)),
        (front, outputnode, same(checks, OUT)),
        *feed(series, outputnode, fitted),
    ])  # fmt: skip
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
            (front, page, [(f"prepare.{a}", b) for a, b in (*TO_SERIES, *same(["out_prefix"]))]),
        ])  # fmt: skip
    results = [(front, OUT + "out_files"), *corrected, *((fit, OUT + "out_files") for fit in fits)]
    collect_files(workflow, results, outputnode, page)
    return workflow
