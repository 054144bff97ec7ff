"""The workflows that start from k-space."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nccflow._choices import B0_THRESHOLD
from nccflow._errors import InputError, check_choice
from nccflow.interfaces import BY_METHOD, MAGNITUDE, ReconReport
from nccflow.io import MASK, PathLike, find_gradients, map_suffix, read_sidecar, stem_of
from nccflow.models.tensor import LIKELIHOOD_FITS
from nccflow.rawdata import bart_pair, kind_of
from nccflow.recon import resolve_options
from nccflow.workflows._fits import TENSOR_MAPS, init_dti_wf
from nccflow.workflows._nodes import SERIES, collect_files, make_node, make_ports, same
from nccflow.workflows._series import _fingerprint, with_publishing

FILES = (*SERIES, "sampling_file", "trajectory_file", "coil_maps_file", "noise_file")
KSPACE_INPUTS = (*FILES, "axes", "shape", "trajectory_units", "voxel_size", "sigma", "out_prefix")
_IMAGES = ("out_file", "phase_file", "out_bval", "out_bvec")
_IN, _OUT = "inputnode.", "outputnode."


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
        ISMRMRD, BART, NumPy or complex NIfTI k-space. The other inputs are optional.
    in_bval, in_bvec, in_grad
        The gradient table, if it is neither beside the file nor in its header.
    sampling_file, trajectory_file, coil_maps_file, noise_file
    axes, shape, trajectory_units, voxel_size, sigma, out_prefix
        As in the interface.

    Outputs
    -------
    out_file, phase_file
        The magnitude and the phase.
    out_bval, out_bvec
        The gradient table, if there is one.
    out_prefix, report_file, out_files
        The stem of the names, the report, and a list of every result.
    """
    check_choice("method", method, BY_METHOD)
    chosen = {"weight": weight, **(options or {})}
    resolve_options(method, chosen, 2)
    outputs = (*_IMAGES, "out_prefix")
    inputnode = make_ports("inputnode", KSPACE_INPUTS)
    outputnode = make_ports("outputnode", (*outputs, "report_file", "out_files"))
    recon = make_node(
        BY_METHOD[method],
        "recon",
        b0_thres=b0_thres,
        bvec_norm=bvec_norm,
        compress=compress,
        num_threads=num_threads,
        **chosen,
    )

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, recon, same(KSPACE_INPUTS)),
        (recon, outputnode, same(outputs)),
    ])  # fmt: skip
    page = _add_report(workflow, inputnode, b0_thres, bvec_norm) if report else None
    collect_files(workflow, [(recon, "out_files")], outputnode, page)
    return workflow


def init_kspace_dwi_wf(
    *,
    method: str = "nltv",
    weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    fit_method: str = "auto",
    tensor_format: str = "fsl",
    max_b: float | None = None,
    b0_thres: float = B0_THRESHOLD,
    bvec_norm: str = "check",
    report: bool = True,
    compress: bool = True,
    num_threads: int | None = None,
    name: str = "kspace_dwi_wf",
) -> Workflow:
    """Build a workflow from undersampled diffusion k-space to tensor maps.

    The reconstruction works on complex data and leaves no noise floor to remove, so the tensors
    are fitted by least squares, without denoising. The parameters are those of `init_recon_wf`
    and `init_dti_wf`.

    Inputs
    ------
    Those of `init_recon_wf`, and `mask_file` on the grid of the reconstructed image.

    Outputs
    -------
    out_file, phase_file, out_bval, out_bvec, mask_file
        The series that was fitted, its phase, its table and its mask.
    tensor_file, s0_file, fa_file, md_file, ad_file, rd_file, v1_file, color_fa_file, flags_file
        As in `init_dti_wf`.
    report_file, out_files
        The report, and a list of every result.
    """
    if fit_method in LIKELIHOOD_FITS:
        raise InputError(
            f"The {fit_method} fit is for raw magnitudes, which a reconstruction is not; "
            "choose a least-squares fit."
        )
    shared: dict = {"b0_thres": b0_thres, "compress": compress, "num_threads": num_threads}
    maps = ("tensor_file", *TENSOR_MAPS, "mask_file")
    inputnode = make_ports("inputnode", (*KSPACE_INPUTS, "mask_file"))
    outputnode = make_ports("outputnode", (*_IMAGES, *maps, "report_file", "out_files"))
    recon_wf = init_recon_wf(
        method=method, weight=weight, options=options, bvec_norm=bvec_norm, report=False, **shared
    )
    recon_wf.get_node("recon").inputs.require_gradients = True
    dti_wf = init_dti_wf(fit_method=fit_method, tensor_format=tensor_format, max_b=max_b, **shared)

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, recon_wf, same(KSPACE_INPUTS, target=_IN)),
        (inputnode, dti_wf, same(["mask_file"], target=_IN)),
        (recon_wf, dti_wf, [(f"{_OUT}out_{x}", f"{_IN}in_{x}") for x in ("file", "bval", "bvec")]),
        (recon_wf, dti_wf, same(["out_prefix"], _OUT, _IN)),
        (recon_wf, outputnode, same(_IMAGES, _OUT)),
        (dti_wf, outputnode, same(maps, _OUT)),
    ])  # fmt: skip
    results = [(recon_wf, "out_files"), (dti_wf, "mask_file"), (dti_wf, "out_files")]
    page = _add_report(workflow, inputnode, b0_thres, bvec_norm) if report else None
    collect_files(workflow, [(source, _OUT + port) for source, port in results], outputnode, page)
    return workflow


def _add_report(workflow: Workflow, inputnode: Node, b0_thres: float, bvec_norm: str) -> Node:
    page = make_node(ReconReport, "report", b0_thres=b0_thres, bvec_norm=bvec_norm, num_threads=1)
    workflow.connect([(inputnode, page, same(KSPACE_INPUTS))])
    return page


def init_kspace_file_wf(
    inputs: Mapping[str, Any],
    out_dir: PathLike,
    options: Mapping[str, Any],
    *,
    tensor: bool = False,
    force: bool = False,
) -> Workflow:
    """Build the workflow that fills `out_dir` from one k-space file.

    `inputs` are for the `inputnode` and `options` for the builder, which is `init_kspace_dwi_wf`
    with `tensor` and otherwise `init_recon_wf`. Without `force`, only equal runs are repeated.
    """
    inner = (init_kspace_dwi_wf if tensor else init_recon_wf)(**options, compress=False)
    given = {port: value for port, value in inputs.items() if value is not None}
    paths = {port: _existing(given[port]) for port in FILES if port in given}
    kind_of(paths["in_file"])
    files = {port: list(map(str, bart_pair(path))) or [path] for port, path in paths.items()}
    tables = find_gradients(paths["in_file"], *map(paths.get, SERIES[1:]))
    files["gradients"] = list(map(str, tables))
    settings = {**given, **options, **{port: _fingerprint(x) for port, x in files.items()}}
    settings.pop("num_threads", None)
    stem = stem_of(paths["in_file"])
    names = [MAGNITUDE, *([MASK, map_suffix("tensor", "fa")] if tensor else [])]
    for path in (Path(out_dir) / f"{stem}_{name}.nii.gz" for name in names):
        if not force and path.exists() and read_sidecar(path).get("Settings") != settings:
            raise InputError(
                f"{path} was made from other inputs or options; "
                "choose another folder, or add --force to replace it."
            )
    inner.get_node("inputnode").inputs.trait_set(**{**given, **paths})
    return with_publishing(
        inner,
        out_dir,
        name="nccflow_wf",
        protected=[path for group in files.values() for path in group],
        settings=settings,
        num_threads=options.get("num_threads"),
    )


def _existing(path: PathLike) -> str:
    """Return the absolute path; BART's files may be named without an extension, as BART does."""
    values = Path(f"{path}.cfl")
    return str((values if values.is_file() and not Path(path).exists() else Path(path)).absolute())
