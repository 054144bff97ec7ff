"""`nccflow demo`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nccflow.cli import _options
from nccflow.cli._execute import process_series
from nccflow.core import InputError

if TYPE_CHECKING:
    from nccflow.simulate import Phantom

_SIGMA, _N_COILS = 80.0, 4.0  # An SNR of 12 at b=0, as in a scan of high resolution.
_WHITE_FA = 0.45
_DESCRIPTION = "Simulated by nccflow demo"


@click.command()
@click.argument("out_dir", type=_options.PATH)
@_options.running
def demo(out_dir: Path, **flags: Any) -> None:
    """Simulate a noisy series, process it and score the result.

    The series goes through `nccflow run`, which is told nothing about its noise. The first run on
    a machine takes longer, because it compiles the kernels.
    """
    from nccflow.simulate import make_phantom

    phantom = make_phantom(texture="brain")
    dwi = _write_series(phantom, out_dir, flags["force"])
    process_series(in_file=dwi, out_dir=out_dir, **flags)
    _print_scores(phantom, dwi, flags["num_threads"])


def _write_series(phantom: Phantom, out_dir: Path, force: bool) -> Path:
    import numpy as np

    from nccflow.core import beside
    from nccflow.io import Grid, explain_write_errors, open_image, save_image, write_gradients
    from nccflow.simulate import add_noise

    grid = Grid(phantom.mask.shape, np.diag([-2.0, 2.0, 2.0, 1.0]))
    dwi = out_dir / "demo_dwi.nii.gz"
    images = {
        dwi: add_noise(phantom.signal, _SIGMA, _N_COILS),
        out_dir / "demo_desc-truth_dwi.nii.gz": phantom.signal,
    }
    with explain_write_errors(out_dir):
        out_dir.mkdir(parents=True, exist_ok=True)
    for path in images:
        if not force and path.exists() and open_image(path).description != _DESCRIPTION:
            raise InputError(
                f"{path} is not the demo's; choose another folder, or add --force to replace it."
            )
    for path, data in images.items():
        save_image(path, data, grid, description=_DESCRIPTION)
    write_gradients(beside(dwi, ".bval"), beside(dwi, ".bvec"), phantom.gtab, grid.affine)
    return dwi


def _print_scores(phantom: Phantom, dwi: Path, num_threads: int | None) -> None:
    import numpy as np

    from nccflow.core import DENOISED, map_suffix
    from nccflow.io import open_image
    from nccflow.models import TensorModel

    def read(suffix: str) -> Any:
        return open_image(dwi.with_name(f"demo_{suffix}.nii.gz")).read()[phantom.mask].squeeze()

    def rms(error: Any) -> float:
        return float(np.sqrt(np.mean(error**2)))

    truth, noisy, clean = phantom.signal[phantom.mask], read("dwi"), read(DENOISED)
    model = TensorModel(phantom.gtab, num_threads=num_threads)
    true_fit, noisy_fit = model.fit(truth), model.fit(noisy)
    top = phantom.gtab.bvals.max()
    is_top = phantom.gtab.bvals == top
    fa, md = (read(map_suffix("tensor", name)) for name in ("fa", "md"))
    white = true_fit.fa > _WHITE_FA
    rows = {
        "Signal error (RMS, in sigmas)": [rms(x - truth) / _SIGMA for x in (noisy, clean)],
        f"Bias at b={top:g} (in sigmas)": [
            np.mean((x - truth)[:, is_top]) / _SIGMA for x in (noisy, clean)
        ],
        "FA error (RMS)": [rms(x - true_fit.fa) for x in (noisy_fit.fa, fa)],
        "FA bias in white matter": [np.mean((x - true_fit.fa)[white]) for x in (noisy_fit.fa, fa)],
        "MD error (RMS, in %)": [100 * rms(x / true_fit.md - 1) for x in (noisy_fit.md, md)],
    }
    sigma, n_coils = (np.median(read(map_suffix("noise", name))) for name in ("sigma", "ncoils"))
    click.echo(
        f"\nEstimated noise: sigma {sigma:.1f} (true {_SIGMA:g}), "
        f"{n_coils:.1f} coils (true {_N_COILS:g})\n"
    )
    click.echo(f"{'Against the truth':<32}{'before':>8}{'after':>8}")
    for label, (before, after) in rows.items():
        click.echo(f"{label:<32}{before:>8.3f}{after:>8.3f}")
