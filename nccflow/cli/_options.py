"""The flags that commands share. Each is stored under the name of its workflow port or argument."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from nccflow._choices import PRIORS, TENSOR_METHODS

_Decorator = Callable[[Callable], Callable]

PATH = click.Path(path_type=Path, readable=False)  # The readers explain what is wrong with a file.


class Number(click.ParamType):
    """A finite number above `low`, or from `low` up if the range is `closed`."""

    name = "number"

    def __init__(self, low: float, *, closed: bool = False) -> None:
        self.low, self.closed = low, closed

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = click.FLOAT.convert(value, param, ctx)
        if not (self.low < number < math.inf or (self.closed and number == self.low)):
            rule = f"from {self.low:g} up" if self.closed else f"above {self.low:g}"
            self.fail(f"{value} is not a finite number {rule}.", param, ctx)
        return number


class _NumberOrMap(Number):
    name = "number|map"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if str(value).lower().endswith((".nii", ".nii.gz")):
            return Path(value)
        return super().convert(value, param, ctx)


class _Numbers(Number):
    name = "b,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return [Number.convert(self, item, param, ctx) for item in value.split(",")]


def _group(*decorators: _Decorator) -> _Decorator:
    def apply(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _choice(flag: str, *choices: str, help: str) -> _Decorator:
    kind = click.Choice(choices, case_sensitive=False)
    return click.option(flag, type=kind, default=choices[0], show_default=True, help=help)


conduct = _group(
    click.option(
        "--force", is_flag=True, help="Replace results made with other inputs or options."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors."),
)

running = _group(
    click.option(
        "--nprocs",
        "num_threads",
        type=click.IntRange(min=1),
        metavar="N",
        help="Number of threads.  [default: all permitted CPUs]",
    ),
    click.option(
        "-w",
        "--work-dir",
        type=PATH,
        help="Keep intermediate files here, for later runs to reuse.  "
        "[default: a hidden folder in OUT_DIR, removed on success]",
    ),
    conduct,
)

bvec_norm = _choice(
    "--bvec-norm",
    *("check", "normalise", "scale"),
    help="For vectors whose length is not 1: refuse them, keep b, or scale b by the square.",
)

tables = _group(
    click.option(
        "--b0-thres",
        type=Number(0, closed=True),
        default=50,
        show_default=True,
        help="Highest b-value that counts as b=0.",
    ),
    bvec_norm,
)

series = _group(
    click.argument("in_file", metavar="DWI", type=PATH),
    click.argument("out_dir", type=PATH),
    click.option("--bval", "in_bval", type=PATH, help="FSL b-values.  [default: beside DWI]"),
    click.option("--bvec", "in_bvec", type=PATH, help="FSL directions.  [default: beside DWI]"),
    click.option("--grad", "in_grad", type=PATH, help="MRtrix3 gradient table, instead of both."),
    click.option(
        "--mask",
        "mask_file",
        type=PATH,
        help="Process only these voxels.  [default: denoise all, and fit the brain]",
    ),
    tables,
    click.option(
        "--sigma",
        type=_NumberOrMap(0),
        help="Noise standard deviation of one real channel.  [default: estimated]",
    ),
    click.option(
        "--n-coils",
        type=_NumberOrMap(0.5, closed=True),
        help="Effective number of coils; 1 is Rician noise.  [default: estimated]",
    ),
    click.option("--noise-scan", "noise_file", type=PATH, help="Noise-only scan, to measure from."),
    click.option(
        "--allow-corrected", is_flag=True, help="Treat DWI as raw even if nccflow has denoised it."
    ),
)

priors = _group(
    _choice("--prior", *PRIORS, help="Prior; auto goes by the number of volumes."),
    click.option("--weight", type=Number(0), help="Prior's strength.  [default: from the data]"),
    click.option(
        "--patch-size",
        type=click.IntRange(min=2),
        metavar="N",
        help="Side of a low-rank patch.  [default: from the data]",
    ),
)

denoising = _group(
    click.option("--phase", "phase_file", type=PATH, help="Phase of DWI, to denoise complex data."),
    priors,
)

fitting = _group(
    click.option(
        "--no-denoise",
        is_flag=True,
        help="Fit the raw magnitudes by their likelihood, instead of denoising first.",
    ),
    click.option(
        "--already-denoised",
        is_flag=True,
        help="Fit DWI as it is, by least squares: use this after denoising and then eddy.",
    ),
    click.option("--shells", type=_Numbers(0), help="Shells to fit.  [default: all]"),
)

tensors = _group(
    _choice(
        "--fit-method",
        *("auto", *TENSOR_METHODS),
        help="Tensor estimator; auto is CNLS after denoising and PML without.",
    ),
    click.option("--max-b", type=Number(0), help="Leave higher shells out of the tensor fit."),
    _choice(
        "--tensor-format",
        *("fsl", "mrtrix", "dipy", "ants"),
        help="The tool whose order and frame the tensor and V1 follow.",
    ),
)

harmonics = _group(
    click.option(
        "--sh-order",
        "sh_order_max",
        type=click.Choice(range(2, 17, 2)),
        metavar="L",
        help="Highest even order.  [default: what the directions allow, up to 8]",
    ),
    _choice(
        "--sh-basis",
        *("descoteaux", "mrtrix"),
        help="DIPY's basis along the image axes, or MRtrix3's along the scanner's.",
    ),
)

smoothing = click.option(
    "--smooth",
    type=Number(0, closed=True),
    help="Laplace-Beltrami weight of the SH fit.  [default: from the data]",
)

responses = _group(
    click.option(
        "--multi-tissue",
        is_flag=True,
        help="Deconvolve white matter, grey matter and fluid; needs nccflow[msmt].",
    ),
    click.option(
        "--response",
        "response_files",
        type=PATH,
        multiple=True,
        help="MRtrix3 response file; repeat for grey matter and fluid.  [default: estimated]",
    ),
)

all_fits = _group(
    fitting,
    tensors,
    harmonics,
    smoothing,
    click.option("--csd", is_flag=True, help="Also compute fibre ODFs by deconvolution."),
    responses,
)


def floor_options(no_denoise: bool, already_denoised: bool) -> dict[str, bool]:
    """Return the arguments of `init_dwi_wf` that the flags of `fitting` stand for."""
    if no_denoise or already_denoised:
        return {"denoise": False, "likelihood": not already_denoised}
    return {}
