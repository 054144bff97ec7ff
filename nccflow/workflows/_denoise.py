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
from nccflow.steps import FIELD_PORTS

RUN_INPUTS = (
    *("in_file", "in_bval", "in_bvec", "in_grad"),
    *("mask_file", "sigma", "n_coils", "noise_file", "phase_file"),
)
_OUTPUTS = [
    *("out_file", "out_bval", "out_bvec", "mask_file", "sigma_file", "n_coils_file"),
    *("residual_file", "rank_file", "out_prefix", "out_files"),
]
# Each output with a file for every run, and the port of a run that it lists.
_LISTS = {
    **{"run_files": "out_file", "mask_files": "mask_file", "sigma_files": "sigma_file"},
    **{"missing_files": "missing_file", "out_files": "out_files"},
}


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

    With `join` or `correct` there are more ports. The inputs are the `FIELD_PORTS`, and each run's
    stem in `run_prefixes`. The outputs are `alignment_file`, and lists with a file for each run:
    `prepared_files` and the `_LISTS`. Each series in them has its gradient table beside it.
    """
    runs, inputs, outputs = [{"leave_out": leave_out}, *join], [*RUN_INPUTS, "out_prefix"], _OUTPUTS
    if join or correct:
        inputs += [*FIELD_PORTS, "run_prefixes"]
        outputs = [*dict.fromkeys([*outputs, "prepared_files", "alignment_file", *_LISTS])]
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    lists = {port: StepNode(Merge(len(runs)), port) for port in _LISTS if join or correct}
    prepared = StepNode(Merge(len(runs)), "prepared_files")
    motion = StepNode(EstimateMotion(
        phase_encoding=phase_encoding, readout_time=readout_time, b0_thres=b0_thres,
        num_threads=num_threads,
    ), "motion")  # fmt: skip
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
    for number, run in enumerate(runs, start=1):
        suffix = f"_{number}" if number > 1 else ""
        source = _add_inputs(workflow, inputnode, run, number, correct) if join else inputnode
        prepare = StepNode(PrepareSeries(
            as_is=not estimate_noise, fit=fit or correct, correct=correct or preproc,
            bvec_norm=bvec_norm, leave_out=run.get("leave_out"), compress=False, **common,
        ), "prepare" + suffix)  # fmt: skip
        mask = StepNode(Mask(b0_thres=b0_thres, compress=compress), "mask" + suffix)
        noise = StepNode(Noise(
            compress=compress, num_threads=num_threads, **common
        ), "noise" + suffix)  # fmt: skip
        denoiser = StepNode(Denoise(
            prior=prior, weight=weight, patch_size=patch_size, compress=compress,
            num_threads=num_threads, **common,
        ), "denoise" + suffix)  # fmt: skip
        collect = StepNode(Merge(3), "collect" + suffix)
        result = Node(IdentityInterface(
            [*_OUTPUTS, "missing_file"], mandatory_inputs=False
        ), f"outputnode_{number}")  # fmt: skip

        workflow.connect([
            (source, prepare, [("in_file", "in_file"), ("in_bval", "in_bval"),
                               ("in_bvec", "in_bvec"), ("in_grad", "in_grad"),
                               ("mask_file", "mask_file"), ("sigma", "sigma"),
                               ("n_coils", "n_coils"), ("out_prefix", "out_prefix")]),
            (source, mask, [("mask_file", "mask_file")]),
            (prepare, mask, [*series]),
            (prepare, result, [("out_prefix", "out_prefix")]),
            (mask, result, [("out_file", "mask_file")]),
            (mask, collect, [("out_files", "in1")]),
            (collect, result, [("out", "out_files")]),
            (denoiser if denoise else prepare, result, [("out_file", "out_file"),
                                                        ("out_bval", "out_bval"),
                                                        ("out_bvec", "out_bvec")]),
        ])  # fmt: skip
        if estimate_noise:
            workflow.connect([
                (source, noise, [("mask_file", "mask_file"), ("sigma", "sigma"),
                                 ("n_coils", "n_coils"), ("noise_file", "noise_file")]),
                (prepare, noise, [*series]),
                (noise, result, [("sigma_file", "sigma_file"), ("n_coils_file", "n_coils_file")]),
                (noise, collect, [("out_files", "in2")]),
            ])  # fmt: skip
        if denoise:
            workflow.connect([
                (source, noise, [("phase_file", "phase_file")]),
                (source, denoiser, [("phase_file", "phase_file")]),
                (prepare, denoiser, [*series]),
                (mask, denoiser, [("out_file", "roi_file")]),
                (noise, denoiser, [("sigma_file", "sigma"), ("n_coils_file", "n_coils")]),
                (denoiser, result, [("residual_file", "residual_file"),
                                    ("rank_file", "rank_file")]),
                (denoiser, collect, [("out_files", "in3")]),
                # The resampling draws on voxels outside a mask, so before it all are denoised.
                (denoiser, result, [("missing_file", "missing_file")]) if correct
                else (source, denoiser, [("mask_file", "mask_file")]),
            ])  # fmt: skip
        if estimate_noise and correct:
            noise.inputs.run = number - 1
            workflow.connect([
                (motion, noise, [("alignment_file", "alignment_file")]),
                (mask, noise, [("brain_file", "brain_file")]),
            ])  # fmt: skip
        if join:
            workflow.connect([(source, prepare, [("out_prefix", "run_name")])])
        if lists:
            workflow.connect([
                (prepare, prepared, [("out_file", f"in{number}")]),
                *((result, lists[x], [(port, f"in{number}")]) for x, port in _LISTS.items()),
            ])  # fmt: skip

    first = workflow.get_node("outputnode_1")
    workflow.connect([(first, outputnode, [(x, x) for x in _OUTPUTS if x not in lists])])
    if lists:
        merges = (prepared, *lists.values())
        workflow.connect([(node, outputnode, [("out", node.name)]) for node in merges])
    if correct:
        workflow.connect([
            (inputnode, motion, [(port, port) for port in (*FIELD_PORTS, "out_prefix")]),
            (prepared, motion, [("out", "in_file")]),
            (workflow.get_node("mask"), motion, [("brain_file", "mask_file")]),
            (motion, outputnode, [("alignment_file", "alignment_file")]),
        ])  # fmt: skip
    return workflow


def _add_inputs(
    workflow: Workflow, inputnode: Node, run: Mapping[str, Any], number: int, correct: bool
) -> Node:
    """Add the inputs of a joined run. A later one shares the first's noise, or has its own."""
    own = {port: run[port] for port in RUN_INPUTS if run.get(port) is not None}
    inputs = IdentityInterface([*RUN_INPUTS, "out_prefix"], mandatory_inputs=False, **own)
    # Runs that are to be corrected need not lie alike, so the mask is only that of the first.
    shared = ("sigma", "n_coils", "noise_file") + (() if correct else ("mask_file",))
    taken = RUN_INPUTS if number == 1 else [port for port in shared if port not in own]
    node, stem = Node(inputs, f"inputnode_{number}"), ("run_prefixes", _item, number - 1)
    workflow.connect([(inputnode, node, [*((x, x) for x in taken), (stem, "out_prefix")])])
    return node


def _item(items: list, index: int) -> str:
    return items[index]
