"""From a raw series to its mask, its noise model and its denoised copy."""

from nipype import Workflow

from nccflow._choices import B0_THRESHOLD
from nccflow.interfaces import BrainMask, EstimateNoise, NCCDenoise, PrepareSeries
from nccflow.workflows._nodes import NOISE, SERIES, collect_files, make_node, make_ports, same

INPUTS = (*SERIES, "mask_file", *NOISE, "noise_file", "phase_file", "out_prefix")
SERIES_OUTPUTS = ("out_file", "out_bval", "out_bvec")
NOISE_OUTPUTS = ("sigma_file", "n_coils_file")
CHECK_OUTPUTS = ("residual_file", "rank_file")

TO_SERIES = list(zip(SERIES_OUTPUTS, SERIES, strict=False))
TO_NOISE = list(zip(NOISE_OUTPUTS, NOISE, strict=True))


def init_denoise_wf(
    *,
    prior: str = "auto",
    weight: float | None = None,
    patch_size: int | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    allow_corrected: bool = False,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "denoise_wf",
) -> Workflow:
    """Build a workflow that masks a raw series, estimates its noise and denoises it.

    Parameters
    ----------
    prior, weight, patch_size, b0_thres, bvec_norm, allow_corrected, compress, num_threads
        As in `nccflow.interfaces.NCCDenoise`.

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
    return init_front_wf(
        estimate=True,
        denoising={"prior": prior, "weight": weight, "patch_size": patch_size},
        reading={"bvec_norm": bvec_norm, "allow_corrected": allow_corrected},
        shared={"b0_thres": b0_thres, "compress": compress, "num_threads": num_threads},
        name=name,
    )


def init_front_wf(
    *, estimate: bool, denoising: dict | None, reading: dict, shared: dict, name: str
) -> Workflow:
    """Build `init_denoise_wf`, or only its first steps; without denoising the series passes on."""
    inputnode = make_ports("inputnode", INPUTS)
    outputnode = make_ports(
        "outputnode",
        (*SERIES_OUTPUTS, "mask_file", *NOISE_OUTPUTS, *CHECK_OUTPUTS, "out_prefix", "out_files"),
    )
    serial = {**shared, "num_threads": 1}
    prepare = make_node(PrepareSeries, "prepare", as_is=not estimate, **reading, **serial)
    mask = make_node(BrainMask, "mask", **serial)
    prepared = [*TO_SERIES, ("out_prefix", "out_prefix")]
    results = [(mask, "out_file")]

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, prepare, same((*SERIES, "mask_file", *NOISE, "out_prefix"))),
        (inputnode, mask, same(["mask_file"])),
        (prepare, mask, prepared),
        (prepare, outputnode, same(["out_prefix"])),
        (mask, outputnode, [("out_file", "mask_file")]),
    ])  # fmt: skip
    if estimate:
        noise = make_node(EstimateNoise, "noise", **shared)
        results.append((noise, "out_files"))
        workflow.connect([
            (inputnode, noise, same(("mask_file", *NOISE, "noise_file"))),
            (prepare, noise, prepared),
            (noise, outputnode, same(NOISE_OUTPUTS)),
        ])  # fmt: skip
    if denoising is None:
        workflow.connect([(prepare, outputnode, same(SERIES_OUTPUTS))])
    else:
        denoise = make_node(NCCDenoise, "denoise", **denoising, **shared)
        results.append((denoise, "out_files"))
        workflow.connect([
            (inputnode, noise, same(["phase_file"])),
            (inputnode, denoise, same(["mask_file", "phase_file"])),
            (prepare, denoise, prepared),
            (noise, denoise, TO_NOISE),
            (mask, denoise, [("out_file", "roi_file")]),
            (denoise, outputnode, same(SERIES_OUTPUTS + CHECK_OUTPUTS)),
        ])  # fmt: skip
    collect_files(workflow, results, outputnode)
    return workflow
