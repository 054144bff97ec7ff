"""`nccflow recon`."""

from pathlib import Path
from typing import Any

import click

from nccflow.cli import _options
from nccflow.cli._execute import execute
from nccflow.cli._options import PATH, Number

_PENALTIES = ("lp-thresholded", "l1-thresholded", "lp", "l1", "h1", "peyre", "erf")
_FORMS = ("generalised", "exact", "circulant", "vectorial")


class _Sizes(click.ParamType):
    """One size for each axis, between commas."""

    name = "x,y,z"

    def __init__(self, kind: click.ParamType, *counts: int) -> None:
        self.kind, self.counts = kind, counts

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        sizes = [self.kind.convert(item, param, ctx) for item in value.split(",")]
        if len(sizes) not in self.counts:
            self.fail(f"give {' or '.join(map(str, self.counts))} sizes, with commas", param, ctx)
        return sizes


@click.command()
@click.argument("in_file", metavar="KSPACE", type=PATH)
@click.argument("out_dir", type=PATH)
@_options._choice(
    "--method",
    *("nltv", "nls", "tv", "geman-yang", "zero-filled"),
    help="Non-local TV, non-local shrinkage, local TV, Geman-Yang, or no prior.",
)
@click.option("--weight", type=Number(0), help="Multiple of the weight that the data suggests.")
@click.option("--iterations", type=click.IntRange(min=1), metavar="N", help="Iterations to run.")
@click.option("--penalty", type=click.Choice(_PENALTIES), help="Patch distance of nls.")
@click.option("--form", type=click.Choice(_FORMS), help="Form of geman-yang.")
@click.option("--no-smooth-phase", is_flag=True, help="Do not favour a smooth phase.")
@click.option("--no-joint", is_flag=True, help="Do not refine the volumes of a series together.")
@click.option("--sigma", type=Number(0), help="Noise of one real channel.  [default: estimated]")
@click.option("--coil-maps", "coil_maps_file", type=PATH, help="Sensitivities.  [default: ESPIRiT]")
@click.option("--noise-scan", "noise_file", type=PATH, help="Noise samples, for prewhitening.")
@click.option(
    "--sampling", "sampling_file", type=PATH, help="Mask of measured points.  [default: not zero]"
)
@click.option("--trajectory", "trajectory_file", type=PATH, help="Non-Cartesian coordinates.")
@_options._choice(
    "--trajectory-units",
    *("auto", "cycles/fov", "cycles/pixel", "radians"),
    help="Nyquist is N/2, 0.5 or pi; auto goes by the range.",
)
@click.option("--shape", type=_Sizes(click.IntRange(min=1), 2, 3), help="Image of a trajectory.")
@click.option(
    "--axes",
    metavar="LETTERS",
    help="Order of an array's axes: c (coil), x, y, z (encoded), s (slice), v (volume).  "
    "[default: cxy, cxyz or cxysv; xysvc for NIfTI]",
)
@click.option("--voxel-size", type=_Sizes(Number(0), 3), help="In mm, if KSPACE has no geometry.")
@click.option("--bval", "in_bval", type=PATH, help="FSL b-values.  [default: beside or in KSPACE]")
@click.option("--bvec", "in_bvec", type=PATH, help="FSL directions, for the reconstructed image.")
@click.option("--grad", "in_grad", type=PATH, help="MRtrix3 gradient table, instead of both.")
@_options.bvec_norm
@click.option("--tensor", is_flag=True, help="Go on to fit tensors, and write FA and other maps.")
@_options.running
def recon(
    out_dir: Path, work_dir: Path | None, tensor: bool, force: bool, quiet: bool, **flags: Any
) -> None:
    """Reconstruct magnitude and phase images from k-space.

    KSPACE is an ISMRMRD (.h5), BART (.cfl), NumPy (.npy, .npz) or complex NIfTI file. Raw EPI,
    multiband and multi-shot diffusion data are refused. A regularised image is no longer raw
    data, so later commands fit it as it is, without denoising.

    Cite Gopi et al. (2013), Comput Math Methods Med 2013:985819, for nltv; Mohsin et al. (2015),
    IEEE Trans Med Imaging 34:2417, for nls; or Husse et al. (2004), Proc ICASSP, for geman-yang.
    """
    from nccflow.workflows import KSPACE_INPUTS, init_kspace_file_wf

    inputs = {port: flags.pop(port) for port in KSPACE_INPUTS if port in flags}
    options = {name: flags.pop(name) for name in ("iterations", "penalty", "form")}
    options["smooth_phase"] = False if flags.pop("no_smooth_phase") else None
    options["joint"] = False if flags.pop("no_joint") else None
    flags["options"] = options
    workflow = init_kspace_file_wf(inputs, out_dir, flags, tensor=tensor, force=force)
    execute(workflow, inputs["in_file"], out_dir, work_dir=work_dir, quiet=quiet)
