"""What each raw run goes through: prepare, mask, [motion], noise and denoise."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from nccflow.core import B0_THRESHOLD
from nccflow.interfaces import (
    AlignmentMask,
    BrainMask,
    DenoiseForResampling,
    EstimateMotion,
    EstimateNoise,
    NCCDenoise,
    NoiseAligned,
    PrepareSeries,
    StepNode,
)

RUN_INPUTS = (
    *("in_file", "in_bval", "in_bvec", "in_grad"),
    *("mask_file", "sigma", "n_coils", "noise_file", "phase_file"),
)
_OUTPUTS = (
    *("out_file", "out_bval", "out_bvec", "mask_file", "sigma_file", "n_coils_file"),
    *("residual_file", "rank_file", "out_prefix", "out_files"),
)
_LISTS = ("prepared_files", "run_files", "mask_files", "sigma_files", "missing_files")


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
    return init_runs_wf(
        prior=prior, weight=weight, patch_size=patch_size, b0_thres=b0_thres, bvec_norm=bvec_norm,
        allow_corrected=allow_corrected, inspect=inspect, leave_out=leave_out, compress=compress,
        num_threads=num_threads, name=name,
    )  # fmt: skip


def init_runs_wf(
    *,
    join: Sequence[Mapping[str, Any]] = (),
    estimate_noise: bool = True,
    denoise: bool = True,
    fit: bool = False,
    correct: bool = False,
    preproc: bool = False,
    phase_encoding: str | Sequence[str] | None = None,
    readout_time: float | Sequence[float] | None = None,
    prior: str,
    weight: float | None,
    patch_size: int | None,
    b0_thres: float,
    bvec_norm: str,
    allow_corrected: bool,
    inspect: bool,
    leave_out: Sequence[int] | None,
    compress: bool,
    num_threads: int | None,
    name: str,
) -> Workflow:
    """Build `init_denoise_wf` for one or more runs, with only the steps that are asked for.

    The runs stand in one workflow because their motion is estimated together. The nodes of the
    second are named `prepare_2` and so on. `fit` says that models will be fitted later, and
    `preproc` that the lab's own correction follows.

    With `join` or `correct` there are more ports. The inputs are `reverse_file` and each run's stem
    in `run_prefixes`. The outputs are `alignment_file` and the `_LISTS`, which have a file for each
    run; the gradient tables lie beside `prepared_files` and `run_files`.
    """
    runs, has_lists = [{"leave_out": leave_out}, *join], bool(join or correct)
    inputs = [*RUN_INPUTS, "out_prefix", *["reverse_file", "run_prefixes"] * has_lists]
    outputs = [*_OUTPUTS, *["alignment_file", *_LISTS] * has_lists]
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    motion = StepNode(EstimateMotion(
        phase_encoding=phase_encoding, readout_time=readout_time, b0_thres=b0_thres,
        num_threads=num_threads,
    ), "motion")  # fmt: skip
    prepared, finished, masks, sigmas, missing = (StepNode(Merge(len(runs)), x) for x in _LISTS)
    collect = StepNode(Merge(3 * len(runs)), "collect")
    # With the correction, these three steps take variants that allow for the head's motion.
    Mask, Noise, Denoise = (
        (AlignmentMask, NoiseAligned, DenoiseForResampling) if correct
        else (BrainMask, EstimateNoise, NCCDenoise)
    )  # fmt: skip
    common = dict(b0_thres=b0_thres, allow_corrected=allow_corrected, inspect=inspect)

    series = [
        ("out_file", "in_file"), ("out_bval", "in_bval"), ("out_bvec", "in_bvec"),
        ("out_prefix", "out_prefix"),
    ]  # fmt: skip
    workflow = Workflow(name)
    for number, run in enumerate(runs):
        suffix, slot = f"_{number + 1}" if number else "", f"in{number + 1}"
        source = _add_inputs(workflow, inputnode, run, suffix, correct) if number else inputnode
        prepare = StepNode(PrepareSeries(
            as_is=not estimate_noise, fit=fit or correct, correct=correct or preproc,
            bvec_norm=bvec_norm, leave_out=run.get("leave_out"), compress=False, **common,
        ), "prepare" + suffix)  # fmt: skip
        mask = StepNode(Mask(b0_thres=b0_thres, compress=compress), "mask" + suffix)
        noise = StepNode(
            Noise(compress=compress, num_threads=num_threads, **common), "noise" + suffix
        )
        denoiser = StepNode(Denoise(
            prior=prior, weight=weight, patch_size=patch_size, compress=compress,
            num_threads=num_threads, **common,
        ), "denoise" + suffix)  # fmt: skip
        last = denoiser if denoise else prepare

        workflow.connect([
            (source, prepare, [("in_file", "in_file"), ("in_bval", "in_bval"),
                               ("in_bvec", "in_bvec"), ("in_grad", "in_grad"),
                               ("mask_file", "mask_file"), ("sigma", "sigma"),
                               ("n_coils", "n_coils")]),
            (inputnode, prepare, [(("run_prefixes", _item, number), "out_prefix"),
                                  (("run_prefixes", _item, number), "run_name")]
                                 if join else [("out_prefix", "out_prefix")]),
            (source, mask, [("mask_file", "mask_file")]),
            (prepare, mask, [*series]),
            (mask, collect, [("out_files", f"in{3 * number + 1}")]),
        ])  # fmt: skip
        if estimate_noise:
            workflow.connect([
                (source, noise, [("mask_file", "mask_file"), ("sigma", "sigma"),
                                 ("n_coils", "n_coils"), ("noise_file", "noise_file")]),
                (prepare, noise, [*series]),
                (noise, collect, [("out_files", f"in{3 * number + 2}")]),
            ])  # fmt: skip
        if denoise:
            workflow.connect([
                (source, noise, [("phase_file", "phase_file")]),
                (source, denoiser, [("phase_file", "phase_file")]),
                (prepare, denoiser, [*series]),
                (mask, denoiser, [("out_file", "roi_file")]),
                (noise, denoiser, [("sigma_file", "sigma"), ("n_coils_file", "n_coils")]),
                (denoiser, collect, [("out_files", f"in{3 * number + 3}")]),
            ])  # fmt: skip
        if denoise and not correct:  # The resampling would draw on voxels outside the mask.
            workflow.connect([(source, denoiser, [("mask_file", "mask_file")])])
        if estimate_noise and correct:
            noise.inputs.run = number
            workflow.connect([
                (motion, noise, [("alignment_file", "alignment_file")]),
                (mask, noise, [("brain_file", "brain_file")]),
                (noise, sigmas, [("sigma_file", slot)]),
            ])  # fmt: skip
        if denoise and correct:
            workflow.connect([(denoiser, missing, [("missing_file", slot)])])
        if has_lists:
            workflow.connect([
                (prepare, prepared, [("out_file", slot)]),
                (last, finished, [("out_file", slot)]),
                (mask, masks, [("out_file", slot)]),
            ])  # fmt: skip

    # The single outputs are those of the first run.
    prepare, mask, noise, denoiser = map(workflow.get_node, ("prepare", "mask", "noise", "denoise"))
    workflow.connect([
        (prepare, outputnode, [("out_prefix", "out_prefix")]),
        (mask, outputnode, [("out_file", "mask_file")]),
        (denoiser or prepare, outputnode, [("out_file", "out_file"), ("out_bval", "out_bval"),
                                           ("out_bvec", "out_bvec")]),
        (collect, outputnode, [("out", "out_files")]),
    ])  # fmt: skip
    if estimate_noise:
        workflow.connect([
            (noise, outputnode, [("sigma_file", "sigma_file"), ("n_coils_file", "n_coils_file")]),
        ])  # fmt: skip
    if denoise:
        workflow.connect([
            (denoiser, outputnode, [("residual_file", "residual_file"),
                                    ("rank_file", "rank_file")]),
        ])  # fmt: skip
    if has_lists:
        lists = (prepared, finished, masks, sigmas, missing)
        workflow.connect([(node, outputnode, [("out", node.name)]) for node in lists])
    if correct:
        workflow.connect([
            (inputnode, motion, [("reverse_file", "reverse_file"), ("out_prefix", "out_prefix")]),
            (prepared, motion, [("out", "in_file")]),
            (mask, motion, [("brain_file", "mask_file")]),
            (motion, outputnode, [("alignment_file", "alignment_file")]),
        ])  # fmt: skip
    return workflow


def _add_inputs(
    workflow: Workflow, inputnode: Node, run: Mapping[str, Any], suffix: str, correct: bool
) -> Node:
    """Add the inputs of a later run. It shares the first's noise, unless it has its own."""
    own = {port: run[port] for port in RUN_INPUTS if run.get(port) is not None}
    node = Node(IdentityInterface(RUN_INPUTS, mandatory_inputs=False, **own), "inputnode" + suffix)
    # Runs that are to be corrected need not lie alike, so the mask is only that of the first.
    shared = ["sigma", "n_coils", "noise_file", *["mask_file"] * (not correct)]
    workflow.connect([(inputnode, node, [(port, port) for port in shared if port not in own])])
    return node


def _item(items: list, index: int) -> str:
    return items[index]
