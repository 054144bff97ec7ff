"""The whole pipeline: denoising, a slot for the lab's own correction, and the fits."""

from collections.abc import Sequence

from nipype import Node, Workflow

from nccflow._choices import B0_THRESHOLD
from nccflow._errors import InputError
from nccflow.interfaces import CorrectedMask, ReceiveCorrected, SeriesReport
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.workflows._denoise import (
    CHECK_OUTPUTS,
    INPUTS,
    NOISE_OUTPUTS,
    SERIES_OUTPUTS,
    TO_NOISE,
    TO_SERIES,
    init_front_wf,
)
from nccflow.workflows._fits import CSD_MAPS, SH_MAPS, TENSOR_MAPS, init_dti_wf, init_hardi_wf
from nccflow.workflows._nodes import SERIES, collect_files, make_node, make_ports, same

_IN, _OUT = "inputnode.", "outputnode."
_DTI_OUTPUTS = ("tensor_file", *TENSOR_MAPS)
_HARDI_OUTPUTS = (*SH_MAPS, *CSD_MAPS)

_Source = tuple[Node | Workflow, str]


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
        no mask, one is computed from the corrected series.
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
    if preproc is not None and not denoise:
        raise InputError(
            "The likelihood does not hold after resampling, so a preproc step needs denoise=True."
        )
    if tensor and fit_method in LIKELIHOOD_FITS and (denoise or not likelihood):
        raise InputError(
            f"The {fit_method} fit is for raw data, and after denoising it would remove the noise "
            "floor twice; give the raw series with denoise=False (--no-denoise)."
        )
    shared: dict = {"b0_thres": b0_thres, "compress": compress, "num_threads": num_threads}
    inputnode = make_ports("inputnode", INPUTS)
    outputnode = make_ports(
        "outputnode",
        (
            *(*SERIES_OUTPUTS, "mask_file", *NOISE_OUTPUTS, *CHECK_OUTPUTS),
            *(*_DTI_OUTPUTS, *_HARDI_OUTPUTS, "report_file", "out_files"),
        ),
    )
    denoising = {"prior": prior, "weight": weight, "patch_size": patch_size}
    front = init_front_wf(
        estimate=denoise or likelihood,
        denoising=denoising if denoise else None,
        reading={"bvec_norm": bvec_norm, "allow_corrected": allow_corrected},
        shared=shared,
        name="denoise_wf",
    )
    fits: dict[Workflow, Sequence[str]] = {}
    if tensor:
        dti_wf = init_dti_wf(
            fit_method=fit_method,
            tensor_format=tensor_format,
            shells=shells,
            max_b=max_b,
            auto_mask=False,
            **shared,
        )
        fits[dti_wf] = _DTI_OUTPUTS
    if sh or csd:
        hardi_wf = init_hardi_wf(
            sh=sh,
            csd=csd,
            multi_tissue=multi_tissue,
            response_files=response_files,
            sh_order_max=sh_order_max,
            sh_basis=sh_basis,
            smooth=smooth,
            shells=shells,
            auto_mask=False,
            **shared,
        )
        fits[hardi_wf] = _HARDI_OUTPUTS

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, front, same(INPUTS, target=_IN)),
        (front, outputnode, same(NOISE_OUTPUTS + CHECK_OUTPUTS, _OUT)),
    ])  # fmt: skip
    fitted = {port: (front, _OUT + port) for port in (*SERIES_OUTPUTS, "mask_file")}
    results = [(front, _OUT + "out_files")]
    if preproc is not None:
        fitted, added = _insert_preproc(workflow, front, preproc, shared)
        results += added
    for port, source in fitted.items():
        workflow.connect(*source, outputnode, port)
    for fit, outputs in fits.items():
        for port, target in (*TO_SERIES, ("mask_file", "mask_file")):
            workflow.connect(*fitted[port], fit, _IN + target)
        noise = TO_NOISE if likelihood and not denoise else []
        workflow.connect([
            (front, fit, [(_OUT + a, _IN + b) for a, b in (*noise, ("out_prefix", "out_prefix"))]),
            (fit, outputnode, same(outputs, _OUT)),
        ])  # fmt: skip
        results.append((fit, _OUT + "out_files"))
    page = None
    if report:
        page = make_node(SeriesReport, "report", b0_thres=b0_thres, num_threads=1)
        prepared = (*TO_SERIES, ("out_prefix", "out_prefix"))
        workflow.connect([
            (inputnode, page, [(port, port.replace("in_", "source_")) for port in SERIES]),
            (front, page, [(f"prepare.{a}", b) for a, b in prepared]),
        ])  # fmt: skip
    collect_files(workflow, results, outputnode, page)
    return workflow


def _insert_preproc(
    workflow: Workflow, front: Workflow, step: Workflow | Node, shared: dict
) -> tuple[dict[str, _Source], list[_Source]]:
    """Connect the lab's step; return the sources of what is to be fitted, and of new results."""
    nested = isinstance(step, Workflow)
    into, out_of = (_IN, _OUT) if nested else ("", "")
    first, last = (step.get_node(name) if nested else step for name in ("inputnode", "outputnode"))
    takes = first.inputs.copyable_trait_names() if first else []
    gives = last.outputs.copyable_trait_names() if last else []
    if "in_file" not in takes or not {"out_file", "out_bvec"} <= set(gives):
        raise InputError(
            f"The preproc step {step.name} must take in_file and return out_file and out_bvec; "
            "wrap it in a workflow whose inputnode and outputnode have these fields."
        )
    receive = make_node(ReceiveCorrected, "receive", **shared)
    mask = make_node(CorrectedMask, "preproc_mask", **{**shared, "num_threads": 1})
    offered = (*TO_SERIES, ("mask_file", "mask_file"))
    bval = (step, out_of + "out_bval") if "out_bval" in gives else (front, _OUT + "out_bval")
    workflow.connect([
        (front, step, [(_OUT + a, into + b) for a, b in offered if b in takes]),
        (step, receive, [(out_of + "out_file", "in_file"), (out_of + "out_bvec", "in_bvec")]),
        (bval[0], receive, [(bval[1], "in_bval")]),
        (front, receive, same(["out_prefix"], _OUT)),
        (front, mask, same(["out_prefix"], _OUT)),
        (receive, mask, TO_SERIES),
    ])  # fmt: skip
    if "mask_file" in gives:
        workflow.connect(step, out_of + "mask_file", mask, "mask_file")
    fitted = {port: (receive, port) for port in SERIES_OUTPUTS} | {"mask_file": (mask, "out_file")}
    return fitted, [(receive, "out_files"), (mask, "out_file")]
