"""The first part of the pipeline: from one raw run to its mask, its noise and its denoised copy."""

from collections.abc import Sequence

from nipype import Workflow

from nccflow.core import B0_THRESHOLD
from nccflow.interfaces import BrainMask, EstimateNoise, NCCDenoise, PrepareSeries
from nccflow.steps import ALIGN, DENOISE, FITS, FRONT, NOISE, Options, ports_of
from nccflow.workflows._nodes import (
    NOISE_MODEL,
    SERIES,
    SERIES_OUTPUTS,
    TO_NOISE,
    TO_SERIES,
    collect_files,
    make_node,
    make_ports,
    same,
)


def init_denoise_wf(
    *,
    prior: str = "auto",
    weight: float | None = None,
    patch_size: int | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    allow_corrected: bool = False,
    inspect: bool = True,
    leave_out: Sequence[int] | None = None,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "denoise_wf",
) -> Workflow:
    """Build a workflow that inspects and masks a raw series, estimates its noise and denoises it.

    Parameters
    ----------
    prior, weight, patch_size, b0_thres, bvec_norm, allow_corrected, compress, num_threads
        As in `nccflow.interfaces.NCCDenoise`.
    inspect, leave_out
        Whether to check the values as `nccflow.inspect_series` does, and volumes to drop anyway.

    Inputs
    ------
    in_file
        The series; the only input that is required.
    in_bval, in_bvec, in_grad
        Its gradient table, if that is not beside it.
    mask_file
        The voxels to denoise. Without it the whole field of view is denoised.
    sigma, n_coils
        Numbers or maps; what is not given is estimated.
    noise_file, phase_file
        A noise-only scan, and the phase of the series.
    out_prefix
        The stem of the outputs' names.

    Outputs
    -------
    out_file, out_bval, out_bvec
        The denoised series and its table.
    mask_file, sigma_file, n_coils_file, residual_file, rank_file
        The given or computed mask, the noise maps, and the images for checking the result.
    out_prefix, out_files
        The stem that was used, and a list of every result.
    """
    return init_front_wf({**locals(), "denoise": True}, name)


def init_front_wf(options: Options, name: str) -> Workflow:
    """Build `init_denoise_wf`, or only its first steps; without denoising the series passes on.

    It also passes on if it is to be corrected, since noise and denoising then wait for the motion.
    """
    outputs = (
        *SERIES_OUTPUTS,
        "mask_file",
        *NOISE.ports,
        *DENOISE.ports,
        "out_prefix",
        "out_files",
    )
    inputnode, outputnode = (
        make_ports("inputnode", ports_of(FRONT)),
        make_ports("outputnode", outputs),
    )
    prepare = make_node(
        PrepareSeries,
        options,
        as_is=not NOISE.runs(options),
        fit=any(step.runs(options) for step in (ALIGN, *FITS)),
        correct=ALIGN.runs(options),
        leave_out=[int(volume) for volume in options["leave_out"] or ()] or None,
    )
    mask = make_node(BrainMask, options)
    prepared = [*TO_SERIES, ("out_prefix", "out_prefix")]
    results = [(mask, "out_file")]

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, prepare, same((*SERIES, "mask_file", *NOISE_MODEL, "out_prefix"))),
        (inputnode, mask, same(["mask_file"])),
        (prepare, mask, prepared),
        (prepare, outputnode, same(["out_prefix"])),
        (mask, outputnode, [("out_file", "mask_file")]),
    ])  # fmt: skip
    if NOISE.runs(options) and not ALIGN.runs(options):
        noise = make_node(EstimateNoise, options)
        results.append((noise, "out_files"))
        workflow.connect([
            (inputnode, noise, same(("mask_file", *NOISE_MODEL, "noise_file"))),
            (prepare, noise, prepared),
            (noise, outputnode, same(NOISE.ports)),
        ])  # fmt: skip
    if not DENOISE.runs(options) or ALIGN.runs(options):
        workflow.connect([(prepare, outputnode, same(SERIES_OUTPUTS))])
    else:
        denoise = make_node(NCCDenoise, options)
        results.append((denoise, "out_files"))
        workflow.connect([
            (inputnode, noise, same(["phase_file"])),
            (inputnode, denoise, same(["mask_file", "phase_file"])),
            (prepare, denoise, prepared),
            (noise, denoise, TO_NOISE),
            (mask, denoise, [("out_file", "roi_file")]),
            (denoise, outputnode, same(SERIES_OUTPUTS + DENOISE.ports)),
        ])  # fmt: skip
    collect_files(workflow, results, outputnode)
    return workflow
